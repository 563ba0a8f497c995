//! Lights patches pixel by pixel.

use glam::Vec3;

use super::{
    brdf::{AMBIENT_DIFFUSE, Brdf, BrdfInput, IncidentLight},
    context::ShadingContext,
    layered,
};
use crate::{
    raster::{setup::ShadingPatch, shadows::ReceiverPoints},
    simd::*,
};

/// It leaves out the patches that are flat.
pub(super) fn apply(context: &ShadingContext, patches: &mut [ShadingPatch]) {
    dispatch!(detected_level(), simd => light_patches(simd, context, patches));
}

#[inline(always)]
fn light_patches<S: Simd>(simd: S, context: &ShadingContext, patches: &mut [ShadingPatch]) {
    let (camera, is_due) = (&context.scene.camera, |patch: &&mut ShadingPatch| {
        patch.plane_normal.is_none() && context.material(patch).lit
    });
    for patch in patches.iter_mut().filter(is_due) {
        patch.normal = Vec3x16::load(simd, &patch.normal).normalize(simd).store();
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
fn light_patch<S: Simd>(simd: S, context: &ShadingContext, patch: &mut ShadingPatch) {
    let material = context.material(patch);
    let mut finish = BrdfInput {
        base_color: Vec3x16::load(simd, &patch.color),
        metallic: splat(simd, material.metallic),
        perceptual_roughness: splat(simd, material.perceptual_roughness),
        reflectance: Vec3x16::splat(simd, material.reflectance),
    };
    if material.metallic_roughness_map.is_some() {
        finish.metallic *= patch.metallic.load(simd);
        finish.perceptual_roughness *= patch.roughness.load(simd);
    }
    let point = Brdf::new(simd, Vec3x16::load(simd, &patch.normal), Vec3x16::load(simd, &patch.view), finish);
    let occlusion = if material.occlusion_map.is_some() { patch.occlusion.load(simd) } else { splat(simd, 1.0) };
    let color = reflected_light(
        simd,
        context,
        &point,
        ReceiverPoints::from_patch(patch),
        patch.receives_shadows,
        Vec3x16::from_scalar(occlusion),
    );
    context.add_emission(simd, color, patch);
}

/// The light that leaves points which have one layer, in a scene with no probes, apart from what they emit.
#[inline(always)]
pub(super) fn reflected_light<S: Simd>(
    simd: S,
    context: &ShadingContext,
    point: &Brdf<S>,
    receivers: ReceiverPoints,
    takes_shadows: bool,
    occlusion: Vec3x16<S>,
) -> Vec3x16<S> {
    // Summed over the lights: what the diffuse colour, `f0` and `f90` are multiplied by.
    let mut sums = [Vec3x16::splat(simd, Vec3::ZERO); 3];
    for (slot, light) in context.lights() {
        let position = Vec3x16::load(simd, receivers.position);
        let Some(incidence) = IncidentLight::new(simd, &light.shape, position, receivers.lanes) else { continue };
        let (n_l, mut strength) = (point.normal.dot(incidence.direction), incidence.attenuation);
        let lanes = receivers.lanes & movemask(n_l.simd_gt(0.0) & strength.simd_gt(0.0));
        if lanes == 0 {
            continue;
        }
        if takes_shadows && light.shadow.is_some() {
            strength *= context.shadows.shadow_factor(simd, slot, &ReceiverPoints { lanes, ..receivers });
            if movemask(strength.simd_gt(0.0)) & lanes == 0 {
                continue;
            }
        }
        let color = Vec3x16::splat(simd, light.color) * strength;
        for (sum, factor) in sums.iter_mut().zip(point.evaluate(&light.shape, &incidence, position)) {
            *sum = color.scale_add(factor, *sum);
        }
    }
    let ambient = point.diffuse_color.scale_add(splat(simd, AMBIENT_DIFFUSE), point.ambient_specular()) * occlusion;
    point.diffuse_color * sums[0]
        + point.specular_color(sums[1], sums[2])
        + ambient * Vec3x16::splat(simd, context.scene.ambient)
}
