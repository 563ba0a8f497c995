//! Turns Bevy's images into textures and cubemaps, once each.

use std::sync::Arc;

use bevy::{
    ecs::system::SystemParam,
    image::{ImageAddressMode, ImageFilterMode, ImageSampler, ImageSamplerBorderColor, ImageSamplerDescriptor},
    platform::collections::HashSet,
    prelude::*,
};

use super::formats::{DecodeResult, DecodedImage, decode};
#[cfg(feature = "shaders")]
use crate::raster::RawImage;
use crate::{
    plugin::{assets::default_sampler::DefaultSampler, software::extract::prepared_assets::PreparedAssets},
    raster::{Cubemap, Pixel, Sampler, TexelEncoding, Texture, WrapMode, prefilter},
};

const WHITE: Pixel = [255; 4];

/// The textures that are made for one setting of `SoftwareCamera::generate_mipmaps`.
#[derive(Default)]
struct TextureSet {
    /// A texture for each layer of each image.
    layers: PreparedAssets<Image, DecodeResult<Vec<Arc<Texture>>>>,
    /// Whether any camera has had this setting.
    is_used: bool,
}

/// Every form in which an image has been asked for.
#[derive(Default)]
pub struct ImageCache {
    /// Textures with only the mip levels that their images have.
    with_own_mips: TextureSet,
    /// Textures with any mip levels that their images lack.
    with_generated_mips: TextureSet,
    /// The setting of the camera that is being drawn.
    generate_mipmaps: bool,
    cubemaps: PreparedAssets<Image, DecodeResult<Arc<Cubemap>>>,
    /// A diffuse and a specular cubemap for each source.
    prefiltered: PreparedAssets<Image, DecodeResult<[Arc<Cubemap>; 2]>>,
    #[cfg(feature = "shaders")]
    exact_images: PreparedAssets<Image, DecodeResult<Arc<RawImage>>>,
    white: Option<Arc<Texture>>,
    /// The images whose errors have been logged. An edit does not log them again.
    warned: HashSet<AssetId<Image>>,
}

impl ImageCache {
    fn texture_set(&mut self, generate_mipmaps: bool) -> &mut TextureSet {
        if generate_mipmaps { &mut self.with_generated_mips } else { &mut self.with_own_mips }
    }

    fn handle_event(&mut self, event: &AssetEvent<Image>) {
        self.with_own_mips.layers.handle_event(event);
        self.with_generated_mips.layers.handle_event(event);
        self.cubemaps.handle_event(event);
        self.prefiltered.handle_event(event);
        #[cfg(feature = "shaders")]
        self.exact_images.handle_event(event);
        if let AssetEvent::Removed { id } = event {
            self.warned.remove(id);
        }
    }
}

/// What is done about an image that cannot be read.
#[derive(Clone, Copy)]
enum Fallback {
    DrawWhite,
    LeaveOutCubemap,
}

/// Reads image assets.
#[derive(SystemParam)]
pub struct TextureExtractor<'w, 's> {
    /// It is mutable because the same system draws into the images that are render targets.
    pub assets: ResMut<'w, Assets<Image>>,
    events: MessageReader<'w, 's, AssetEvent<Image>>,
    default_sampler: Res<'w, DefaultSampler>,
    server: Res<'w, AssetServer>,
    cache: Local<'s, ImageCache>,
}

impl TextureExtractor<'_, '_> {
    /// Takes in the images that were edited or removed since the last frame.
    pub fn refresh(&mut self) {
        for event in self.events.read() {
            self.cache.handle_event(event);
        }
    }

    /// Sets whether the textures that are asked for from here on get the mip levels that their images lack.
    pub fn set_generate_mipmaps(&mut self, generate_mipmaps: bool) {
        self.cache.generate_mipmaps = generate_mipmaps;
        self.cache.texture_set(generate_mipmaps).is_used = true;
    }

    /// Asks for an image that a material uses to be prepared in the background.
    pub fn queue(&mut self, image: AssetId<Image>) {
        // Which form a camera will want is not known yet. A set that none uses never begins on its queue.
        self.cache.with_own_mips.layers.queue(image);
        self.cache.with_generated_mips.layers.queue(image);
    }

