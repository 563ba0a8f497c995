//! What shows through a clear surface: the picture so far, at the place where the bent ray leaves it.

use glam::{Vec2, Vec3};

use super::{
    brdf::{Brdf, schlick_weight},
    context::ShadingContext,
    environment::radiance,
};
use crate::{
    raster::{scene::simd_math::*, shadows::ReceiverPoints},
    simd::*,
};

/// A rough surface takes this many samples, on a spiral that is turned differently in each pixel.
const BLUR_TAPS: u8 = 8;
const GOLDEN_ANGLE: f32 = 2.399_963;

#[inline(always)]
pub fn refracted_light<S: Simd>(
    simd: S,
    context: &ShadingContext,
    receivers: &ReceiverPoints,
    point: &Brdf<S>,
    [ior, thickness, perceptual_roughness]: [Floats<S>; 3],
    pass: u8,
) -> Vec3x16<S> {
    let (camera, ratio, cosine) = (&context.scene.camera, splat(simd, 1.0) / ior, point.normal.dot(point.view));
    let inside = (ratio * ratio).mul_add(cosine.mul_add(cosine, -1.0), 1.0).max(0.0).sqrt();
    let bent = point.normal * (ratio * cosine - inside) - point.view * ratio;
    let reflected = (Vec3x16::from_scalar(point.f90) - point.f0).scale_add(schlick_weight(inside.min(1.0)), point.f0);
    let passed = Vec3x16::splat(simd, Vec3::ONE) - reflected;
    let Some(backdrop) =
        usize::from(pass).checked_sub(1).and_then(|index| context.resources.transmission_textures.get(index))
    else {
        let directions = [
            point.normal * splat(simd, -1.0),
            bent.scale_add(thickness, point.view * splat(simd, -1.0)).normalize(simd),
        ];
        // Bevy's share of the environment, where there is no picture to refract.
        return passed
            * radiance(simd, context.scene, receivers.position, directions, perceptual_roughness)
            * splat(simd, 0.2);
    };

    let (position, matrix, size) =
        (Vec3x16::load(simd, receivers.position), &camera.screen_from_scene, camera.size.as_vec2());
    let exit = bent.scale_add(thickness, position);
    let inverse = splat(simd, 1.0) / exit.dot_point(matrix.row(3));
    let (u, v) = (exit.dot_point(matrix.row(0) / size.x) * inverse, exit.dot_point(matrix.row(1) / size.y) * inverse);
    let reach = perceptual_roughness * perceptual_roughness * 0.5 / position.dot(Vec3x16::splat(simd, camera.forward));
    let taps = if perceptual_roughness.simd_gt(0.0).any_true() { BLUR_TAPS } else { 1 };
    let (turn_x, turn_y) = (SPIRAL_ROTATIONS[0].load(simd) * reach, SPIRAL_ROTATIONS[1].load(simd) * reach);
    let mut sum = Vec3x16::splat(simd, Vec3::ZERO);
    for tap in (0..taps).map(f32::from) {
        let Vec2 { x, y } = Vec2::from_angle(tap * GOLDEN_ANGLE) * (1.0 - tap / f32::from(BLUR_TAPS));
        let (across, down) = (turn_x * x - turn_y * y, (turn_x * y + turn_y * x) * (size.x / size.y));
        let [r, g, b, _] = backdrop.sample_base_level(&[Lanes((u + across).to_array()), Lanes((v + down).to_array())]);
        sum = sum + Vec3x16::load(simd, &[r, g, b]);
    }
    passed * sum * splat(simd, 1.0 / f32::from(taps))
}

/// The cosine and the sine for each pixel of a block.
static SPIRAL_ROTATIONS: std::sync::LazyLock<[Lanes<f32>; 2]> = std::sync::LazyLock::new(|| {
    [0, 1].map(|axis| Lanes(BAYER_4X4.0.map(|rank| Vec2::from_angle(rank * std::f32::consts::TAU / 16.0)[axis])))
});
