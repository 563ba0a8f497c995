//! The light that comes from all around.

use std::sync::Arc;

use glam::{Affine3A, Mat3, Vec3};

use super::cubemap::Cubemap;

/// What is behind everything.
#[derive(Clone)]
pub struct Sky {
    pub cubemap: Arc<Cubemap>,
    pub cubemap_from_scene: Mat3,
    /// An index into the scene's materials. Its base colour is the brightness.
    pub material: u32,
}

#[derive(Clone)]
pub struct EnvironmentProbe {
    pub diffuse: Arc<Cubemap>,
    /// Its levels are for rougher and rougher surfaces.
    pub specular: Arc<Cubemap>,
    /// Times the exposure.
    pub intensity: f32,
    pub cubemap_from_scene: Affine3A,
    /// `None` for the camera's own, which takes whatever share the others leave.
    pub region: Option<ProbeRegion>,
}

/// A unit cube in the map's space.
#[derive(Clone, Copy)]
pub struct ProbeRegion {
    /// The share of each side over which it fades.
    pub falloff: Vec3,
    /// Half the size of the room that the map shows, if reflections are to land on its walls.
    pub parallax_half_extents: Option<Vec3>,
}
