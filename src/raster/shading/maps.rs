//! The second stage: a material's textures.

use crate::{
    raster::{
        scene::{Map, Material, Scene},
        setup::Patch,
    },
    simd::*,
};

pub(super) fn apply(scene: &Scene, patches: &mut [Patch]) {
    for patches in patches.chunk_by_mut(|a, b| a.material == b.material) {
        dispatch!(level(), simd => apply_material(simd, &scene.materials[patches[0].material as usize], patches));
    }
}

#[inline(always)]
fn apply_material<S: Simd>(simd: S, material: &Material, patches: &mut [Patch]) {
    if let Some(Map { texture, channel }) = &material.base_color_map {
        let (texture, channel) = (&**texture, channel % 2);
        for patch in patches.iter_mut() {
            texture.choose_level(patch.footprints[channel], &mut patch.taps);
            texture.locate(simd, &patch.uvs[channel], &mut patch.taps);
        }
        for patch in patches.iter_mut() {
            texture.fetch(simd, &mut patch.taps);
        }
    }
    for patch in patches.iter_mut() {
        base_color(simd, material, patch);
    }
    if material.lit && !(material.has_even_finish() && material.emissive_map.is_none()) {
        for patch in patches {
            detail(simd, material, patch);
        }
    }
}

#[inline(always)]
fn base_color<S: Simd>(simd: S, material: &Material, patch: &mut Patch) {
    let mut color = Vectors::splat(simd, material.base_color.truncate());
    let mut alpha = splat(simd, material.base_color.w);
    if patch.has_colors {
        (color, alpha) = (color * Vectors::load(simd, &patch.color), alpha * patch.alpha.load(simd));
    }
    let is_blended = material.alpha.is_blended();
    if let Some(map) = &material.base_color_map {
        let (texel, texel_alpha) = map.texture.filter(simd, &patch.uvs[map.channel], &patch.taps, is_blended);
        (color, alpha) = (color * texel, alpha * texel_alpha);
    }
    patch.color = color.store();
    if is_blended {
        patch.alpha.0 = alpha.to_array();
    }
}

/// The rarer maps share one copy of the sampling code.
#[inline(never)]
fn sample(map: &Map, patch: &Patch) -> [Lanes<f32>; 3] {
    dispatch!(level(), simd => map.texture.sample(simd, &patch.uvs[map.channel], patch.footprints[map.channel], false).0.store())
}

#[inline(always)]
fn detail<S: Simd>(simd: S, material: &Material, patch: &mut Patch) {
    if let Some(map) = &material.emissive_map {
        patch.emissive = sample(map, patch);
    }
    if let Some(map) = &material.metallic_roughness_map {
        [_, patch.roughness, patch.metallic] = sample(map, patch);
    }
    if let Some(map) = &material.occlusion_map {
        [patch.occlusion, ..] = sample(map, patch);
    }
    if patch.has_tangents {
        patch.unmapped_normal = patch.normal;
    }
    if let Some(map) = material.normal_map.as_ref().filter(|_| patch.has_tangents) {
        let mut local =
            Vectors::load(simd, &sample(map, patch)).scale_add(splat(simd, 2.0), Vectors::uniform(splat(simd, -1.0)));
        if material.two_component_normal_map {
            local.z = (splat(simd, 1.0) - local.x * local.x - local.y * local.y).max(0.0).sqrt();
        }
        if material.flip_normal_map_y {
            local.y = -local.y;
        }
        // As MikkTSpace asks, the frame is not normalised after interpolation.
        let (normal, tangent) = (Vectors::load(simd, &patch.normal), Vectors::load(simd, &patch.tangent));
        let bitangent = normal.cross(tangent) * patch.handedness.load(simd);
        patch.normal = tangent.scale_add(local.x, bitangent.scale_add(local.y, normal * local.z)).store();
    }
}
