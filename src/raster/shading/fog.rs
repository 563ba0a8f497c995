use std::f32::consts::LOG2_E;

use super::context::ShadingContext;
use crate::{
    raster::{
        scene::{Fog, FogMode, LightShape, simd_math::*},
        setup::ShadingPatch,
    },
    simd::*,
};

pub(super) fn apply(context: &ShadingContext, patches: &mut [ShadingPatch]) {
    let Some(fog) = &context.scene.fog else { return };
    dispatch!(detected_level(), simd => {
        for patch in patches {
            if context.scene.materials[patch.material as usize].fog_enabled {
                fog_patch(simd, context, fog, patch);
            }
        }
    });
}

/// The share of light that is lost over this optical depth.
#[inline(always)]
fn extinction_factor<S: Simd>(simd: S, depth: Floats<S>) -> Floats<S> {
    -exp2(simd, depth * -LOG2_E) + 1.0
}

#[inline(always)]
fn extinction_factor_rgb<S: Simd>(simd: S, distance: Floats<S>, density: glam::Vec3) -> Vec3x16<S> {
    Vec3x16::new(
        extinction_factor(simd, distance * density.x),
        extinction_factor(simd, distance * density.y),
        extinction_factor(simd, distance * density.z),
    )
}

#[inline(always)]
fn fog_patch<S: Simd>(simd: S, context: &ShadingContext, fog: &Fog, patch: &mut ShadingPatch) {
    let position = context.positions(simd, patch);
    let distance = position.dot(position).sqrt();
    let mut fog_color = Vec3x16::splat(simd, fog.color.truncate());
    for (slot, light) in context.lights().filter(|_| fog.directional_light_color != glam::Vec3::ZERO) {
        if let LightShape::Directional { towards_light } = light.shape {
            let cosine = (position.dot(Vec3x16::splat(simd, towards_light)) / distance).max(1e-20);
            patch.position = position.store();
            patch.splat_plane_normal();
            let glow = exp2(simd, log2(simd, cosine) * fog.directional_light_exponent)
                * context.shadow_factor(simd, (slot, light), patch, patch.lanes);
            fog_color = Vec3x16::splat(simd, light.color * fog.directional_light_color).scale_add(glow, fog_color);
        }
    }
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
    patch.color = (fog_color * gained - color * lost).scale_add(splat(simd, fog.color.w), color).store();
}
