//! Lights patches pixel by pixel.

use glam::Vec3;

use super::{
    context::Context,
    layered,
    model::{AMBIENT_DIFFUSE, Finish, Incidence, Point},
};
use crate::{
    raster::{setup::Patch, shadows::Receivers},
    simd::*,
};

/// It leaves out the patches that are flat.
pub(super) fn apply(context: &Context, patches: &mut [Patch]) {
    dispatch!(level(), simd => light_patches(simd, context, patches));
}

#[inline(always)]
fn light_patches<S: Simd>(simd: S, context: &Context, patches: &mut [Patch]) {
    let (camera, is_due) =
        (&context.scene.camera, |patch: &&mut Patch| patch.flat_normal.is_none() && context.material(patch).lit);
    for patch in patches.iter_mut().filter(is_due) {
        patch.normal = Vectors::load(simd, &patch.normal).normalize(simd).store();
        let position = context.positions(simd, patch);
        if context.needs_positions || context.material(patch).is_layered() {
            patch.position = position.store();
        }
        patch.view = camera.towards_eye(simd, position).store();
    }
    for patch in patches.iter_mut().filter(is_due) {
        if context.material(patch).is_layered() || !context.scene.probes.is_empty() {
            layered::light_patch(context, patch);
        } else {
            light_patch(simd, context, patch);
        }
    }
}

#[inline(always)]
fn light_patch<S: Simd>(simd: S, context: &Context, patch: &mut Patch) {
    let material = context.material(patch);
    let mut finish = Finish {
        base: Vectors::load(simd, &patch.color),
        metallic: splat(simd, material.metallic),
        perceptual_roughness: splat(simd, material.perceptual_roughness),
        reflectance: Vectors::splat(simd, material.reflectance),
    };
    if material.metallic_roughness_map.is_some() {
        finish.metallic *= patch.metallic.load(simd);
        finish.perceptual_roughness *= patch.roughness.load(simd);
    }
    let point = Point::new(simd, Vectors::load(simd, &patch.normal), Vectors::load(simd, &patch.view), finish);
    let occlusion = if material.occlusion_map.is_some() { patch.occlusion.load(simd) } else { splat(simd, 1.0) };
    let color =
        reflected(simd, context, &point, Receivers::of(patch), patch.takes_shadows, Vectors::uniform(occlusion));
    context.add_emission(simd, color, patch);
}

/// The light that leaves points which have one layer, in a scene with no probes, apart from what they emit.
#[inline(always)]
pub(super) fn reflected<S: Simd>(
    simd: S,
    context: &Context,
    point: &Point<S>,
    receivers: Receivers,
    takes_shadows: bool,
    occlusion: Vectors<S>,
) -> Vectors<S> {
    // Summed over the lights: what the diffuse colour, `f0` and `f90` are multiplied by.
    let mut sums = [Vectors::splat(simd, Vec3::ZERO); 3];
    for (slot, light) in context.lights() {
        let position = Vectors::load(simd, receivers.position);
        let Some(incidence) = Incidence::new(simd, &light.shape, position, receivers.lanes) else { continue };
        let (n_l, mut strength) = (point.normal.dot(incidence.direction), incidence.strength);
        let lanes = receivers.lanes & bits(n_l.simd_gt(0.0) & strength.simd_gt(0.0));
        if lanes == 0 {
            continue;
        }
        if takes_shadows && light.shadow.is_some() {
            strength *= context.shadows.lit_share(simd, slot, &Receivers { lanes, ..receivers });
            if bits(strength.simd_gt(0.0)) & lanes == 0 {
                continue;
            }
        }
        let color = Vectors::splat(simd, light.color) * strength;
        for (sum, factor) in sums.iter_mut().zip(point.response(&light.shape, &incidence, position)) {
            *sum = color.scale_add(factor, *sum);
        }
    }
    let ambient = point.diffuse.scale_add(splat(simd, AMBIENT_DIFFUSE), point.ambient_specular()) * occlusion;
    point.diffuse * sums[0] + point.specular(sums[1], sums[2]) + ambient * Vectors::splat(simd, context.scene.ambient)
}
