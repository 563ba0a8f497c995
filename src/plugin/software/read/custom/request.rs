//! What the other readers hand over with an entity.

use bevy::{math::Affine3A, prelude::*};

use crate::plugin::software::read::{images::Images, meshes::Meshes, unsupported::Unsupported};

/// The readers that a custom material needs.
pub struct Tools<'a, 'w, 's> {
    pub images: &'a mut Images<'w, 's>,
    pub meshes: &'a mut Meshes<'w, 's>,
    pub unsupported: &'a mut Unsupported<'w, 's>,
}

/// A mesh entity, and what it is wanted for.
#[derive(Default)]
pub struct Request {
    pub mesh: AssetId<Mesh>,
    pub transform: Affine3A,
    pub deforms: bool,
    pub has_lightmap: bool,
    pub takes_shadows: bool,
    pub takes_shadows_inside: bool,
    pub is_for_shadow: bool,
}
