//! Where a masked or blended caster is solid.

use glam::{Vec3, Vec4};

use crate::{
    raster::scene::{BlendMode, Instance, RasterMaterial, RasterMesh},
    simd::*,
};

/// Blended surfaces cast a full shadow from this alpha up, as in Bevy.
const BLEND_CUTOFF: f32 = 0.05;

/// A bit for each point of a triangle that is solid. `weights` are in proportion to its corners'.
#[inline(never)]
pub fn alpha_test_points(
    instance: &Instance,
    material: &RasterMaterial,
    triangle: usize,
    weights: &[Lanes<f32>; 3],
) -> u32 {
    dispatch!(detected_level(), simd => {
        let weights = Vec3x16::load(simd, weights);
        let weights = weights * (splat(simd, 1.0) / (weights.x + weights.y + weights.z));
        #[cfg(feature = "shaders")]
        if let Some(custom) = &material.custom {
            return crate::raster::setup::discard_test_points((custom, instance), triangle, &weights.store());
        }
        alpha_test_lanes(simd, &instance.mesh, material, triangle, weights)
    })
}

#[inline(always)]
fn alpha_test_lanes<S: Simd>(
    simd: S,
    mesh: &RasterMesh,
    material: &RasterMaterial,
    triangle: usize,
    weights: Vec3x16<S>,
) -> u32 {
    let indices = mesh.triangles[triangle].map(|index| index as usize);
    let alphas = indices.map(|index| mesh.vertices.colors.get(index).map_or(1.0, |color| color.w));
    let mut alpha = weights.dot(Vec3x16::splat(simd, Vec3::from(alphas) * material.base_color.w));
    if let Some(map) = &material.base_color_map {
        let uv_of = |index: usize| mesh.vertices.uvs[map.uv_channel].get(index).copied().unwrap_or_default();
        let [a, b, c] = indices.map(|index| material.uv_transform.transform_point2(uv_of(index)));
        let u = weights.dot(Vec3x16::splat(simd, Vec3::new(a.x, b.x, c.x)));
        let v = weights.dot(Vec3x16::splat(simd, Vec3::new(a.y, b.y, c.y)));
        alpha *= map.texture.sample(simd, &[Lanes(u.to_array()), Lanes(v.to_array())], Vec4::ZERO, true).1;
    }
    movemask(alpha.simd_ge(if let BlendMode::Mask(cutoff) = material.blend_mode { cutoff } else { BLEND_CUTOFF }))
}
