//! Colours, textures and materials that the tests share.

use bevy::{
    asset::uuid::Uuid,
    image::{ImageAddressMode, ImageSampler, ImageSamplerDescriptor},
    material::OpaqueRendererMethod,
    math::Affine2,
    pbr::{ExtendedMaterial, MaterialExtension},
    prelude::*,
    render::render_resource::{AsBindGroup, Extent3d, TextureDimension, TextureFormat},
};

pub const RED: Color = Color::srgb(1.0, 0.0, 0.0);
pub const GREEN: Color = Color::srgb(0.0, 1.0, 0.0);
pub const BLUE: Color = Color::srgb(0.0, 0.0, 1.0);

/// An unlit material that is drawn from both sides.
pub fn flat(color: Color, alpha_mode: AlphaMode) -> StandardMaterial {
    StandardMaterial { base_color: color, alpha_mode, unlit: true, cull_mode: None, ..default() }
}

/// An unlit material that shows the image as it is.
pub fn unlit_texture(image: Handle<Image>) -> StandardMaterial {
    StandardMaterial { base_color_texture: Some(image), unlit: true, ..default() }
}

/// A material that only a camera with a `DeferredPrepass` draws.
pub fn deferred() -> StandardMaterial {
    StandardMaterial { opaque_render_method: OpaqueRendererMethod::Deferred, ..default() }
}

/// A white, repeating image of 16 by 16 texels, whose holes have an alpha of zero.
pub fn atlas(is_filtered: bool, is_hole: impl Fn(UVec2) -> bool) -> Image {
    const SIDE: u32 = 16;
    let texels = (0..SIDE * SIDE).flat_map(|index| {
        let alpha = if is_hole(UVec2::new(index % SIDE, index / SIDE)) { 0 } else { 255 };
        [255, 255, 255, alpha]
    });
    let size = Extent3d { width: SIDE, height: SIDE, depth_or_array_layers: 1 };
    let mut image = Image::new(size, TextureDimension::D2, texels.collect(), TextureFormat::Rgba8UnormSrgb, default());

    let mut sampler = if is_filtered { ImageSamplerDescriptor::linear() } else { ImageSamplerDescriptor::nearest() };
    sampler.set_address_mode(ImageAddressMode::Repeat);
    image.sampler = ImageSampler::Descriptor(sampler);
    image
}

/// A flat material that samples the left half of an [`atlas`], and stays a texel away from the edges of that half.
pub fn left_half_material(image: &Handle<Image>, alpha_mode: AlphaMode) -> StandardMaterial {
    let uv_transform = Affine2::from_scale_angle_translation(vec2(6.0, 14.0) / 16.0, 0.0, Vec2::splat(1.0 / 16.0));
    StandardMaterial { base_color_texture: Some(image.clone()), uv_transform, ..flat(Color::WHITE, alpha_mode) }
}

/// A handle that is the same in every game, so that both runs of a parity test can use it.
pub fn fixed_handle<A: Asset>() -> Handle<A> {
    Handle::Uuid(Uuid::from_u128(1), default())
}

/// An extension that changes nothing.
#[derive(Asset, AsBindGroup, Reflect, Clone, Default)]
pub struct Plain {}

impl MaterialExtension for Plain {}

/// A material that looks like its base, but whose type the plugin does not know.
pub type Custom = ExtendedMaterial<StandardMaterial, Plain>;

pub fn custom(base: StandardMaterial) -> Custom {
    Custom { base, extension: Plain {} }
}

/// A material with Bevy's default shaders, which casts no shadow.
#[derive(Asset, AsBindGroup, TypePath, Clone, Default)]
pub struct Shadowless {}

impl Material for Shadowless {
    fn enable_shadows() -> bool {
        false
    }
}
