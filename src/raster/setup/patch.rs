//! The pixels of a block that share a material form a *patch*. The stages of shading work on batches of them.

use glam::Vec3;

use crate::{
    raster::scene::{TexelFetch, UvDerivatives},
    simd::Lanes,
};

/// A batch of this many patches stays in the first-level cache.
pub const PATCH_BATCH_SIZE: usize = 16;

/// A vector or a colour in each lane, stored in memory. [`Vec3x16`](crate::simd::Vec3x16) is its form in registers.
pub type Vec3Lanes = [Lanes<f32>; 3];

/// What the stages of shading hand each other about one patch. Patches are reused, so a field that no stage has set
/// holds nothing of meaning.
#[derive(Clone, Default)]
pub struct ShadingPatch {
    /// The block's index in its tile.
    pub block: usize,
    /// A bit for each of the block's pixels that is in the patch.
    pub lanes: u32,
    /// An index into the scene's materials.
    pub material: u32,
    pub has_colors: bool,
    pub has_tangents: bool,
    pub receives_shadows: bool,
    /// Set if the patch is planar: all of it has one normal, and its material has a uniform BRDF. `normal` may then
    /// hold nothing of meaning.
    pub plane_normal: Option<Vec3>,
    /// How far along that normal the plane is from the camera. Only local lights care, so it is 0 if there are none.
    pub plane_distance: f32,
    /// For each set of texture coordinates, how they change from one pixel to the next.
    pub footprints: [UvDerivatives; 2],
    /// `u` and `v` of each set.
    pub uvs: [[Lanes<f32>; 2]; 2],
    /// The base colour's texels, between the steps of sampling.
    pub taps: TexelFetch,
    pub normal: Vec3Lanes,
    /// In scene space. It is set only if a light needs it.
    pub position: Vec3Lanes,
    /// The unit vector towards the eye.
    pub view: Vec3Lanes,
    /// An index into the tonemapping table, and the entry there.
    pub tonemap_index: Lanes<u32>,
    pub tonemap_entry: Lanes<u32>,
    /// The vertex colour, then the base colour, then the light that leaves the surface.
    pub color: Vec3Lanes,
    pub alpha: Lanes<f32>,
    pub tangent: Vec3Lanes,
    /// The sign of the bitangent.
    pub handedness: Lanes<f32>,
    /// `normal` as it was before the normal map. It is set only if the patch has tangents.
    pub vertex_normal: Vec3Lanes,
    /// These four are texels, and are set only if the material has the map.
    pub metallic: Lanes<f32>,
    pub roughness: Lanes<f32>,
    pub occlusion: Lanes<f32>,
    pub emissive: Vec3Lanes,
}

impl ShadingPatch {
    /// The surface's normals, with no normal map.
    #[inline(always)]
    pub fn geometric_normal(&self) -> &Vec3Lanes {
        if self.has_tangents { &self.vertex_normal } else { &self.normal }
    }

    /// If the patch is planar, gives each lane of `normal` the plane's.
    #[inline(always)]
    pub fn splat_plane_normal(&mut self) {
        if let Some(Vec3 { x, y, z }) = self.plane_normal {
            self.normal = [Lanes::splat(x), Lanes::splat(y), Lanes::splat(z)];
        }
    }

    /// Makes it a patch that is lit pixel by pixel.
    #[inline(always)]
    pub fn make_non_planar(&mut self) {
        self.splat_plane_normal();
        self.plane_normal = None;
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