    /// Begins on the queued images, in the forms that cameras have used. Before any camera, that is the default form.
    pub fn prepare_in_background(&mut self) {
        let uses_generated_mips = self.cache.with_generated_mips.is_used;
        if self.cache.with_own_mips.is_used || !uses_generated_mips {
            self.spawn_queued_textures(false);
        }
        if uses_generated_mips {
            self.spawn_queued_textures(true);
        }
    }

    fn spawn_queued_textures(&mut self, generate_mipmaps: bool) {
        // A background job keeps to one thread, and leaves the others to the frame.
        let default_sampler = self.default_sampler.0.clone();
        let prepare = move |image: &Image| prepare_texture_layers(image, &default_sampler, generate_mipmaps, 1);
        self.cache.texture_set(generate_mipmaps).layers.spawn_queued(&self.assets, prepare);
    }

    /// Forgets all that was made of an image that a camera has just drawn into.
    pub fn invalidate(&mut self, id: AssetId<Image>) {
        self.cache.handle_event(&AssetEvent::Modified { id });
    }

    /// An image's first layer. Returns `None` until the image has loaded. One that cannot be read is white.
    pub fn texture(&mut self, id: AssetId<Image>) -> Option<Arc<Texture>> {
        self.texture_layer(id, 0)
    }

    /// Like [`texture`](Self::texture), for any layer. An index past the last layer gives the last.
    pub fn texture_layer(&mut self, id: AssetId<Image>, layer: usize) -> Option<Arc<Texture>> {
        self.with_layers(id, |layers| layers[layer.min(layers.len() - 1)].clone())
    }

    /// Lends all the layers of an image to `read`. There is at least one, which is white if the image cannot be read.
    /// Returns `None` until the image has loaded.
    pub fn with_layers<T>(&mut self, id: AssetId<Image>, read: impl Fn(&[Arc<Texture>]) -> T) -> Option<T> {
        let generate_mipmaps = self.cache.generate_mipmaps;
        let prepare =
            |image: &Image| prepare_texture_layers(image, &self.default_sampler.0, generate_mipmaps, usize::MAX);
        let layers = self.cache.texture_set(generate_mipmaps).layers.get_or_prepare(id, &self.assets, prepare)?;

        // The layers are read first, since they borrow the cache that the warning needs.
        let result = layers.as_deref().map(&read).map_err(String::clone);
        let value = self.ok_or_warn(id, result, Fallback::DrawWhite);
        Some(value.unwrap_or_else(|| read(&[self.white_texture()])))
    }

    /// An image's exact values, for a custom shader. Returns `None` until it has loaded, or if it cannot be read.
    #[cfg(feature = "shaders")]
    pub fn exact_image(&mut self, id: AssetId<Image>) -> Option<Arc<RawImage>> {
        let prepare = |image: &Image| super::exact_formats::exact_image(image).map(Arc::new);
        let result = self.cache.exact_images.get_or_prepare(id, &self.assets, prepare)?.clone();
        self.ok_or_warn(id, result, Fallback::DrawWhite)
    }

    /// An image's own sampler, or else the game's default one.
    #[cfg(feature = "shaders")]
    pub fn sampler_for(&self, image: &Image) -> Sampler {
        sampler_for(image, &self.default_sampler.0)
    }

    /// A texture of one white texel.
    pub fn white_texture(&mut self) -> Arc<Texture> {
        let white = self.cache.white.get_or_insert_with(|| {
            let sampler = sampler_from_descriptor(&default());
            Arc::new(Texture::new(UVec2::ONE, &[[WHITE]], TexelEncoding::Linear, sampler, 1))
        });
        white.clone()
    }

    /// An image of six layers as a cubemap. Returns `None` until it has loaded, or if it cannot be read.
    pub fn cubemap(&mut self, id: AssetId<Image>) -> Option<Arc<Cubemap>> {
        let prepare = |image: &Image| {
            let is_filtered = sampler_for(image, &self.default_sampler.0).linear_mag_filter;
            prepare_cubemap(image, is_filtered).map(Arc::new)
        };
        let result = self.cache.cubemaps.get_or_prepare(id, &self.assets, prepare)?.clone();
        self.ok_or_warn(id, result, Fallback::LeaveOutCubemap)
    }

