//! What shows through a clear surface: the image so far, at the place where the bent ray leaves the surface. It mirrors
//! `specular_transmissive_light` in `bevy_pbr/src/transmission/transmission.wgsl`, with a spiral of our own for the
//! blur.

use std::{f32::consts::TAU, sync::LazyLock};

use glam::{Vec2, Vec3};

use super::{
    brdf::{Brdf, schlick_weight},
    context::ShadingContext,
    environment::radiance,
};
use crate::{
    bevy_compat::shading::{TRANSMISSION_BLUR_RADIUS, TRANSMISSION_BLUR_TAPS, TRANSMITTED_RADIANCE_SHARE},
    raster::{
        scene::{Texture, simd_math::*},
        setup::Vec3Lanes,
    },
    simd::*,
};

/// The angle from one tap of the spiral to the next, in radians.
const GOLDEN_ANGLE: f32 = 2.399_963;

/// The cosine and the sine of the angle by which each pixel of a block turns its spiral.
static SPIRAL_ROTATIONS: LazyLock<[Lanes<f32>; 2]> = LazyLock::new(|| {
    let rotation = |rank: f32| Vec2::from_angle(rank * TAU / LANES as f32);
    [0, 1].map(|axis| Lanes(BAYER_4X4.0.map(|rank| rotation(rank)[axis])))
});

/// How 16 points refract.
pub struct RefractionInput<S: Simd> {
    /// The index of refraction.
    pub ior: Floats<S>,
    pub thickness: Floats<S>,
    pub perceptual_roughness: Floats<S>,
    /// The points show the image as it was before this pass.
    pub pass: u8,
}

/// The light that comes through the points along the refracted rays, before their colour tints it.
#[inline(always)]
pub fn refracted_light<S: Simd>(
    simd: S,
    context: &ShadingContext,
    position: &Vec3Lanes,
    brdf: &Brdf<S>,
    input: RefractionInput<S>,
) -> Vec3x16<S> {
    let RefractionInput { ior, thickness, perceptual_roughness, pass } = input;

    // Bend the eye's ray by Snell's law.
    let ratio = splat(simd, 1.0) / ior;
    let cos_outside = brdf.normal.dot(brdf.view);
    // The sine inside is the sine outside times the ratio. The floor covers total internal reflection.
    let cos_inside = (ratio * ratio).mul_add(cos_outside.mul_add(cos_outside, -1.0), 1.0).max(0.0).sqrt();
    let bent_ray = brdf.normal * (ratio * cos_outside - cos_inside) - brdf.view * ratio;

    // Only what the surface does not reflect gets through.
    let fresnel_weight = schlick_weight(cos_inside.min(1.0));
    let reflected = (Vec3x16::from_scalar(brdf.f90) - brdf.f0).scale_add(fresnel_weight, brdf.f0);
    let transmittance = Vec3x16::splat(simd, Vec3::ONE) - reflected;

    let Some(backdrop) = context.resources.transmission_texture(pass) else {
        // There is no image to refract, so only the environment shows.
        let inwards = brdf.normal * splat(simd, -1.0);
        let direction = bent_ray.scale_add(thickness, brdf.view * splat(simd, -1.0)).normalize(simd);
        let environment = radiance(simd, context.scene, position, inwards, direction, perceptual_roughness);
        return transmittance * environment * splat(simd, TRANSMITTED_RADIANCE_SHARE);
    };

    // Find where the ray leaves the surface, on screen from 0 to 1.
    let camera = &context.scene.camera;
    let size = camera.size.as_vec2();
    let position = Vec3x16::load(simd, position);
    let exit = bent_ray.scale_add(thickness, position);
    let inverse_w = splat(simd, 1.0) / exit.dot_point(camera.screen_from_scene.row(3));
    let u = exit.dot_point(camera.screen_from_scene.row(0) / size.x) * inverse_w;
    let v = exit.dot_point(camera.screen_from_scene.row(1) / size.y) * inverse_w;

    // The blur is a share of the screen's width. It grows with roughness, and shrinks with distance.
    let view_depth = position.dot(Vec3x16::splat(simd, camera.forward));
    let blur_radius = perceptual_roughness * perceptual_roughness * TRANSMISSION_BLUR_RADIUS / view_depth;
    // A smooth surface has no blur, so all of its taps would read the same place.
    let tap_count = if perceptual_roughness.simd_gt(0.0).any_true() { TRANSMISSION_BLUR_TAPS } else { 1 };
    let sum = sum_spiral(simd, backdrop, [u, v], blur_radius, size.x / size.y, tap_count);
    transmittance * sum * splat(simd, 1.0 / f32::from(tap_count))
}

/// Sums taps on a spiral that winds inwards from `radius`, and that is turned differently in each pixel.
#[inline(always)]
fn sum_spiral<S: Simd>(
    simd: S,
    backdrop: &Texture,
    [u, v]: [Floats<S>; 2],
    radius: Floats<S>,
    aspect_ratio: f32,
    tap_count: u8,
) -> Vec3x16<S> {
    let scaled_cos = SPIRAL_ROTATIONS[0].load(simd) * radius;
    let scaled_sin = SPIRAL_ROTATIONS[1].load(simd) * radius;
    let mut sum = Vec3x16::splat(simd, Vec3::ZERO);
    for tap in (0..tap_count).map(f32::from) {
        let Vec2 { x, y } = Vec2::from_angle(tap * GOLDEN_ANGLE) * (1.0 - tap / f32::from(TRANSMISSION_BLUR_TAPS));
        // Turn the tap by the pixel's own angle. The aspect ratio keeps the spiral round on screen.
        let across = scaled_cos * x - scaled_sin * y;
        let down = (scaled_cos * y + scaled_sin * x) * aspect_ratio;
        let [r, g, b, _] = backdrop.sample_base_level(&[Lanes((u + across).to_array()), Lanes((v + down).to_array())]);
        sum = sum + Vec3x16::load(simd, &[r, g, b]);
    }
    sum
}
