//! The light that comes from all around: the skybox, environment maps and reflection probes.

use std::sync::Arc;

use glam::{Affine3A, Mat3, Vec3};

use super::cubemap::Cubemap;

/// A camera's skybox, which is behind everything.
#[derive(Clone)]
pub struct Sky {
    pub cubemap: Arc<Cubemap>,
    pub cubemap_from_scene: Mat3,
    /// An index into the scene's materials. Its base colour is the brightness.
    pub material: u32,
}

/// An environment map: a reflection probe's, or the camera's own.
#[derive(Clone)]
pub struct EnvironmentProbe {
    pub diffuse: Arc<Cubemap>,
    /// Its mip levels are for rougher and rougher surfaces.
    pub specular: Arc<Cubemap>,
    /// Multiplied by the exposure.
    pub intensity: f32,
    pub cubemap_from_scene: Affine3A,
    /// `None` for the camera's own, which takes whatever weight the others leave.
    pub region: Option<ProbeRegion>,
}

/// The space that a reflection probe lights, which is a unit cube in its cubemap's space.
#[derive(Clone, Copy)]
pub struct ProbeRegion {
    /// The share of each side over which the probe fades out.
    pub falloff: Vec3,
    /// Half the size of the room that the cubemap shows, if reflections are to land on its walls.
    pub parallax_half_extents: Option<Vec3>,
}
