//! Reads the `StandardMaterial` under an `ExtendedMaterial` back from its bindings, since the asset's type is not known
//! here. It casts the material's shadow, and it is drawn if the shaders cannot run.

use bevy::{math::Affine2, pbr::StandardMaterialFlags, prelude::*};

use crate::{
    bevy_compat::shaders::{bindings::StandardMap, layouts::StandardMaterialLayout},
    plugin::software::{
        custom_materials::{CustomMaterial, DrawState},
        device::BoundResource,
        extract::{materials::convert_alpha_mode, texture::images::TextureExtractor},
    },
    raster::{Clearcoat, MaterialTexture, RasterMaterial},
};

/// Decodes the material whose uniform is `words`. Returns `None` until its images have loaded.
pub fn decode_standard_material(
    custom: &CustomMaterial,
    words: &[u32],
    state: Option<&DrawState>,
    images: &mut TextureExtractor,
) -> Option<RasterMaterial> {
    let uniform = StandardMaterialLayout::from_words(words)?;
    let flags = StandardMaterialFlags::from_bits_retain(uniform.flags);
    // The transform is a `mat3x3` with padded columns, whose last row is always 0, 0, 1.
    let [x_axis, y_axis, translation] = uniform.uv_transform.map(|[x, y, ..]| vec2(x, y));
    let clearcoat = (uniform.clearcoat > 0.0).then_some(Clearcoat {
        strength: uniform.clearcoat,
        perceptual_roughness: uniform.clearcoat_perceptual_roughness,
    });

    // The outer option is `None` while the image loads, and the inner one if the material has no such map.
    let mut texture_of = |map: StandardMap| {
        let Some(&BoundResource::Image(Some(image))) = custom.resource_at(map.binding) else { return Some(None) };
        // A map's UV channel is not in the uniform. Bevy passes it as a shader def.
        let uses_second_uv = state.is_some_and(|state| state.has_shader_def(map.second_uv_def));
        Some(Some(MaterialTexture { texture: images.texture(image)?, uv_channel: uses_second_uv.into() }))
    };

    Some(RasterMaterial {
        base_color_map: texture_of(StandardMap::BASE_COLOR)?,
        emissive: uniform.emissive.into(),
        emissive_map: texture_of(StandardMap::EMISSIVE)?,
        metallic: uniform.metallic,
        perceptual_roughness: uniform.perceptual_roughness,
        metallic_roughness_map: texture_of(StandardMap::METALLIC_ROUGHNESS)?,
        reflectance: uniform.reflectance.into(),
        occlusion_map: texture_of(StandardMap::OCCLUSION)?,
        normal_map: texture_of(StandardMap::NORMAL)?,
        flip_normal_map_y: flags.contains(StandardMaterialFlags::FLIP_NORMAL_MAP_Y),
        two_component_normal_map: flags.contains(StandardMaterialFlags::TWO_COMPONENT_NORMAL_MAP),
        clearcoat,
        uv_transform: Affine2::from_cols(x_axis, y_axis, translation),
        double_sided: flags.contains(StandardMaterialFlags::DOUBLE_SIDED),
        lit: !flags.contains(StandardMaterialFlags::UNLIT),
        fog_enabled: flags.contains(StandardMaterialFlags::FOG_ENABLED),
        tonemapped: true,
        ..RasterMaterial::unlit(uniform.base_color.into(), convert_alpha_mode(custom.properties.alpha_mode))
    })
}
