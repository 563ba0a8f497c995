//! Turns Bevy's `StandardMaterial` and `ColorMaterial` into the renderer's materials.

use bevy::{mesh::UvChannel, prelude::*, reflect::structs::GetField, sprite_render::AlphaMode2d};

use super::{texture::images::TextureExtractor, unsupported::UnsupportedFeatures};
use crate::{
    bevy_compat::extract::materials::{DEFAULT_ALPHA_CUTOFF, UNSUPPORTED_TEXTURE_FIELDS},
    plugin::materials::raster_state::drawn_faces_for,
    raster::{BlendMode, Clearcoat, MaterialTexture, Parallax, RasterMaterial, Transmission},
};

/// A `dither_mask` that keeps every pixel of a 4x4 block.
pub const NO_DITHER: u16 = u16::MAX;

/// The fallback material's grey, in linear light.
const FALLBACK_GRAY: f32 = 0.2;
/// The fallback material's alpha, where it stands in for a blended material.
const FALLBACK_ALPHA: f32 = 0.3;
/// The least attenuation distance that is divided by.
const MIN_ATTENUATION_DISTANCE: f32 = 1e-20;

/// The images of a material that are drawn.
pub fn material_images(material: &StandardMaterial) -> impl Iterator<Item = AssetId<Image>> {
    let textures = [
        &material.base_color_texture,
        &material.emissive_texture,
        &material.metallic_roughness_texture,
        &material.normal_map_texture,
        &material.occlusion_texture,
        &material.depth_map,
    ];
    textures.into_iter().flatten().map(Handle::id)
}

