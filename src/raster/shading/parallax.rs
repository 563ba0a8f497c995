//! Parallax occlusion mapping (Tatarchuk, 2006) and relief mapping (Policarpo, Oliveira and Comba, 2005): texture
//! coordinates follow the eye's ray down to a map of depths. It mirrors `parallaxed_uv` in
//! `bevy_pbr/src/render/parallax_mapping.wgsl`.
//!
//! Depth runs from 0 at the mesh's surface to 1 at the bottom of the map.

use super::context::ShadingContext;
use crate::{
    bevy_compat::shading::MIN_PARALLAX_LAYERS,
    raster::{
        scene::{Parallax, simd_math::*},
        setup::ShadingPatch,
    },
    simd::*,
};

/// With no limit on the layers, a frame might never end.
const MAX_LAYERS: f32 = 1024.0;
/// After this many halvings, a step is under a float's precision.
const MAX_RELIEF_STEPS: u32 = 24;

/// Moves the texture coordinates of the patches whose materials have a depth map.
pub(super) fn apply(context: &ShadingContext, patches: &mut [ShadingPatch]) {
    for patch in patches.iter_mut().filter(|patch| patch.has_tangents) {
        let material = context.material(patch);
        if let Some(parallax) = &material.parallax
            && parallax.max_layers >= MIN_PARALLAX_LAYERS
        {
            for set in (0..2).filter(|&set| material.has_texture_on_channel(set)) {
                dispatch!(detected_level(), simd => offset_uvs(simd, context, parallax, set, patch));
            }
        }
    }
}

/// The eye's ray through each of 16 pixels, in texture space.
struct ParallaxRay<'a, S: Simd> {
    simd: S,
    parallax: &'a Parallax,
    /// `u` and `v` where it enters the mesh.
    start: [Floats<S>; 2],
    /// What they gain for a unit of depth.
    slope: [Floats<S>; 2],
}

impl<S: Simd> ParallaxRay<'_, S> {
    #[inline(always)]
    fn uv_at(&self, depth: Floats<S>) -> [Lanes<f32>; 2] {
        let u = self.slope[0].mul_add(depth, self.start[0]);
        let v = self.slope[1].mul_add(depth, self.start[1]);
        [Lanes(u.to_array()), Lanes(v.to_array())]
    }

    /// How far the ray is above the map's surface when it has gone this deep. It is negative below.
    #[inline(always)]
    fn height_above_surface(&self, depth: Floats<S>) -> Floats<S> {
        let [surface_depth, ..] = self.parallax.depth_map.sample_base_level(&self.uv_at(depth));
        surface_depth.load(self.simd) - depth
    }
}

/// Moves one set of a patch's texture coordinates to where the eye's rays meet the map.
#[inline(always)]
fn offset_uvs<S: Simd>(simd: S, context: &ShadingContext, parallax: &Parallax, set: usize, patch: &mut ShadingPatch) {
    let zero = splat(simd, 0.0);
    let one = splat(simd, 1.0);

    // Take the view into tangent space.
    let view = context.scene.camera.towards_eye(simd, context.positions(simd, patch));
    let normal = Vec3x16::load(simd, &patch.normal);
    let tangent = Vec3x16::load(simd, &patch.tangent);
    let bitangent = normal.cross(tangent) * patch.handedness.load(simd);
    let steepness = normal.dot(view).abs().max(1e-6).min(1.0);
    // The flatter the view, the farther the ray goes sideways for each unit of depth.
    let scale = splat(simd, parallax.depth_scale) / steepness;
    let ray = ParallaxRay {
        simd,
        parallax,
        start: [patch.uvs[set][0].load(simd), patch.uvs[set][1].load(simd)],
        // The ray runs against the view, and `v` runs against the bitangent.
        slope: [-tangent.dot(view) * scale, bitangent.dot(view) * scale],
    };

    // Step down a layer at a time until every ray is under the surface. A shallower ray gets more layers.
    let layer_count = mix(splat(simd, parallax.max_layers.min(MAX_LAYERS)), one, steepness);
    let mut step = one / layer_count;
    let mut depth = zero;
    let mut height = ray.height_above_surface(zero);
    loop {
        // Lanes outside the patch may hold anything, so they must not keep the loop going.
        let is_above = mask_from_bits(simd, patch.lanes) & height.simd_gt(0.0) & depth.simd_le(1.0);
        if !is_above.any_true() {
            break;
        }
        depth += is_above.select(step, zero);
        height = ray.height_above_surface(depth);
    }

    if let Some(relief_steps) = parallax.relief_steps {
        // Relief mapping bisects the last step.
        step *= 0.5;
        depth -= step;
        for _ in 0..relief_steps.min(MAX_RELIEF_STEPS) {
            step *= 0.5;
            depth += ray.height_above_surface(depth).simd_gt(0.0).select(step, -step);
        }
    } else {
        // Occlusion mapping takes the surface to be straight over the last step.
        let height_change = height - ray.height_above_surface(depth - step);
        depth -= height_change.simd_eq(0.0).select(zero, step * height / height_change);
    }
    patch.uvs[set] = ray.uv_at(depth);
}
