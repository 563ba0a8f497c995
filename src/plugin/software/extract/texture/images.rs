//! Turns Bevy's images into textures and cubemaps, once each.

use std::sync::Arc;

use bevy::{
    ecs::system::SystemParam,
    image::{ImageAddressMode, ImageFilterMode, ImageSampler, ImageSamplerBorderColor, ImageSamplerDescriptor},
    platform::collections::HashSet,
    prelude::*,
};

use super::formats::{DecodedImage, decode};
use crate::{
    plugin::{assets::default_sampler::DefaultSampler, software::extract::prepared_assets::PreparedAssets},
    raster::{Cubemap, Sampler, TexelEncoding, Texture, WrapMode, prefilter},
};

/// Or why it cannot be read.
type DecodeResult<T> = Result<T, String>;

#[derive(Default)]
pub struct ImageCache {
    /// Each image's layers: with its own mip levels, and with any that it lacks.
    textures: [PreparedAssets<Image, DecodeResult<Vec<Arc<Texture>>>>; 2],
    /// Which of those two a camera's materials have used.
    is_mipmap_mode_used: [bool; 2],
    generate_mipmaps: bool,
    cubemaps: PreparedAssets<Image, DecodeResult<Arc<Cubemap>>>,
    prefiltered: PreparedAssets<Image, DecodeResult<[Arc<Cubemap>; 2]>>,
    #[cfg(feature = "shaders")]
    exact_images: PreparedAssets<Image, DecodeResult<Arc<crate::raster::RawImage>>>,
    white: Option<Arc<Texture>>,
    warned: HashSet<AssetId<Image>>,
}

#[derive(SystemParam)]
pub struct TextureExtractor<'w, 's> {
    pub assets: ResMut<'w, Assets<Image>>,
    events: MessageReader<'w, 's, AssetEvent<Image>>,
    default_sampler: Res<'w, DefaultSampler>,
    server: Res<'w, AssetServer>,
    cache: Local<'s, ImageCache>,
}

impl ImageCache {
    fn handle_event(&mut self, event: &AssetEvent<Image>) {
        self.textures.iter_mut().for_each(|textures| textures.handle_event(event));
        self.cubemaps.handle_event(event);
        self.prefiltered.handle_event(event);
        #[cfg(feature = "shaders")]
        self.exact_images.handle_event(event);
        if let AssetEvent::Removed { id } = event {
            self.warned.remove(id);
        }
    }
}

impl TextureExtractor<'_, '_> {
    pub fn refresh(&mut self) {
        self.events.read().for_each(|event| self.cache.handle_event(event));
    }

    /// For the textures that follow.
    pub fn set_generate_mipmaps(&mut self, makes_levels: bool) {
        (self.cache.generate_mipmaps, self.cache.is_mipmap_mode_used[usize::from(makes_levels)]) = (makes_levels, true);
    }

    /// For an image that a material has.
    pub fn queue(&mut self, image: AssetId<Image>) {
        self.cache.textures.iter_mut().for_each(|textures| textures.queue(image));
    }

    pub fn prepare_in_background(&mut self) {
        let [uses_own, uses_made] = self.cache.is_mipmap_mode_used;
        for makes_levels in
            [false, true].into_iter().filter(|&makes| if makes { uses_made } else { uses_own || !uses_made })
        {
            let sampler = self.default_sampler.0.clone();
            let make = move |image: &Image| {
                prepare_texture_layers(
                    image,
                    Sampler { generates_mips: makes_levels, ..sampler_for(image, &sampler) },
                    1,
                )
            };
            self.cache.textures[usize::from(makes_levels)].spawn_queued(&self.assets, make);
        }
    }

    /// For an image that a camera has just drawn into.
    pub fn invalidate(&mut self, id: AssetId<Image>) {
        self.cache.handle_event(&AssetEvent::Modified { id });
    }

    /// `None` until the image has loaded. One that cannot be read is white.
    pub fn texture(&mut self, id: AssetId<Image>) -> Option<Arc<Texture>> {
        self.texture_layer(id, 0)
    }

    /// Past the last layer, it is the last.
    pub fn texture_layer(&mut self, id: AssetId<Image>, layer: usize) -> Option<Arc<Texture>> {
        self.with_layers(id, |layers| layers[layer.min(layers.len() - 1)].clone())
    }

    pub fn with_layers<T>(&mut self, id: AssetId<Image>, take: impl Fn(&[Arc<Texture>]) -> T) -> Option<T> {
        let makes_levels = self.cache.generate_mipmaps;
        let make = |image: &Image| {
            prepare_texture_layers(
                image,
                Sampler { generates_mips: makes_levels, ..sampler_for(image, &self.default_sampler.0) },
                usize::MAX,
            )
        };
        let layers = self.cache.textures[usize::from(makes_levels)].get_or_prepare(id, &self.assets, make)?;
        let taken = layers.as_deref().map(&take).map_err(String::clone);
        Some(self.ok_or_warn(id, taken, "draws image", " as white").unwrap_or_else(|| take(&[self.white_texture()])))
    }

