//! Samples a standard material's textures into its patches, as `pbr_input_from_standard_material` in
//! `bevy_pbr/src/render/pbr_fragment.wgsl` does.

use crate::{
    raster::{
        scene::{MaterialTexture, RasterMaterial, RasterScene},
        setup::{ShadingPatch, Vec3Lanes},
    },
    simd::*,
};

/// Gives each patch its base colour, and the texels of the maps that lighting reads.
pub(super) fn apply(scene: &RasterScene, patches: &mut [ShadingPatch]) {
    // Neighbouring patches mostly share a material, so each run of them is taken together.
    for patches in patches.chunk_by_mut(|a, b| a.material == b.material) {
        let material = &scene.materials[patches[0].material as usize];
        dispatch!(detected_level(), simd => apply_material(simd, material, patches));
    }
}

#[inline(always)]
fn apply_material<S: Simd>(simd: S, material: &RasterMaterial, patches: &mut [ShadingPatch]) {
    // Each step of sampling runs over all the patches, so that the loads of one overlap with those of the next.
    if let Some(map) = &material.base_color_map {
        let texture = &*map.texture;
        // The modulo only spares bounds checks.
        let set = map.uv_channel % 2;
        for patch in patches.iter_mut() {
            texture.select_mip(patch.footprints[set], &mut patch.taps);
            texture.compute_addresses(simd, &patch.uvs[set], &mut patch.taps);
        }
        for patch in patches.iter_mut() {
            texture.fetch(simd, &mut patch.taps);
        }
    }
    for patch in patches.iter_mut() {
        apply_base_color(simd, material, patch);
    }

    let has_no_other_maps = material.is_uniform_dielectric() && material.emissive_map.is_none();
    if material.lit && !has_no_other_maps {
        for patch in patches {
            apply_lighting_maps(simd, material, patch);
        }
    }
}

/// Multiplies the material's colour, the vertex colour and the texels that have been fetched.
#[inline(always)]
fn apply_base_color<S: Simd>(simd: S, material: &RasterMaterial, patch: &mut ShadingPatch) {
    let mut color = Vec3x16::splat(simd, material.base_color.truncate());
    let mut alpha = splat(simd, material.base_color.w);
    if patch.has_colors {
        color = color * Vec3x16::load(simd, &patch.color);
        alpha *= patch.alpha.load(simd);
    }

    // Only blending reads alpha from here on. A masked surface has had its alpha test.
    let is_blended = material.blend_mode.is_blended();
    if let Some(map) = &material.base_color_map {
        let (texel, texel_alpha) = map.texture.filter(simd, &patch.uvs[map.uv_channel], &patch.taps, is_blended);
        color = color * texel;
        alpha *= texel_alpha;
    }
    patch.color = color.store();
    if is_blended {
        patch.alpha.0 = alpha.to_array();
    }
}

/// Samples a map's colour. The rarer maps share this one copy of the sampling code.
#[inline(never)]
fn sample_map(map: &MaterialTexture, patch: &ShadingPatch) -> Vec3Lanes {
    dispatch!(detected_level(), simd => {
        let (color, _) = map.texture.sample(simd, &patch.uvs[map.uv_channel], patch.footprints[map.uv_channel], false);
        color.store()
    })
}

/// Samples each map that the material has, apart from the base colour's.
#[inline(always)]
fn apply_lighting_maps<S: Simd>(simd: S, material: &RasterMaterial, patch: &mut ShadingPatch) {
    if let Some(map) = &material.emissive_map {
        patch.emissive = sample_map(map, patch);
    }
    // As in glTF, occlusion is in red, roughness in green, and metalness in blue.
    if let Some(map) = &material.metallic_roughness_map {
        [_, patch.roughness, patch.metallic] = sample_map(map, patch);
    }
    if let Some(map) = &material.occlusion_map {
        [patch.occlusion, ..] = sample_map(map, patch);
    }
    if patch.has_tangents {
        // Shadows and a clear coat need the normal as it was before the map.
        patch.vertex_normal = patch.normal;
        if let Some(map) = &material.normal_map {
            apply_normal_map(simd, material, map, patch);
        }
    }
}

/// Mirrors `apply_normal_mapping` in `bevy_pbr/src/render/pbr_functions.wgsl`. The normal is left at any length.
#[inline(always)]
fn apply_normal_map<S: Simd>(simd: S, material: &RasterMaterial, map: &MaterialTexture, patch: &mut ShadingPatch) {
    let texel = Vec3x16::load(simd, &sample_map(map, patch));
    // A texel runs from 0 to 1, and a normal in tangent space from -1 to 1.
    let mut local = texel.scale_add(splat(simd, 2.0), Vec3x16::from_scalar(splat(simd, -1.0)));
    if material.two_component_normal_map {
        local.z = (splat(simd, 1.0) - local.x * local.x - local.y * local.y).max(0.0).sqrt();
    }
    if material.flip_normal_map_y {
        local.y = -local.y;
    }

    // As MikkTSpace asks, the frame is not normalised after interpolation.
    let normal = Vec3x16::load(simd, &patch.normal);
    let tangent = Vec3x16::load(simd, &patch.tangent);
    let bitangent = normal.cross(tangent) * patch.handedness.load(simd);
    patch.normal = tangent.scale_add(local.x, bitangent.scale_add(local.y, normal * local.z)).store();
}
