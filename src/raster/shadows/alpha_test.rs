//! Finds where a masked or blended caster is solid, as `prepass_alpha_discard` in
//! `bevy_pbr/src/render/pbr_prepass_functions.wgsl` does.

use glam::Vec3;

#[cfg(feature = "shaders")]
use crate::raster::setup::{CustomInstance, discard_test_points};
use crate::{
    bevy_compat::shading::BLENDED_SHADOW_ALPHA_CUTOFF,
    raster::scene::{BlendMode, Instance, RasterMaterial, RasterMesh, UvDerivatives},
    simd::*,
};

/// A bit for each of 16 points on a triangle of the instance's mesh that is solid, and so casts a shadow. `weights` are
/// in proportion to the points' barycentric coordinates.
#[inline(never)]
pub fn alpha_test_points(
    instance: &Instance,
    material: &RasterMaterial,
    primitive_index: usize,
    weights: &[Lanes<f32>; 3],
) -> u32 {
    dispatch!(detected_level(), simd => {
        let weights = Vec3x16::load(simd, weights);
        let weights = weights * (splat(simd, 1.0) / (weights.x + weights.y + weights.z));
        #[cfg(feature = "shaders")]
        if let Some(custom) = &material.custom {
            return discard_test_points(CustomInstance { custom, instance }, primitive_index, &weights.store());
        }
        alpha_test_lanes(simd, &instance.mesh, material, primitive_index, weights)
    })
}

/// The test of a standard material. `weights` sum to 1.
#[inline(always)]
fn alpha_test_lanes<S: Simd>(
    simd: S,
    mesh: &RasterMesh,
    material: &RasterMaterial,
    primitive_index: usize,
    weights: Vec3x16<S>,
) -> u32 {
    let indices = mesh.triangles[primitive_index].map(|index| index as usize);
    // Alpha is the product of the material's, the vertices' and the texture's.
    let vertex_alphas = indices.map(|index| mesh.vertices.colors.get(index).map_or(1.0, |color| color.w));
    let mut alpha = weights.dot(Vec3x16::splat(simd, Vec3::from(vertex_alphas) * material.base_color.w));

    if let Some(map) = &material.base_color_map {
        let uv_of = |index: usize| mesh.vertices.uvs[map.uv_channel].get(index).copied().unwrap_or_default();
        let [a, b, c] = indices.map(|index| material.uv_transform.transform_point2(uv_of(index)));
        let u = weights.dot(Vec3x16::splat(simd, Vec3::new(a.x, b.x, c.x)));
        let v = weights.dot(Vec3x16::splat(simd, Vec3::new(a.y, b.y, c.y)));
        // With no derivatives, the sharpest level is read.
        let uv = [Lanes(u.to_array()), Lanes(v.to_array())];
        let (_, texel_alpha) = map.texture.sample(simd, &uv, UvDerivatives::ZERO, true);
        alpha *= texel_alpha;
    }

    let cutoff = if let BlendMode::Mask(cutoff) = material.blend_mode { cutoff } else { BLENDED_SHADOW_ALPHA_CUTOFF };
    movemask(alpha.simd_ge(cutoff))
}