    #[cfg(feature = "shaders")]
    pub fn exact_image(&mut self, id: AssetId<Image>) -> Option<Arc<crate::raster::RawImage>> {
        let image = self
            .cache
            .exact_images
            .get_or_prepare(id, &self.assets, |image| super::exact_formats::exact_image(image).map(Arc::new))?
            .clone();
        self.ok_or_warn(id, image, "draws image", " as white")
    }

    #[cfg(feature = "shaders")]
    pub fn sampler_for(&self, image: &Image) -> Sampler {
        sampler_for(image, &self.default_sampler.0)
    }

    pub fn white_texture(&mut self) -> Arc<Texture> {
        let make =
            || Texture::new(UVec2::ONE, &[[[255; 4]]], TexelEncoding::Linear, sampler_from_descriptor(&default()), 1);
        self.cache.white.get_or_insert_with(|| Arc::new(make())).clone()
    }

    pub fn cubemap(&mut self, id: AssetId<Image>) -> Option<Arc<Cubemap>> {
        let make = |image: &Image| {
            prepare_cubemap(image, sampler_for(image, &self.default_sampler.0).linear_mag_filter).map(Arc::new)
        };
        let cubemap = self.cache.cubemaps.get_or_prepare(id, &self.assets, make)?.clone();
        self.ok_or_warn(id, cubemap, "leaves out the cubemap", "")
    }

    /// A cubemap blurred into a diffuse one and a specular one.
    pub fn prefiltered_cubemaps(&mut self, id: AssetId<Image>) -> Option<[Arc<Cubemap>; 2]> {
        let make = |image: &Image| Ok(prefilter(&prepare_cubemap(image, true)?).map(Arc::new));
        let cubemaps = self.cache.prefiltered.get_or_prepare(id, &self.assets, make)?.clone();
        self.ok_or_warn(id, cubemaps, "leaves out the cubemap", "")
    }

    fn ok_or_warn<T>(&mut self, id: AssetId<Image>, read: DecodeResult<T>, verb: &str, result: &str) -> Option<T> {
        if let Some(cause) = read.as_ref().err().filter(|_| self.cache.warned.insert(id)) {
            let name = self.server.get_path(id).map_or_else(|| id.to_string(), |path| path.to_string());
            warn!("The software renderer {verb} {name}{result}: {cause}.");
        }
        read.ok()
    }
}

fn prepare_texture_layers(image: &Image, sampler: Sampler, max_threads: usize) -> DecodeResult<Vec<Arc<Texture>>> {
    let DecodedImage { size, layers, encoding } = decode(image)?;
    Ok(layers.iter().map(|levels| Arc::new(Texture::new(size, levels, encoding, sampler, max_threads))).collect())
}

fn prepare_cubemap(image: &Image, is_smooth: bool) -> DecodeResult<Cubemap> {
    let DecodedImage { size, layers, encoding } = decode(image)?;
    let faces = layers.first_chunk().filter(|_| size.x == size.y).ok_or("it is not six square layers")?;
    Ok(Cubemap::new(size.x, faces, encoding, is_smooth))
}

fn sampler_for(image: &Image, default: &ImageSamplerDescriptor) -> Sampler {
    sampler_from_descriptor(match &image.sampler {
        ImageSampler::Default => default,
        ImageSampler::Descriptor(descriptor) => descriptor,
    })
}

pub fn sampler_from_descriptor(descriptor: &ImageSamplerDescriptor) -> Sampler {
    let wrap = |mode| match mode {
        ImageAddressMode::Repeat => WrapMode::Repeat,
        ImageAddressMode::MirrorRepeat => WrapMode::Mirror,
        ImageAddressMode::ClampToEdge => WrapMode::Clamp,
        ImageAddressMode::ClampToBorder => WrapMode::Border(match descriptor.border_color {
            Some(ImageSamplerBorderColor::OpaqueWhite) => [255; 4],
            Some(ImageSamplerBorderColor::OpaqueBlack) => [0, 0, 0, 255],
            _ => [0; 4],
        }),
    };
    Sampler {
        address_modes: [
            wrap(descriptor.address_mode_u),
            wrap(descriptor.address_mode_v),
            wrap(descriptor.address_mode_w),
        ],
        linear_mag_filter: descriptor.mag_filter == ImageFilterMode::Linear,
        linear_min_filter: descriptor.min_filter == ImageFilterMode::Linear,
        linear_mipmap_filter: descriptor.mipmap_filter == ImageFilterMode::Linear,
        generates_mips: false,
        lod_clamp: [descriptor.lod_min_clamp, descriptor.lod_max_clamp],
    }
}
