//! The `StandardMaterial` under an extension, read back from its bindings. It casts the shadow, and it is drawn if
//! the shaders cannot run.

use bevy::{math::Affine2, prelude::*};

use crate::{
    plugin::software::{
        custom_materials::{CustomMaterial, DrawState},
        device::BoundResource,
        extract::{materials::convert_alpha_mode, texture::images::TextureExtractor},
    },
    raster::{Clearcoat, MaterialTexture, RasterMaterial},
};

/// Of the flags.
const DOUBLE_SIDED_FLAG: u32 = 1 << 4;
const UNLIT_FLAG: u32 = 1 << 5;
const TWO_COMPONENT_NORMAL_MAP_FLAG: u32 = 1 << 6;
const FLIP_NORMAL_MAP_Y_FLAG: u32 = 1 << 7;
const FOG_ENABLED_FLAG: u32 = 1 << 8;

/// `words` are laid out as `bevy_pbr::pbr_types::StandardMaterial`. `None` until its images have loaded.
pub fn decode_standard_material(
    custom: &CustomMaterial,
    words: &[u32],
    state: Option<&DrawState>,
    images: &mut TextureExtractor,
) -> Option<RasterMaterial> {
    let (floats, flags): (&[f32], _) = (bytemuck::cast_slice(words.get(..42)?), words[40]);
    let vector = |first: usize| Vec4::from_slice(&floats[first..]);
    let mut map = |binding: u32, name: &str| match custom.resource_at(binding) {
        Some(&BoundResource::Image(Some(image))) => {
            let channel =
                state.is_some_and(|state| state.has_shader_def(&format!("STANDARD_MATERIAL_{name}_UV_B"))).into();
            Some(Some(MaterialTexture { texture: images.texture(image)?, uv_channel: channel }))
        }
        _ => Some(None),
    };
    Some(RasterMaterial {
        base_color_map: map(1, "BASE_COLOR")?,
        emissive: vector(4),
        emissive_map: map(3, "EMISSIVE")?,
        metallic: floats[28],
        perceptual_roughness: floats[27],
        metallic_roughness_map: map(5, "METALLIC_ROUGHNESS")?,
        reflectance: vector(24).truncate(),
        occlusion_map: map(7, "OCCLUSION")?,
        normal_map: map(9, "NORMAL_MAP")?,
        flip_normal_map_y: flags & FLIP_NORMAL_MAP_Y_FLAG != 0,
        two_component_normal_map: flags & TWO_COMPONENT_NORMAL_MAP_FLAG != 0,
        clearcoat: (floats[34] > 0.0).then(|| Clearcoat { strength: floats[34], perceptual_roughness: floats[35] }),
        uv_transform: Affine2::from_cols(vector(12).xy(), vector(16).xy(), vector(20).xy()),
        double_sided: flags & DOUBLE_SIDED_FLAG != 0,
        lit: flags & UNLIT_FLAG == 0,
        fog_enabled: flags & FOG_ENABLED_FLAG != 0,
        tonemapped: true,
        ..RasterMaterial::unlit(vector(0), convert_alpha_mode(custom.properties.alpha_mode))
    })
}
