//! A custom material for mossy rock. Its shader is `assets/shaders/rock.wgsl`.

use bevy::{
    image::{ImageAddressMode, ImageSampler, ImageSamplerDescriptor},
    pbr::{ExtendedMaterial, MaterialExtension},
    prelude::*,
    render::render_resource::{AsBindGroup, Extent3d, TextureDimension, TextureFormat},
    shader::ShaderRef,
};

pub type Rock = ExtendedMaterial<StandardMaterial, Mossy>;

/// What the rock's shader needs beside a `StandardMaterial`.
#[derive(Asset, TypePath, AsBindGroup, Clone)]
pub struct Mossy {
    #[uniform(100)]
    pub moss: LinearRgba,
    #[texture(101)]
    #[sampler(102)]
    pub grain: Handle<Image>,
}

impl MaterialExtension for Mossy {
    fn fragment_shader() -> ShaderRef {
        "shaders/rock.wgsl".into()
    }
}

/// A repeating texture of grey speckles.
pub fn grain() -> Image {
    const SIDE: u32 = 256;

    let mut random = fastrand::Rng::with_seed(1);
    let mut data = Vec::new();
    for _ in 0..SIDE * SIDE {
        let gray = random.u8(120..160);
        data.extend([gray, gray - 6, gray - 14, 255]);
    }

    let size = Extent3d { width: SIDE, height: SIDE, depth_or_array_layers: 1 };
    let mut sampler = ImageSamplerDescriptor::linear();
    sampler.set_address_mode(ImageAddressMode::Repeat);
    let image = Image::new(size, TextureDimension::D2, data, TextureFormat::Rgba8UnormSrgb, default());
    Image { sampler: ImageSampler::Descriptor(sampler), ..image }
}

/// The material, with a texture from [`grain`].
pub fn rock(grain: Handle<Image>) -> Rock {
    Rock {
        base: StandardMaterial { perceptual_roughness: 0.9, ..default() },
        extension: Mossy { moss: LinearRgba::rgb(0.4, 0.9, 0.2), grain },
    }
}
