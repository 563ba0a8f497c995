//! The pixels of a block that share a material form a *patch*. The stages of shading work on batches of them.

use crate::{
    raster::scene::{Footprint, Taps},
    simd::Lanes,
};

/// A batch stays in the first-level cache.
pub const BATCH: usize = 16;

#[derive(Clone, Default)]
pub struct Patch {
    pub block: usize,
    pub lanes: u32,
    pub material: u32,
    pub has_colors: bool,
    pub has_tangents: bool,
    pub footprints: [Footprint; 2],
    pub uvs: [[Lanes<f32>; 2]; 2],
    pub taps: Taps,
    pub normal: [Lanes<f32>; 3],
    /// The unit vector towards the eye.
    pub view: [Lanes<f32>; 3],
    /// The tone table's index and its entry.
    pub tone_index: Lanes<u32>,
    pub tone_entry: Lanes<u32>,
    /// The vertex colour, then the base colour, then the light that leaves the surface.
    pub color: [Lanes<f32>; 3],
    pub alpha: Lanes<f32>,
    pub tangent: [Lanes<f32>; 3],
    pub handedness: Lanes<f32>,
    /// These four are set only if the material has the map.
    pub metallic: Lanes<f32>,
    pub roughness: Lanes<f32>,
    pub occlusion: Lanes<f32>,
    pub emissive: [Lanes<f32>; 3],
}
