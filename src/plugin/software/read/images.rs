//! Turns Bevy's images into textures and cubemaps, once each.

use std::sync::Arc;

use bevy::{
    ecs::system::SystemParam,
    image::{ImageAddressMode, ImageFilterMode, ImageSampler, ImageSamplerBorderColor, ImageSamplerDescriptor},
    platform::collections::HashSet,
    prelude::*,
};

use super::{
    formats::{Decoded, decode},
    preparations::Preparations,
};
use crate::{
    plugin::default_sampler::DefaultSampler,
    raster::{Cubemap, Encoding, Sampler, Texture, Wrap, prefilter},
};

/// Or why it cannot be read.
type Read<T> = Result<T, String>;

#[derive(Default)]
pub struct ImageCache {
    /// Each image's layers: with its own mip levels, and with any that it lacks.
    textures: [Preparations<Image, Read<Vec<Arc<Texture>>>>; 2],
    /// Which of those two a camera's materials have used.
    is_in_use: [bool; 2],
    makes_levels: bool,
    cubemaps: Preparations<Image, Read<Arc<Cubemap>>>,
    prefiltered: Preparations<Image, Read<[Arc<Cubemap>; 2]>>,
    #[cfg(feature = "shaders")]
    exact: Preparations<Image, Read<Arc<crate::raster::ExactImage>>>,
    white: Option<Arc<Texture>>,
    warned: HashSet<AssetId<Image>>,
}

#[derive(SystemParam)]
pub struct Images<'w, 's> {
    pub assets: ResMut<'w, Assets<Image>>,
    events: MessageReader<'w, 's, AssetEvent<Image>>,
    default_sampler: Res<'w, DefaultSampler>,
    server: Res<'w, AssetServer>,
    cache: Local<'s, ImageCache>,
}

impl ImageCache {
    fn note(&mut self, event: &AssetEvent<Image>) {
        self.textures.iter_mut().for_each(|textures| textures.note(event));
        self.cubemaps.note(event);
        self.prefiltered.note(event);
        #[cfg(feature = "shaders")]
        self.exact.note(event);
        if let AssetEvent::Removed { id } = event {
            self.warned.remove(id);
        }
    }
}

impl Images<'_, '_> {
    pub fn refresh(&mut self) {
        self.events.read().for_each(|event| self.cache.note(event));
    }

    /// For the textures that follow.
    pub fn set_makes_levels(&mut self, makes_levels: bool) {
        (self.cache.makes_levels, self.cache.is_in_use[usize::from(makes_levels)]) = (makes_levels, true);
    }

    /// For an image that a material has.
    pub fn want(&mut self, image: AssetId<Image>) {
        self.cache.textures.iter_mut().for_each(|textures| textures.want(image));
    }

    pub fn prepare_ahead(&mut self) {
        let [uses_own, uses_made] = self.cache.is_in_use;
        for makes_levels in
            [false, true].into_iter().filter(|&makes| if makes { uses_made } else { uses_own || !uses_made })
        {
            let sampler = self.default_sampler.0.clone();
            let make =
                move |image: &Image| layers_of(image, Sampler { makes_levels, ..sampler_for(image, &sampler) }, 1);
            self.cache.textures[usize::from(makes_levels)].begin(&self.assets, make);
        }
    }

    /// For an image that a camera has just drawn into.
    pub fn forget(&mut self, id: AssetId<Image>) {
        self.cache.note(&AssetEvent::Modified { id });
    }

    /// `None` until the image has loaded. One that cannot be read is white.
    pub fn texture(&mut self, id: AssetId<Image>) -> Option<Arc<Texture>> {
        self.layer(id, 0)
    }

    /// Past the last layer, it is the last.
    pub fn layer(&mut self, id: AssetId<Image>, layer: usize) -> Option<Arc<Texture>> {
        self.with_layers(id, |layers| layers[layer.min(layers.len() - 1)].clone())
    }

    pub fn with_layers<T>(&mut self, id: AssetId<Image>, take: impl Fn(&[Arc<Texture>]) -> T) -> Option<T> {
        let makes_levels = self.cache.makes_levels;
        let make = |image: &Image| {
            layers_of(image, Sampler { makes_levels, ..sampler_for(image, &self.default_sampler.0) }, usize::MAX)
        };
        let layers = self.cache.textures[usize::from(makes_levels)].get(id, &self.assets, make)?;
        let taken = layers.as_deref().map(&take).map_err(String::clone);
        Some(self.or_warn(id, taken, "draws image", " as white").unwrap_or_else(|| take(&[self.white()])))
    }

