//! The second stage: a material's textures.

use crate::{
    raster::{
        scene::{MaterialTexture, RasterMaterial, RasterScene},
        setup::ShadingPatch,
    },
    simd::*,
};

pub(super) fn apply(scene: &RasterScene, patches: &mut [ShadingPatch]) {
    for patches in patches.chunk_by_mut(|a, b| a.material == b.material) {
        dispatch!(detected_level(), simd => apply_material(simd, &scene.materials[patches[0].material as usize], patches));
    }
}

#[inline(always)]
fn apply_material<S: Simd>(simd: S, material: &RasterMaterial, patches: &mut [ShadingPatch]) {
    if let Some(MaterialTexture { texture, uv_channel: channel }) = &material.base_color_map {
        let (texture, channel) = (&**texture, channel % 2);
        for patch in patches.iter_mut() {
            texture.select_mip(patch.footprints[channel], &mut patch.taps);
            texture.compute_addresses(simd, &patch.uvs[channel], &mut patch.taps);
        }
        for patch in patches.iter_mut() {
            texture.fetch(simd, &mut patch.taps);
        }
    }
    for patch in patches.iter_mut() {
        apply_base_color(simd, material, patch);
    }
    if material.lit && !(material.is_uniform_dielectric() && material.emissive_map.is_none()) {
        for patch in patches {
            apply_lighting_maps(simd, material, patch);
        }
    }
}

#[inline(always)]
fn apply_base_color<S: Simd>(simd: S, material: &RasterMaterial, patch: &mut ShadingPatch) {
    let mut color = Vec3x16::splat(simd, material.base_color.truncate());
    let mut alpha = splat(simd, material.base_color.w);
    if patch.has_colors {
        (color, alpha) = (color * Vec3x16::load(simd, &patch.color), alpha * patch.alpha.load(simd));
    }
    let is_blended = material.blend_mode.is_blended();
    if let Some(map) = &material.base_color_map {
        let (texel, texel_alpha) = map.texture.filter(simd, &patch.uvs[map.uv_channel], &patch.taps, is_blended);
        (color, alpha) = (color * texel, alpha * texel_alpha);
    }
    patch.color = color.store();
    if is_blended {
        patch.alpha.0 = alpha.to_array();
    }
}

/// The rarer maps share one copy of the sampling code.
#[inline(never)]
fn sample_map(map: &MaterialTexture, patch: &ShadingPatch) -> [Lanes<f32>; 3] {
    dispatch!(detected_level(), simd => map.texture.sample(simd, &patch.uvs[map.uv_channel], patch.footprints[map.uv_channel], false).0.store())
}

#[inline(always)]
fn apply_lighting_maps<S: Simd>(simd: S, material: &RasterMaterial, patch: &mut ShadingPatch) {
    if let Some(map) = &material.emissive_map {
        patch.emissive = sample_map(map, patch);
    }
    if let Some(map) = &material.metallic_roughness_map {
        [_, patch.roughness, patch.metallic] = sample_map(map, patch);
    }
    if let Some(map) = &material.occlusion_map {
        [patch.occlusion, ..] = sample_map(map, patch);
    }
    if patch.has_tangents {
        patch.vertex_normal = patch.normal;
    }
    if let Some(map) = material.normal_map.as_ref().filter(|_| patch.has_tangents) {
        let mut local = Vec3x16::load(simd, &sample_map(map, patch))
            .scale_add(splat(simd, 2.0), Vec3x16::from_scalar(splat(simd, -1.0)));
        if material.two_component_normal_map {
            local.z = (splat(simd, 1.0) - local.x * local.x - local.y * local.y).max(0.0).sqrt();
        }
        if material.flip_normal_map_y {
            local.y = -local.y;
        }
        // As MikkTSpace asks, the frame is not normalised after interpolation.
        let (normal, tangent) = (Vec3x16::load(simd, &patch.normal), Vec3x16::load(simd, &patch.tangent));
        let bitangent = normal.cross(tangent) * patch.handedness.load(simd);
        patch.normal = tangent.scale_add(local.x, bitangent.scale_add(local.y, normal * local.z)).store();
    }
}