/// Converts a material, and warns of the parts that are not drawn. Returns `None` until all of its textures have
/// loaded, as in Bevy.
pub fn extract_standard_material(
    source: &StandardMaterial,
    images: &mut TextureExtractor,
    unsupported: &mut UnsupportedFeatures,
) -> Option<RasterMaterial> {
    warn_of_unsupported_fields(source, unsupported);

    let parallax = match &source.depth_map {
        Some(depth_map) => Some(extract_parallax(source, depth_map, images)?),
        None => None,
    };
    let clearcoat = (source.clearcoat > 0.0).then_some(Clearcoat {
        strength: source.clearcoat,
        perceptual_roughness: source.clearcoat_perceptual_roughness,
    });
    // A normal map of two channels has no `z`, which shading must then work out from the other two.
    let normal_image = source.normal_map_texture.as_ref().and_then(|handle| images.assets.get(handle));
    let two_component_normal_map = normal_image.is_some_and(|image| image.texture_descriptor.format.components() == 2);

    let mut texture = |image, channel| extract_optional_texture(image, channel, images);
    Some(RasterMaterial {
        base_color: source.base_color.to_linear().to_vec4(),
        base_color_map: texture(&source.base_color_texture, &source.base_color_channel)?,
        emissive: source.emissive.to_vec3().extend(source.emissive_exposure_weight),
        emissive_map: texture(&source.emissive_texture, &source.emissive_channel)?,
        metallic: source.metallic,
        perceptual_roughness: source.perceptual_roughness,
        metallic_roughness_map: texture(&source.metallic_roughness_texture, &source.metallic_roughness_channel)?,
        reflectance: source.specular_tint.to_linear().to_vec3() * source.reflectance,
        normal_map: texture(&source.normal_map_texture, &source.normal_map_channel)?,
        flip_normal_map_y: source.flip_normal_map_y,
        two_component_normal_map,
        occlusion_map: texture(&source.occlusion_texture, &source.occlusion_channel)?,
        parallax,
        clearcoat,
        transmission: extract_transmission(source),
        // An instance that has a lightmap or a crossfade gets a copy of the material, with these two set.
        lightmap: None,
        dither_mask: NO_DITHER,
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

fn warn_of_unsupported_fields(source: &StandardMaterial, unsupported: &mut UnsupportedFeatures) {
    if source.anisotropy_strength > 0.0 {
        unsupported.warn("StandardMaterial's anisotropy", "it is left out");
    }

    // Which of these fields exist depends on Bevy's features.
    for name in UNSUPPORTED_TEXTURE_FIELDS {
        if source.get_field::<Option<Handle<Image>>>(name).is_some_and(Option::is_some) {
            unsupported.warn(&format!("StandardMaterial's {name}"), "the value is used without it");
        }
    }
}

/// Returns `None` while the image is loading, and `Some(None)` if the material has no such texture.
fn extract_optional_texture(
    image: &Option<Handle<Image>>,
    channel: &UvChannel,
    images: &mut TextureExtractor,
) -> Option<Option<MaterialTexture>> {
    let Some(image) = image else { return Some(None) };
    let texture = images.texture(image.id())?;
    Some(Some(MaterialTexture { texture, uv_channel: usize::from(*channel == UvChannel::Uv1) }))
}

/// Returns `None` until the depth map has loaded.
fn extract_parallax(
    source: &StandardMaterial,
    depth_map: &Handle<Image>,
    images: &mut TextureExtractor,
) -> Option<Parallax> {
    Some(Parallax {
        depth_map: images.texture(depth_map.id())?,
        depth_scale: source.parallax_depth_scale,
        max_layers: source.max_parallax_layer_count,
        relief_steps: match source.parallax_mapping_method {
            ParallaxMappingMethod::Occlusion => None,
            ParallaxMappingMethod::Relief { max_steps } => Some(max_steps),
        },
    })
}

/// Returns `None` for a material that lets no light through. The absorption mirrors `apply_pbr_lighting` in
/// `bevy_pbr/src/render/pbr_functions.wgsl`.
fn extract_transmission(source: &StandardMaterial) -> Option<Transmission> {
    let transmits = source.diffuse_transmission > 0.0 || source.specular_transmission > 0.0;
    if !transmits {
        return None;
    }

    // The attenuation colour is what gets through, so the rest is what is absorbed.
    let absorbed = (1.0 - source.attenuation_color.to_linear().to_vec3()).max(Vec3::ZERO);
    Some(Transmission {
        diffuse: source.diffuse_transmission,
        specular: source.specular_transmission,
        thickness: source.thickness,
        ior: source.ior,
        absorption: absorbed.powf(std::f32::consts::E) / source.attenuation_distance.max(MIN_ATTENUATION_DISTANCE),
        // These two are set for each instance.
        receives_shadows: false,
        pass: 0,
    })
}

/// What a mesh is drawn with if its material's shaders cannot run. It is unlit, so that it shows in the dark too, and
/// glass stays clear.
pub fn fallback_material(mode: AlphaMode) -> RasterMaterial {
    let blend_mode = convert_alpha_mode(mode);
    let alpha = if blend_mode.is_blended() { FALLBACK_ALPHA } else { 1.0 };
    let color = Vec3::splat(FALLBACK_GRAY).extend(alpha);
    // Only front faces are drawn.
    RasterMaterial { drawn_faces: [true, false], ..RasterMaterial::unlit(color, blend_mode) }
}

/// The renderer's form of a 3D alpha mode. Alpha to coverage becomes a mask.
pub fn convert_alpha_mode(mode: AlphaMode) -> BlendMode {
    match mode {
        AlphaMode::Opaque => BlendMode::Opaque,
        AlphaMode::Mask(cutoff) => BlendMode::Mask(cutoff),
        AlphaMode::AlphaToCoverage => BlendMode::Mask(DEFAULT_ALPHA_CUTOFF),
        AlphaMode::Blend => BlendMode::Blend,
        AlphaMode::Premultiplied => BlendMode::Premultiplied,
        AlphaMode::Add => BlendMode::Add,
        AlphaMode::Multiply => BlendMode::Multiply,
    }
}

/// Converts a 2D mesh's material. Returns `None` until its texture has loaded.
pub fn extract_color_material(source: &ColorMaterial, images: &mut TextureExtractor) -> Option<RasterMaterial> {
    let base_color_map = extract_optional_texture(&source.texture, &UvChannel::Uv0, images)?;
    let blend_mode = match source.alpha_mode {
        AlphaMode2d::Opaque => BlendMode::Opaque,
        AlphaMode2d::Mask(cutoff) => BlendMode::Mask(cutoff),
        AlphaMode2d::Blend => BlendMode::Blend,
    };
    let untextured = RasterMaterial::unlit(source.color.to_linear().to_vec4(), blend_mode);
    Some(RasterMaterial { base_color_map, uv_transform: source.uv_transform, ..untextured })
}