    #[cfg(feature = "shaders")]
    pub fn exact(&mut self, id: AssetId<Image>) -> Option<Arc<crate::raster::ExactImage>> {
        let image = self
            .cache
            .exact
            .get(id, &self.assets, |image| super::exact_formats::exact_image(image).map(Arc::new))?
            .clone();
        self.or_warn(id, image, "draws image", " as white")
    }

    #[cfg(feature = "shaders")]
    pub fn sampler_for(&self, image: &Image) -> Sampler {
        sampler_for(image, &self.default_sampler.0)
    }

    pub fn white(&mut self) -> Arc<Texture> {
        let make = || Texture::new(UVec2::ONE, &[[[255; 4]]], Encoding::Linear, sampler_of(&default()), 1);
        self.cache.white.get_or_insert_with(|| Arc::new(make())).clone()
    }

    pub fn cubemap(&mut self, id: AssetId<Image>) -> Option<Arc<Cubemap>> {
        let make =
            |image: &Image| cubemap_of(image, sampler_for(image, &self.default_sampler.0).smooth_magnify).map(Arc::new);
        let cubemap = self.cache.cubemaps.get(id, &self.assets, make)?.clone();
        self.or_warn(id, cubemap, "leaves out the cubemap", "")
    }

    /// A cubemap blurred into a diffuse one and a specular one.
    pub fn prefiltered(&mut self, id: AssetId<Image>) -> Option<[Arc<Cubemap>; 2]> {
        let make = |image: &Image| Ok(prefilter(&cubemap_of(image, true)?).map(Arc::new));
        let cubemaps = self.cache.prefiltered.get(id, &self.assets, make)?.clone();
        self.or_warn(id, cubemaps, "leaves out the cubemap", "")
    }

    fn or_warn<T>(&mut self, id: AssetId<Image>, read: Read<T>, verb: &str, result: &str) -> Option<T> {
        if let Some(cause) = read.as_ref().err().filter(|_| self.cache.warned.insert(id)) {
            let name = self.server.get_path(id).map_or_else(|| id.to_string(), |path| path.to_string());
            warn!("The software renderer {verb} {name}{result}: {cause}.");
        }
        read.ok()
    }
}

fn layers_of(image: &Image, sampler: Sampler, max_threads: usize) -> Read<Vec<Arc<Texture>>> {
    let Decoded { size, layers, encoding } = decode(image)?;
    Ok(layers.iter().map(|levels| Arc::new(Texture::new(size, levels, encoding, sampler, max_threads))).collect())
}

fn cubemap_of(image: &Image, is_smooth: bool) -> Read<Cubemap> {
    let Decoded { size, layers, encoding } = decode(image)?;
    let faces = layers.first_chunk().filter(|_| size.x == size.y).ok_or("it is not six square layers")?;
    Ok(Cubemap::new(size.x, faces, encoding, is_smooth))
}

fn sampler_for(image: &Image, default: &ImageSamplerDescriptor) -> Sampler {
    sampler_of(match &image.sampler {
        ImageSampler::Default => default,
        ImageSampler::Descriptor(descriptor) => descriptor,
    })
}

pub fn sampler_of(descriptor: &ImageSamplerDescriptor) -> Sampler {
    let wrap = |mode| match mode {
        ImageAddressMode::Repeat => Wrap::Repeat,
        ImageAddressMode::MirrorRepeat => Wrap::Mirror,
        ImageAddressMode::ClampToEdge => Wrap::Clamp,
        ImageAddressMode::ClampToBorder => Wrap::Border(match descriptor.border_color {
            Some(ImageSamplerBorderColor::OpaqueWhite) => [255; 4],
            Some(ImageSamplerBorderColor::OpaqueBlack) => [0, 0, 0, 255],
            _ => [0; 4],
        }),
    };
    Sampler {
        wrap: [wrap(descriptor.address_mode_u), wrap(descriptor.address_mode_v), wrap(descriptor.address_mode_w)],
        smooth_magnify: descriptor.mag_filter == ImageFilterMode::Linear,
        smooth_minify: descriptor.min_filter == ImageFilterMode::Linear,
        blend_levels: descriptor.mipmap_filter == ImageFilterMode::Linear,
        makes_levels: false,
        level_range: [descriptor.lod_min_clamp, descriptor.lod_max_clamp],
    }
}
