use bevy::{
    mesh::UvChannel,
    prelude::*,
    render::render_resource::{Face, TextureFormat},
};

use super::{images::Images, unsupported::Unsupported};
use crate::raster::{Alpha, Map, Material};

/// Those that are drawn.
pub fn images_of(material: &StandardMaterial) -> impl Iterator<Item = AssetId<Image>> {
    let maps = [
        &material.base_color_texture,
        &material.emissive_texture,
        &material.metallic_roughness_texture,
        &material.normal_map_texture,
        &material.occlusion_texture,
    ];
    maps.into_iter().flatten().map(Handle::id)
}

/// `None` until all of its textures have loaded, as in Bevy.
pub fn material_of(source: &StandardMaterial, images: &mut Images, unsupported: &mut Unsupported) -> Option<Material> {
    let ignored = [
        (source.specular_transmission > 0.0, "StandardMaterial's specular transmission", "the surface is blended"),
        (source.diffuse_transmission > 0.0, "StandardMaterial's diffuse transmission", "it is left out"),
        (source.clearcoat > 0.0, "StandardMaterial's clearcoat", "it is left out"),
        (source.anisotropy_strength > 0.0, "StandardMaterial's anisotropy", "it is left out"),
        (source.depth_map.is_some(), "StandardMaterial's parallax mapping", "it is left out"),
    ];
    for (_, feature, stand_in) in ignored.into_iter().filter(|ignored| ignored.0) {
        unsupported.warn(feature, stand_in);
    }

    let normal_format =
        source.normal_map_texture.as_ref().and_then(|image| Some(images.assets.get(image)?.texture_descriptor.format));
    let mut map = |image: &Option<Handle<Image>>, channel: &UvChannel| match image {
        Some(image) => Some(Some(Map {
            texture: images.texture(image.id(), true)?,
            channel: usize::from(*channel == UvChannel::Uv1),
        })),
        None => Some(None),
    };
    let mut base_color = source.base_color.to_linear().to_vec4();
    base_color.w *= 1.0 - 0.8 * source.specular_transmission.clamp(0.0, 1.0);
    Some(Material {
        base_color,
        base_color_map: map(&source.base_color_texture, &source.base_color_channel)?,
        emissive: source.emissive.to_vec3().extend(source.emissive_exposure_weight),
        emissive_map: map(&source.emissive_texture, &source.emissive_channel)?,
        metallic: source.metallic,
        perceptual_roughness: source.perceptual_roughness,
        metallic_roughness_map: map(&source.metallic_roughness_texture, &source.metallic_roughness_channel)?,
        reflectance: source.specular_tint.to_linear().to_vec3() * source.reflectance,
        normal_map: map(&source.normal_map_texture, &source.normal_map_channel)?,
        flip_normal_map_y: source.flip_normal_map_y,
        two_component_normal_map: matches!(normal_format, Some(TextureFormat::Rg8Unorm | TextureFormat::Rg16Unorm)),
        occlusion_map: map(&source.occlusion_texture, &source.occlusion_channel)?,
        uv_transform: source.uv_transform,
        alpha: match source.alpha_mode {
            AlphaMode::Opaque if source.specular_transmission > 0.0 => Alpha::Blend,
            AlphaMode::Opaque => Alpha::Opaque,
            AlphaMode::Mask(cutoff) => Alpha::Mask(cutoff),
            AlphaMode::AlphaToCoverage => Alpha::Mask(0.5),
            AlphaMode::Blend => Alpha::Blend,
            AlphaMode::Premultiplied => Alpha::Premultiplied,
            AlphaMode::Add => Alpha::Add,
            AlphaMode::Multiply => Alpha::Multiply,
        },
        sides: [source.cull_mode != Some(Face::Front), source.cull_mode != Some(Face::Back)],
        double_sided: source.double_sided,
        depth_bias: source.depth_bias,
        lit: !source.unlit,
        fogged: source.fog_enabled,
        tonemapped: true,
    })
}

/// What a mesh with a custom material is drawn with.
pub fn stand_in() -> Material {
    Material {
        lit: true,
        fogged: true,
        tonemapped: true,
        sides: [true, false],
        ..Material::flat(Vec4::new(0.5, 0.5, 0.5, 1.0), Alpha::Opaque)
    }
}
