//! The pixels of a block that share a material form a *patch*. The stages of shading work on batches of them.

use glam::Vec3;

use crate::{
    raster::scene::{TexelFetch, UvDerivatives},
    simd::Lanes,
};

/// A batch stays in the first-level cache.
pub const PATCH_BATCH_SIZE: usize = 16;

#[derive(Clone, Default)]
pub struct ShadingPatch {
    pub block: usize,
    pub lanes: u32,
    pub material: u32,
    pub has_colors: bool,
    pub has_tangents: bool,
    pub receives_shadows: bool,
    /// Set if all of it has one normal, and its material has one finish. `normal` may then hold nothing of meaning.
    pub plane_normal: Option<Vec3>,
    /// How far along that normal its plane is from the camera. It is 0 if there is no lamp, to which alone it matters.
    pub plane_distance: f32,
    pub footprints: [UvDerivatives; 2],
    pub uvs: [[Lanes<f32>; 2]; 2],
    pub taps: TexelFetch,
    pub normal: [Lanes<f32>; 3],
    /// In scene space. It is set only if a light needs it.
    pub position: [Lanes<f32>; 3],
    /// The unit vector towards the eye.
    pub view: [Lanes<f32>; 3],
    /// The tone table's index and its entry.
    pub tonemap_index: Lanes<u32>,
    pub tonemap_entry: Lanes<u32>,
    /// The vertex colour, then the base colour, then the light that leaves the surface.
    pub color: [Lanes<f32>; 3],
    pub alpha: Lanes<f32>,
    pub tangent: [Lanes<f32>; 3],
    pub handedness: Lanes<f32>,
    pub vertex_normal: [Lanes<f32>; 3],
    /// These four are set only if the material has the map.
    pub metallic: Lanes<f32>,
    pub roughness: Lanes<f32>,
    pub occlusion: Lanes<f32>,
    pub emissive: [Lanes<f32>; 3],
}

impl ShadingPatch {
    /// The surface's normals, with no normal map.
    #[inline(always)]
    pub fn geometric_normal(&self) -> &[Lanes<f32>; 3] {
        if self.has_tangents { &self.vertex_normal } else { &self.normal }
    }

    /// Gives each lane of a flat patch its normal.
    #[inline(always)]
    pub fn splat_plane_normal(&mut self) {
        if let Some(Vec3 { x, y, z }) = self.plane_normal {
            self.normal = [Lanes::splat(x), Lanes::splat(y), Lanes::splat(z)];
        }
    }
}

/// A triangle's pixels in a block, which a game's own shader is to colour.
#[cfg(feature = "shaders")]
#[derive(Clone, Copy)]
pub struct CustomFragment {
    pub material: u32,
    pub block: usize,
    pub lanes: u32,
    pub triangle_id: u32,
}
