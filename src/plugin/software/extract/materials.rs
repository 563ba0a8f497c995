use bevy::{mesh::UvChannel, prelude::*, reflect::structs::GetField, sprite_render::AlphaMode2d};

use super::{texture::images::TextureExtractor, unsupported::UnsupportedFeatures};
use crate::{
    plugin::materials::raster_state::drawn_faces_for,
    raster::{BlendMode, Clearcoat, MaterialTexture, Parallax, RasterMaterial, Transmission},
};

const UNSUPPORTED_TEXTURE_FIELDS: [&str; 8] = [
    "clearcoat_texture",
    "clearcoat_roughness_texture",
    "clearcoat_normal_texture",
    "diffuse_transmission_texture",
    "specular_transmission_texture",
    "thickness_texture",
    "specular_texture",
    "specular_tint_texture",
];

/// Those that are drawn.
pub fn material_images(material: &StandardMaterial) -> impl Iterator<Item = AssetId<Image>> {
    let maps = [
        &material.base_color_texture,
        &material.emissive_texture,
        &material.metallic_roughness_texture,
        &material.normal_map_texture,
        &material.occlusion_texture,
        &material.depth_map,
    ];
    maps.into_iter().flatten().map(Handle::id)
}

/// `None` until all of its textures have loaded, as in Bevy.
pub fn extract_standard_material(
    source: &StandardMaterial,
    images: &mut TextureExtractor,
    unsupported: &mut UnsupportedFeatures,
) -> Option<RasterMaterial> {
    if source.anisotropy_strength > 0.0 {
        unsupported.warn("StandardMaterial's anisotropy", "it is left out");
    }
    // Which of these there are depends on Bevy's features.
    for name in UNSUPPORTED_TEXTURE_FIELDS {
        if source.get_field::<Option<Handle<Image>>>(name).is_some_and(Option::is_some) {
            unsupported.warn(&format!("StandardMaterial's {name}"), "the value is used without it");
        }
    }
    let parallax = match &source.depth_map {
        Some(image) => Some(Parallax {
            depth_map: images.texture(image.id())?,
            depth_scale: source.parallax_depth_scale,
            max_layers: source.max_parallax_layer_count,
            relief_steps: match source.parallax_mapping_method {
                ParallaxMappingMethod::Occlusion => None,
                ParallaxMappingMethod::Relief { max_steps } => Some(max_steps),
            },
        }),
        None => None,
    };
    let lost = (1.0 - source.attenuation_color.to_linear().to_vec3()).max(Vec3::ZERO);
    let transmission =
        (source.diffuse_transmission > 0.0 || source.specular_transmission > 0.0).then(|| Transmission {
            diffuse: source.diffuse_transmission,
            specular: source.specular_transmission,
            thickness: source.thickness,
            ior: source.ior,
            absorption: lost.powf(std::f32::consts::E) / source.attenuation_distance.max(1e-20),
            receives_shadows: false,
            pass: 0,
        });
    let normal_format =
        source.normal_map_texture.as_ref().and_then(|image| Some(images.assets.get(image)?.texture_descriptor.format));
    let mut map = |image: &Option<Handle<Image>>, channel: &UvChannel| match image {
        Some(image) => Some(Some(MaterialTexture {
            texture: images.texture(image.id())?,
            uv_channel: usize::from(*channel == UvChannel::Uv1),
        })),
        None => Some(None),
    };
    Some(RasterMaterial {
        base_color: source.base_color.to_linear().to_vec4(),
        base_color_map: map(&source.base_color_texture, &source.base_color_channel)?,
        emissive: source.emissive.to_vec3().extend(source.emissive_exposure_weight),
        emissive_map: map(&source.emissive_texture, &source.emissive_channel)?,
        metallic: source.metallic,
        perceptual_roughness: source.perceptual_roughness,
        metallic_roughness_map: map(&source.metallic_roughness_texture, &source.metallic_roughness_channel)?,
        reflectance: source.specular_tint.to_linear().to_vec3() * source.reflectance,
        normal_map: map(&source.normal_map_texture, &source.normal_map_channel)?,
        flip_normal_map_y: source.flip_normal_map_y,
        two_component_normal_map: matches!(normal_format, Some(format) if format.components() == 2),
        occlusion_map: map(&source.occlusion_texture, &source.occlusion_channel)?,
        parallax,
        clearcoat: (source.clearcoat > 0.0).then_some(Clearcoat {
            strength: source.clearcoat,
            perceptual_roughness: source.clearcoat_perceptual_roughness,
        }),
        transmission,
        lightmap: None,
        dither_mask: u16::MAX,
        uv_transform: source.uv_transform,
        blend_mode: convert_alpha_mode(source.alpha_mode),
        drawn_faces: drawn_faces_for(source.cull_mode),
        double_sided: source.double_sided,
        depth_bias: source.depth_bias,
        ignores_depth: false,
        #[cfg(feature = "shaders")]
        custom: None,
        lit: !source.unlit,
        fog_enabled: source.fog_enabled,
        tonemapped: true,
    })
}

/// What a mesh is drawn with if its material's shaders cannot run. It shows with no light too, and glass stays clear.
pub fn fallback_material(mode: AlphaMode) -> RasterMaterial {
    let alpha = convert_alpha_mode(mode);
    RasterMaterial {
        drawn_faces: [true, false],
        ..RasterMaterial::unlit(Vec3::splat(0.2).extend(if alpha.is_blended() { 0.3 } else { 1.0 }), alpha)
    }
}

pub fn convert_alpha_mode(mode: AlphaMode) -> BlendMode {
    match mode {
        AlphaMode::Opaque => BlendMode::Opaque,
        AlphaMode::Mask(cutoff) => BlendMode::Mask(cutoff),
        AlphaMode::AlphaToCoverage => BlendMode::Mask(0.5),
        AlphaMode::Blend => BlendMode::Blend,
        AlphaMode::Premultiplied => BlendMode::Premultiplied,
        AlphaMode::Add => BlendMode::Add,
        AlphaMode::Multiply => BlendMode::Multiply,
    }
}

pub fn convert_alpha_mode_2d(mode: AlphaMode2d) -> BlendMode {
    match mode {
        AlphaMode2d::Opaque => BlendMode::Opaque,
        AlphaMode2d::Mask(cutoff) => BlendMode::Mask(cutoff),
        AlphaMode2d::Blend => BlendMode::Blend,
    }
}

pub fn extract_color_material(source: &ColorMaterial, images: &mut TextureExtractor) -> Option<RasterMaterial> {
    let base_color_map = match &source.texture {
        Some(image) => Some(MaterialTexture { texture: images.texture(image.id())?, uv_channel: 0 }),
        None => None,
    };
    let plain = RasterMaterial::unlit(source.color.to_linear().to_vec4(), convert_alpha_mode_2d(source.alpha_mode));
    Some(RasterMaterial { base_color_map, uv_transform: source.uv_transform, ..plain })
}
