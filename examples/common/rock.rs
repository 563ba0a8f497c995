//! A custom material: `assets/shaders/rock.wgsl`.

use bevy::{
    image::{ImageAddressMode, ImageSampler, ImageSamplerDescriptor},
    pbr::{ExtendedMaterial, MaterialExtension},
    prelude::*,
    render::render_resource::{AsBindGroup, Extent3d, TextureDimension, TextureFormat},
    shader::ShaderRef,
};

pub type Rock = ExtendedMaterial<StandardMaterial, Mossy>;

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

/// Grey speckles of 256x256 that repeat.
pub fn grain() -> Image {
    let (size, mut random) =
        (Extent3d { width: 256, height: 256, depth_or_array_layers: 1 }, fastrand::Rng::with_seed(1));
    let data = (0..256 * 256).map(|_| random.u8(120..160)).flat_map(|grey| [grey, grey - 6, grey - 14, 255]).collect();
    let mut sampler = ImageSamplerDescriptor::linear();
    sampler.set_address_mode(ImageAddressMode::Repeat);
    let image = Image::new(size, TextureDimension::D2, data, TextureFormat::Rgba8UnormSrgb, default());
    Image { sampler: ImageSampler::Descriptor(sampler), ..image }
}

pub fn rock(grain: Handle<Image>) -> Rock {
    Rock {
        base: StandardMaterial { perceptual_roughness: 0.9, ..default() },
        extension: Mossy { moss: LinearRgba::rgb(0.4, 0.9, 0.2), grain },
    }
}
