//! Where a masked or blended caster is solid.

use glam::{Vec3, Vec4};

use crate::{
    raster::scene::{Alpha, Instance, Material, Mesh},
    simd::*,
};

/// Blended surfaces cast a full shadow from this alpha up, as in Bevy.
const BLEND_CUTOFF: f32 = 0.05;

/// A bit for each point of a triangle that is solid. `weights` are in proportion to its corners'.
#[inline(never)]
pub fn solid_points(instance: &Instance, material: &Material, triangle: usize, weights: &[Lanes<f32>; 3]) -> u32 {
    dispatch!(level(), simd => {
        let weights = Vectors::load(simd, weights);
        let weights = weights * (splat(simd, 1.0) / (weights.x + weights.y + weights.z));
        #[cfg(feature = "shaders")]
        if let Some(custom) = &material.custom {
            return crate::raster::setup::kept_points((custom, instance), triangle, &weights.store());
        }
        solid_lanes(simd, &instance.mesh, material, triangle, weights)
    })
}

#[inline(always)]
fn solid_lanes<S: Simd>(simd: S, mesh: &Mesh, material: &Material, triangle: usize, weights: Vectors<S>) -> u32 {
    let indices = mesh.triangles[triangle].map(|index| index as usize);
    let alphas = indices.map(|index| mesh.vertices.colors.get(index).map_or(1.0, |color| color.w));
    let mut alpha = weights.dot(Vectors::splat(simd, Vec3::from(alphas) * material.base_color.w));
    if let Some(map) = &material.base_color_map {
        let uv_of = |index: usize| mesh.vertices.uvs[map.channel].get(index).copied().unwrap_or_default();
        let [a, b, c] = indices.map(|index| material.uv_transform.transform_point2(uv_of(index)));
        let u = weights.dot(Vectors::splat(simd, Vec3::new(a.x, b.x, c.x)));
        let v = weights.dot(Vectors::splat(simd, Vec3::new(a.y, b.y, c.y)));
        alpha *= map.texture.sample(simd, &[Lanes(u.to_array()), Lanes(v.to_array())], Vec4::ZERO, true).1;
    }
    bits(alpha.simd_ge(if let Alpha::Mask(cutoff) = material.alpha { cutoff } else { BLEND_CUTOFF }))
}
