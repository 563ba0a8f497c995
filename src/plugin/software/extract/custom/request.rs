//! What the other extractors hand over with an entity that has a custom material.

use bevy::{math::Affine3A, prelude::*};

use crate::plugin::software::extract::{
    mesh::meshes::MeshExtractor, texture::images::TextureExtractor, unsupported::UnsupportedFeatures,
};

/// The other extractors that a custom material needs, lent for one call.
pub struct AssetReaders<'a, 'w, 's> {
    pub images: &'a mut TextureExtractor<'w, 's>,
    pub meshes: &'a mut MeshExtractor<'w, 's>,
    pub unsupported: &'a mut UnsupportedFeatures<'w, 's>,
}

/// A mesh entity, and the pass that it is wanted for.
#[derive(Default)]
pub struct CustomMeshRequest {
    pub mesh: AssetId<Mesh>,
    pub transform: Affine3A,
    /// It is skinned, or has morph targets.
    pub is_deformed: bool,
    pub has_lightmap: bool,
    pub receives_shadows: bool,
    pub receives_transmitted_shadows: bool,
    /// It is wanted as a shadow caster, and not for a camera.
    pub is_shadow_pass: bool,
}
