//! What the other readers hand over with an entity.

use bevy::{math::Affine3A, prelude::*};

use crate::plugin::software::extract::{
    mesh::meshes::MeshExtractor, texture::images::TextureExtractor, unsupported::UnsupportedFeatures,
};

/// The readers that a custom material needs.
pub struct AssetReaders<'a, 'w, 's> {
    pub images: &'a mut TextureExtractor<'w, 's>,
    pub meshes: &'a mut MeshExtractor<'w, 's>,
    pub unsupported: &'a mut UnsupportedFeatures<'w, 's>,
}

/// A mesh entity, and what it is wanted for.
#[derive(Default)]
pub struct CustomMeshRequest {
    pub mesh: AssetId<Mesh>,
    pub transform: Affine3A,
    pub is_deformed: bool,
    pub has_lightmap: bool,
    pub receives_shadows: bool,
    pub receives_transmitted_shadows: bool,
    pub is_shadow_pass: bool,
}