    /// A cubemap blurred into a diffuse one and a specular one. Returns `None` where [`cubemap`](Self::cubemap) does.
    pub fn prefiltered_cubemaps(&mut self, id: AssetId<Image>) -> Option<[Arc<Cubemap>; 2]> {
        let prepare = |image: &Image| Ok(prefilter(&prepare_cubemap(image, true)?).map(Arc::new));
        let result = self.cache.prefiltered.get_or_prepare(id, &self.assets, prepare)?.clone();
        self.ok_or_warn(id, result, Fallback::LeaveOutCubemap)
    }

    /// Turns an error into `None`, and logs it if it is the image's first.
    fn ok_or_warn<T>(&mut self, id: AssetId<Image>, result: DecodeResult<T>, fallback: Fallback) -> Option<T> {
        if let Err(cause) = &result
            && self.cache.warned.insert(id)
        {
            let name = self.server.get_path(id).map_or_else(|| id.to_string(), |path| path.to_string());
            match fallback {
                Fallback::DrawWhite => warn!("The software renderer draws image {name} as white: {cause}."),
                Fallback::LeaveOutCubemap => warn!("The software renderer leaves out the cubemap {name}: {cause}."),
            }
        }
        result.ok()
    }
}

fn prepare_texture_layers(
    image: &Image,
    default_sampler: &ImageSamplerDescriptor,
    generate_mipmaps: bool,
    max_threads: usize,
) -> DecodeResult<Vec<Arc<Texture>>> {
    let sampler = Sampler { generates_mips: generate_mipmaps, ..sampler_for(image, default_sampler) };
    let DecodedImage { size, layers, encoding } = decode(image)?;
    Ok(layers.iter().map(|mips| Arc::new(Texture::new(size, mips, encoding, sampler, max_threads))).collect())
}

fn prepare_cubemap(image: &Image, is_filtered: bool) -> DecodeResult<Cubemap> {
    let DecodedImage { size, layers, encoding } = decode(image)?;
    let faces = layers.first_chunk().filter(|_| size.x == size.y).ok_or("it is not six square layers")?;
    Ok(Cubemap::new(size.x, faces, encoding, is_filtered))
}

fn sampler_for(image: &Image, default_sampler: &ImageSamplerDescriptor) -> Sampler {
    sampler_from_descriptor(match &image.sampler {
        ImageSampler::Default => default_sampler,
        ImageSampler::Descriptor(descriptor) => descriptor,
    })
}

/// The renderer's form of a sampler. Anisotropic filtering and comparison are left out.
pub fn sampler_from_descriptor(descriptor: &ImageSamplerDescriptor) -> Sampler {
    let border_color = match descriptor.border_color {
        Some(ImageSamplerBorderColor::OpaqueWhite) => WHITE,
        Some(ImageSamplerBorderColor::OpaqueBlack) => [0, 0, 0, 255],
        _ => [0; 4],
    };
    let wrap_mode = |address_mode| match address_mode {
        ImageAddressMode::Repeat => WrapMode::Repeat,
        ImageAddressMode::MirrorRepeat => WrapMode::Mirror,
        ImageAddressMode::ClampToEdge => WrapMode::Clamp,
        ImageAddressMode::ClampToBorder => WrapMode::Border(border_color),
    };
    Sampler {
        address_modes: [descriptor.address_mode_u, descriptor.address_mode_v, descriptor.address_mode_w].map(wrap_mode),
        linear_mag_filter: descriptor.mag_filter == ImageFilterMode::Linear,
        linear_min_filter: descriptor.min_filter == ImageFilterMode::Linear,
        linear_mipmap_filter: descriptor.mipmap_filter == ImageFilterMode::Linear,
        generates_mips: false,
        lod_clamp: [descriptor.lod_min_clamp, descriptor.lod_max_clamp],
    }
}
