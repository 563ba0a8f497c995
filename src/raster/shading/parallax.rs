//! Parallax occlusion mapping (Tatarchuk, 2006) and relief mapping (Policarpo, Oliveira and Comba, 2005): texture
//! coordinates follow the eye's ray down to a map of depths.

use super::context::ShadingContext;
use crate::{
    raster::{
        scene::{Parallax, simd_math::*},
        setup::ShadingPatch,
    },
    simd::*,
};

/// Past these, a step is under a float's precision or a frame would never end.
const MAX_LAYERS: f32 = 1024.0;
const MAX_RELIEF_STEPS: u32 = 24;

pub(super) fn apply(context: &ShadingContext, patches: &mut [ShadingPatch]) {
    for patch in patches.iter_mut().filter(|patch| patch.has_tangents) {
        let material = context.material(patch);
        let Some(parallax) = material.parallax.as_ref().filter(|parallax| parallax.max_layers >= 1.0) else { continue };
        for set in (0..2).filter(|&set| material.has_texture_on_channel(set)) {
            dispatch!(detected_level(), simd => offset_uvs(simd, context, parallax, set, patch));
        }
    }
}

/// Where a ray is, by how deep it has gone.
struct ParallaxRay<'a, S: Simd> {
    simd: S,
    parallax: &'a Parallax,
    start: [Floats<S>; 2],
    slope: [Floats<S>; 2],
}

impl<S: Simd> ParallaxRay<'_, S> {
    #[inline(always)]
    fn uv_at(&self, depth: Floats<S>) -> [Lanes<f32>; 2] {
        [
            Lanes(self.slope[0].mul_add(depth, self.start[0]).to_array()),
            Lanes(self.slope[1].mul_add(depth, self.start[1]).to_array()),
        ]
    }

    /// How far the surface is below it.
    #[inline(always)]
    fn height_above_surface(&self, depth: Floats<S>) -> Floats<S> {
        self.parallax.depth_map.sample_base_level(&self.uv_at(depth))[0].load(self.simd) - depth
    }
}

#[inline(always)]
fn offset_uvs<S: Simd>(simd: S, context: &ShadingContext, parallax: &Parallax, set: usize, patch: &mut ShadingPatch) {
    let view = context.scene.camera.towards_eye(simd, context.positions(simd, patch));
    let (normal, tangent) = (Vec3x16::load(simd, &patch.normal), Vec3x16::load(simd, &patch.tangent));
    let (bitangent, steepness) =
        (normal.cross(tangent) * patch.handedness.load(simd), normal.dot(view).abs().max(1e-6).min(1.0));
    let (scale, zero) = (splat(simd, parallax.depth_scale) / steepness, splat(simd, 0.0));
    let start = [patch.uvs[set][0].load(simd), patch.uvs[set][1].load(simd)];
    let ray = ParallaxRay { simd, parallax, start, slope: [-tangent.dot(view) * scale, bitangent.dot(view) * scale] };
    let mut step =
        splat(simd, 1.0) / mix(splat(simd, parallax.max_layers.min(MAX_LAYERS)), splat(simd, 1.0), steepness);

    let (mut depth, mut height) = (zero, ray.height_above_surface(zero));
    loop {
        let is_above = mask_from_bits(simd, patch.lanes) & height.simd_gt(0.0) & depth.simd_le(1.0);
        if !is_above.any_true() {
            break;
        }
        depth += is_above.select(step, zero);
        height = ray.height_above_surface(depth);
    }
    if let Some(steps) = parallax.relief_steps {
        step *= 0.5;
        depth -= step;
        for _ in 0..steps.min(MAX_RELIEF_STEPS) {
            step *= 0.5;
            depth += ray.height_above_surface(depth).simd_gt(0.0).select(step, -step);
        }
    } else {
        let drop = height - ray.height_above_surface(depth - step);
        depth -= drop.simd_eq(0.0).select(zero, step * height / drop);
    }
    patch.uvs[set] = ray.uv_at(depth);
}
