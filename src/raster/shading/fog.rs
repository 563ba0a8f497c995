//! The last stage: distance fog. It mirrors `apply_fog` in `bevy_pbr/src/render/pbr_functions.wgsl`, and `fog.wgsl`.

use std::f32::consts::LOG2_E;

use glam::Vec3;

use super::context::ShadingContext;
use crate::{
    raster::{
        scene::{Fog, FogMode, LightShape, simd_math::*},
        setup::ShadingPatch,
    },
    simd::*,
};

/// Fogs the patches whose materials allow it, if the camera has fog.
pub(super) fn apply(context: &ShadingContext, patches: &mut [ShadingPatch]) {
    let Some(fog) = &context.scene.fog else { return };
    dispatch!(detected_level(), simd => {
        for patch in patches {
            if context.material(patch).fog_enabled {
                fog_patch(simd, context, fog, patch);
            }
        }
    });
}

#[inline(always)]
fn fog_patch<S: Simd>(simd: S, context: &ShadingContext, fog: &Fog, patch: &mut ShadingPatch) {
    let position = context.positions(simd, patch);
    // Scene space has the eye at its origin.
    let distance = position.dot(position).sqrt();

    // The fog glows where the eye looks towards a directional light, unless the surface is in that light's shadow.
    let mut fog_color = Vec3x16::splat(simd, fog.color.truncate());
    if fog.directional_light_color != Vec3::ZERO {
        for (slot, light) in context.lights() {
            let LightShape::Directional { towards_light } = light.shape else { continue };
            // The lobe is the cosine to the power of the exponent. The floor keeps its logarithm finite.
            let cosine = (position.dot(Vec3x16::splat(simd, towards_light)) / distance).max(1e-20);
            let lobe = exp2(simd, log2(simd, cosine) * fog.directional_light_exponent);

            // The shadow lookup reads these, and lighting may have had no need of them.
            patch.position = position.store();
            patch.splat_plane_normal();
            let glow = lobe * context.shadow_factor(simd, slot, light, patch, patch.lanes);
            fog_color = Vec3x16::splat(simd, light.color * fog.directional_light_color).scale_add(glow, fog_color);
        }
    }

    // The surface loses a share of its light, and gains a share of the fog's. Only an atmosphere tells the two apart.
    let [lost, gained] = match fog.falloff {
        FogMode::Linear { start, end } => [Vec3x16::from_scalar(saturate((distance - start) / (end - start))); 2],
        FogMode::Exponential { density } => [Vec3x16::from_scalar(extinction_factor(simd, distance * density)); 2],
        FogMode::ExponentialSquared { density } => {
            [Vec3x16::from_scalar(extinction_factor(simd, distance * distance * (density * density))); 2]
        }
        FogMode::Atmospheric { extinction, inscattering } => {
            [extinction_factor_rgb(simd, distance, extinction), extinction_factor_rgb(simd, distance, inscattering)]
        }
    };
    let color = Vec3x16::load(simd, &patch.color);
    // The alpha of the fog's colour scales its whole effect.
    let change = fog_color * gained - color * lost;
    patch.color = change.scale_add(splat(simd, fog.color.w), color).store();
}

/// The share of light that is lost over an optical depth.
#[inline(always)]
fn extinction_factor<S: Simd>(simd: S, optical_depth: Floats<S>) -> Floats<S> {
    // This is `1 - e^-depth`.
    -exp2(simd, optical_depth * -LOG2_E) + 1.0
}

/// The share of each channel that is lost over a distance, given a density for each.
#[inline(always)]
fn extinction_factor_rgb<S: Simd>(simd: S, distance: Floats<S>, density: Vec3) -> Vec3x16<S> {
    Vec3x16::new(
        extinction_factor(simd, distance * density.x),
        extinction_factor(simd, distance * density.y),
        extinction_factor(simd, distance * density.z),
    )
}
