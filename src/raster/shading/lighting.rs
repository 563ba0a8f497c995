//! Lights patches pixel by pixel. A material with one layer, in a scene with no light probes, is lit here. The others
//! are handed on to `layered`.

use super::{
    brdf::{Brdf, BrdfInput, IncidentLight, LightSums},
    context::ShadingContext,
    layered,
};
use crate::{
    raster::{setup::ShadingPatch, shadows::ReceiverPoints},
    simd::*,
};

/// Lights the patches, apart from unlit ones and the planar ones, which `planar` has lit.
pub(super) fn apply(context: &ShadingContext, patches: &mut [ShadingPatch]) {
    dispatch!(detected_level(), simd => light_patches(simd, context, patches));
}

#[inline(always)]
fn light_patches<S: Simd>(simd: S, context: &ShadingContext, patches: &mut [ShadingPatch]) {
    let needs_lighting = |patch: &&mut ShadingPatch| patch.plane_normal.is_none() && context.material(patch).lit;

    // The whole batch's geometry comes first, so that one patch's square roots and divisions overlap with the next's.
    for patch in patches.iter_mut().filter(needs_lighting) {
        patch.normal = Vec3x16::load(simd, &patch.normal).normalize(simd).store();
        let position = context.positions(simd, patch);
        // Transmission reads the positions whatever lights there are.
        if context.needs_positions || context.material(patch).is_layered() {
            patch.position = position.store();
        }
        patch.view = context.scene.camera.towards_eye(simd, position).store();
    }

    for patch in patches.iter_mut().filter(needs_lighting) {
        if context.material(patch).is_layered() || !context.scene.probes.is_empty() {
            layered::light_patch(context, patch);
        } else {
            light_patch(simd, context, patch);
        }
    }
}

/// Replaces a patch's base colour with the light that leaves it.
#[inline(always)]
fn light_patch<S: Simd>(simd: S, context: &ShadingContext, patch: &mut ShadingPatch) {
    let material = context.material(patch);
    let mut input = BrdfInput {
        base_color: Vec3x16::load(simd, &patch.color),
        metallic: splat(simd, material.metallic),
        perceptual_roughness: splat(simd, material.perceptual_roughness),
        reflectance: Vec3x16::splat(simd, material.reflectance),
    };
    if material.metallic_roughness_map.is_some() {
        input.metallic *= patch.metallic.load(simd);
        input.perceptual_roughness *= patch.roughness.load(simd);
    }
    let brdf = Brdf::new(simd, Vec3x16::load(simd, &patch.normal), Vec3x16::load(simd, &patch.view), input);

    let occlusion = if material.occlusion_map.is_some() { patch.occlusion.load(simd) } else { splat(simd, 1.0) };
    let occlusion = Vec3x16::from_scalar(occlusion);
    let receivers = ReceiverPoints::from_patch(patch);
    let reflected = reflected_light(simd, context, &brdf, receivers, patch.receives_shadows, occlusion);
    context.add_emission(simd, reflected, patch);
}

/// The light that leaves points which have one layer, in a scene with no probes, apart from what they emit. It mirrors
/// those parts of `apply_pbr_lighting` in `bevy_pbr/src/render/pbr_functions.wgsl`.
///
/// `ambient_occlusion` is 1 where all of the ambient light arrives.
#[inline(always)]
pub(super) fn reflected_light<S: Simd>(
    simd: S,
    context: &ShadingContext,
    brdf: &Brdf<S>,
    receivers: ReceiverPoints,
    receives_shadows: bool,
    ambient_occlusion: Vec3x16<S>,
) -> Vec3x16<S> {
    let mut sums = LightSums::new(simd);
    for (slot, light) in context.lights() {
        // A light is dropped as soon as it reaches no lane: by its range, by its direction, and then by its shadow.
        let position = Vec3x16::load(simd, receivers.position);
        let Some(incident) = IncidentLight::new(simd, &light.shape, position, receivers.lanes) else { continue };
        let n_dot_l = brdf.normal.dot(incident.direction);
        let mut strength = incident.attenuation;
        let lanes = receivers.lanes & movemask(n_dot_l.simd_gt(0.0) & strength.simd_gt(0.0));
        if lanes == 0 {
            continue;
        }
        if receives_shadows && light.shadow.is_some() {
            strength *= context.shadows.shadow_factor(simd, slot, &ReceiverPoints { lanes, ..receivers });
            if movemask(strength.simd_gt(0.0)) & lanes == 0 {
                continue;
            }
        }

        let color = Vec3x16::splat(simd, light.color) * strength;
        sums.add(color, brdf.evaluate(&light.shape, &incident, position));
    }

    let ambient = brdf.ambient_reflectance() * ambient_occlusion * Vec3x16::splat(simd, context.scene.ambient);
    brdf.reflect(sums) + ambient
}
