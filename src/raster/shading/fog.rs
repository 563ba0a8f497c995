use std::f32::consts::LOG2_E;

use super::context::Context;
use crate::{
    raster::{
        scene::{Fog, FogCurve, LightShape, lanes::*},
        setup::Patch,
    },
    simd::*,
};

pub(super) fn apply(context: &Context, patches: &mut [Patch]) {
    let Some(fog) = &context.scene.fog else { return };
    dispatch!(level(), simd => {
        for patch in patches {
            if context.scene.materials[patch.material as usize].fogged {
                fog_patch(simd, context, fog, patch);
            }
        }
    });
}

/// The share of light that is lost over this optical depth.
#[inline(always)]
fn absorbed<S: Simd>(simd: S, depth: Floats<S>) -> Floats<S> {
    -exp2(simd, depth * -LOG2_E) + 1.0
}

#[inline(always)]
fn absorbed_by_channel<S: Simd>(simd: S, distance: Floats<S>, density: glam::Vec3) -> Vectors<S> {
    Vectors::new(
        absorbed(simd, distance * density.x),
        absorbed(simd, distance * density.y),
        absorbed(simd, distance * density.z),
    )
}

#[inline(always)]
fn fog_patch<S: Simd>(simd: S, context: &Context, fog: &Fog, patch: &mut Patch) {
    let position = context.positions(simd, patch);
    let distance = position.dot(position).sqrt();
    let mut fog_color = Vectors::splat(simd, fog.color.truncate());
    for (slot, light) in context.lights().filter(|_| fog.glow != glam::Vec3::ZERO) {
        if let LightShape::Directional { towards_light } = light.shape {
            let cosine = (position.dot(Vectors::splat(simd, towards_light)) / distance).max(1e-20);
            patch.position = position.store();
            patch.spread_normal();
            let glow = exp2(simd, log2(simd, cosine) * fog.glow_exponent)
                * context.lit_share(simd, (slot, light), patch, patch.lanes);
            fog_color = Vectors::splat(simd, light.color * fog.glow).scale_add(glow, fog_color);
        }
    }
    let [lost, gained] = match fog.curve {
        FogCurve::Linear { start, end } => [Vectors::uniform(saturate((distance - start) / (end - start))); 2],
        FogCurve::Exponential { density } => [Vectors::uniform(absorbed(simd, distance * density)); 2],
        FogCurve::ExponentialSquared { density } => {
            [Vectors::uniform(absorbed(simd, distance * distance * (density * density))); 2]
        }
        FogCurve::Atmospheric { extinction, inscattering } => {
            [absorbed_by_channel(simd, distance, extinction), absorbed_by_channel(simd, distance, inscattering)]
        }
    };
    let color = Vectors::load(simd, &patch.color);
    patch.color = (fog_color * gained - color * lost).scale_add(splat(simd, fog.color.w), color).store();
}
