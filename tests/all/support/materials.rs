//! Colours, textures and materials that the tests share.

use bevy::{
    image::{ImageAddressMode, ImageSampler, ImageSamplerDescriptor},
    math::Affine2,
    pbr::{ExtendedMaterial, MaterialExtension},
    prelude::*,
    render::render_resource::{AsBindGroup, Extent3d, TextureDimension, TextureFormat},
};

pub const RED: Color = Color::srgb(1.0, 0.0, 0.0);

pub const GREEN: Color = Color::srgb(0.0, 1.0, 0.0);

pub const BLUE: Color = Color::srgb(0.0, 0.0, 1.0);

pub fn flat(color: Color, alpha_mode: AlphaMode) -> StandardMaterial {
    StandardMaterial { base_color: color, alpha_mode, unlit: true, cull_mode: None, ..default() }
}

/// A white image of 16 by 16 texels that repeats.
pub fn atlas(is_filtered: bool, is_hole: impl Fn(UVec2) -> bool) -> Image {
    let texels = (0..256).flat_map(|at| [255, 255, 255, if is_hole(UVec2::new(at % 16, at / 16)) { 0 } else { 255 }]);
    let size = Extent3d { width: 16, height: 16, depth_or_array_layers: 1 };
    let mut image = Image::new(size, TextureDimension::D2, texels.collect(), TextureFormat::Rgba8UnormSrgb, default());
    let mut sampler = if is_filtered { ImageSamplerDescriptor::linear() } else { ImageSamplerDescriptor::nearest() };
    sampler.set_address_mode(ImageAddressMode::Repeat);
    image.sampler = ImageSampler::Descriptor(sampler);
    image
}

/// It samples the left half of the image, a texel away from its edges.
pub fn of_left_half(image: &Handle<Image>, mode: AlphaMode) -> StandardMaterial {
    let uv_transform = Affine2::from_scale_angle_translation(vec2(6.0, 14.0) / 16.0, 0.0, Vec2::splat(1.0 / 16.0));
    StandardMaterial { base_color_texture: Some(image.clone()), uv_transform, ..flat(Color::WHITE, mode) }
}

#[derive(Asset, AsBindGroup, Reflect, Clone, Default)]
pub struct Plain {}

impl MaterialExtension for Plain {}

pub type Custom = ExtendedMaterial<StandardMaterial, Plain>;

/// Bevy's default shaders, and no shadow.
#[derive(Asset, AsBindGroup, TypePath, Clone, Default)]
pub struct Shadowless {}

impl Material for Shadowless {
    fn enable_shadows() -> bool {
        false
    }
}
