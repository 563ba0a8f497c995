//! The pixels of a block that share a material form a *patch*. The stages of shading work on batches of them.

use glam::Vec3;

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
    pub takes_shadows: bool,
    /// Set if all of it has one normal, and its material has one finish. `normal` may then hold nothing of meaning.
    pub flat_normal: Option<Vec3>,
    /// How far along that normal its plane is from the camera. It is 0 if there is no lamp, to which alone it matters.
    pub flat_offset: f32,
    pub footprints: [Footprint; 2],
    pub uvs: [[Lanes<f32>; 2]; 2],
    pub taps: Taps,
    pub normal: [Lanes<f32>; 3],
    /// In scene space. It is set only if a light needs it.
    pub position: [Lanes<f32>; 3],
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
    pub unmapped_normal: [Lanes<f32>; 3],
    /// These four are set only if the material has the map.
    pub metallic: Lanes<f32>,
    pub roughness: Lanes<f32>,
    pub occlusion: Lanes<f32>,
    pub emissive: [Lanes<f32>; 3],
}

impl Patch {
    /// The surface's normals, with no normal map.
    #[inline(always)]
    pub fn own_normal(&self) -> &[Lanes<f32>; 3] {
        if self.has_tangents { &self.unmapped_normal } else { &self.normal }
    }

    /// Gives each lane of a flat patch its normal.
    #[inline(always)]
    pub fn spread_normal(&mut self) {
        if let Some(Vec3 { x, y, z }) = self.flat_normal {
            self.normal = [Lanes::splat(x), Lanes::splat(y), Lanes::splat(z)];
        }
    }
}

/// A triangle's pixels in a block, which a game's own shader is to colour.
#[cfg(feature = "shaders")]
#[derive(Clone, Copy)]
pub struct Fragment {
    pub material: u32,
    pub block: usize,
    pub lanes: u32,
    pub id: u32,
}
