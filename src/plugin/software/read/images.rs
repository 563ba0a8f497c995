//! Turns Bevy's images into textures and tone tables, once each.

use std::{borrow::Cow, sync::Arc};

use bevy::{
    core_pipeline::tonemapping::{Tonemapping, TonemappingLuts},
    ecs::system::SystemParam,
    image::{ImageAddressMode, ImageFilterMode, ImageSampler, ImageSamplerBorderColor, ImageSamplerDescriptor},
    platform::collections::{HashMap, HashSet},
    prelude::*,
    render::render_resource::{TextureDimension, TextureFormat},
};

use super::preparations::Preparations;
use crate::raster::{Encoding, Pixel, Sampler, Texture, ToneCurve, ToneTable, Volume, Wrap, encode_pixel};

/// `ImagePlugin`'s sampler, which Bevy keeps only in the render world.
#[derive(Resource, Default)]
pub struct DefaultSampler(pub ImageSamplerDescriptor);

/// A texture, and why it is white in place of its image.
struct Prepared {
    texture: Arc<Texture>,
    fault: Option<String>,
}

#[derive(Default)]
pub struct ImageCache {
    for_materials: Preparations<Image, Prepared>,
    /// With no generated mip levels.
    for_interfaces: Preparations<Image, Prepared>,
    tone_tables: HashMap<Tonemapping, Option<Arc<ToneTable>>>,
    warned: HashSet<AssetId<Image>>,
}

#[derive(SystemParam)]
pub struct Images<'w, 's> {
    pub assets: ResMut<'w, Assets<Image>>,
    events: MessageReader<'w, 's, AssetEvent<Image>>,
    default_sampler: Res<'w, DefaultSampler>,
    luts: Option<Res<'w, TonemappingLuts>>,
    server: Res<'w, AssetServer>,
    cache: Local<'s, ImageCache>,
}

impl Images<'_, '_> {
    pub fn refresh(&mut self) {
        for event in self.events.read() {
            self.cache.for_materials.note(event);
            self.cache.for_interfaces.note(event);
            if let AssetEvent::Removed { id } = event {
                self.cache.warned.remove(id);
            }
        }
    }

    /// For an image that a material has.
    pub fn want(&mut self, image: AssetId<Image>) {
        self.cache.for_materials.want(image);
    }

    pub fn prepare_ahead(&mut self) {
        let sampler = self.default_sampler.0.clone();
        self.cache.for_materials.begin(&self.assets, move |image| prepare(image, &sampler, true, 1));
    }

    /// For an image that a camera has just drawn into.
    pub fn forget(&mut self, image: AssetId<Image>) {
        self.cache.for_materials.void(image);
        self.cache.for_interfaces.void(image);
    }

    /// `None` until the image has loaded. One that cannot be read is white.
    pub fn texture(&mut self, id: AssetId<Image>, mipmapped: bool) -> Option<Arc<Texture>> {
        let ImageCache { for_materials, for_interfaces, warned, .. } = &mut *self.cache;
        let textures = if mipmapped { for_materials } else { for_interfaces };
        let prepared =
            textures.get(id, &self.assets, |image| prepare(image, &self.default_sampler.0, mipmapped, usize::MAX))?;
        if let Some(cause) = prepared.fault.as_ref().filter(|_| warned.insert(id)) {
            let name = self.server.get_path(id).map_or_else(|| id.to_string(), |path| path.to_string());
            warn!("The software renderer draws image {name} as white: {cause}.");
        }
        Some(prepared.texture.clone())
    }

    pub fn tone_table(&mut self, tonemapping: Tonemapping) -> Option<Arc<ToneTable>> {
        let table = |pick: fn(&TonemappingLuts) -> &Handle<Image>, curve: fn(Volume) -> ToneCurve| {
            let volume = self.luts.as_ref().and_then(|luts| volume_of(self.assets.get(pick(luts))?));
            volume.map_or_else(
                || {
                    warn!("{tonemapping:?} needs Bevy's `tonemapping_luts` feature. The software renderer uses SomewhatBoringDisplayTransform.");
                    ToneCurve::SomewhatBoring
                },
                curve,
            )
        };
        let build = || {
            Some(Arc::new(ToneTable::new(&match tonemapping {
                Tonemapping::None => return None,
                Tonemapping::Reinhard => ToneCurve::Reinhard,
                Tonemapping::ReinhardLuminance => ToneCurve::ReinhardLuminance,
                Tonemapping::AcesFitted => ToneCurve::AcesFitted,
                Tonemapping::SomewhatBoringDisplayTransform => ToneCurve::SomewhatBoring,
                Tonemapping::KhronosPbrNeutral => ToneCurve::KhronosNeutral,
                Tonemapping::AgX => table(|luts| &luts.agx, ToneCurve::AgX),
                Tonemapping::TonyMcMapface => table(|luts| &luts.tony_mc_mapface, ToneCurve::TonyMcMapface),
                Tonemapping::BlenderFilmic => table(|luts| &luts.blender_filmic, ToneCurve::BlenderFilmic),
            })))
        };
        self.cache.tone_tables.entry(tonemapping).or_insert_with(build).clone()
    }
}

/// The format that an image's bytes are read and written in.
pub fn view_format(image: &Image) -> TextureFormat {
    image.texture_view_descriptor.as_ref().and_then(|view| view.format).unwrap_or(image.texture_descriptor.format)
}

fn prepare(image: &Image, default_sampler: &ImageSamplerDescriptor, mipmapped: bool, max_threads: usize) -> Prepared {
    let sampler = sampler_of(match &image.sampler {
        ImageSampler::Default => default_sampler,
        ImageSampler::Descriptor(descriptor) => descriptor,
    });
    let sampler = Sampler { smooth_minify: sampler.smooth_minify && mipmapped, ..sampler };
    let (texture, fault) = match read(image) {
        Ok((size, levels, encoding)) => (Texture::new(size, &levels, encoding, sampler, max_threads), None),
        Err(cause) => (Texture::new(UVec2::ONE, &[[[255; 4]]], Encoding::Linear, sampler, 1), Some(cause)),
    };
    Prepared { texture: Arc::new(texture), fault }
}

fn sampler_of(descriptor: &ImageSamplerDescriptor) -> Sampler {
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
        wrap: [wrap(descriptor.address_mode_u), wrap(descriptor.address_mode_v)],
        smooth_magnify: descriptor.mag_filter == ImageFilterMode::Linear,
        smooth_minify: descriptor.min_filter == ImageFilterMode::Linear,
        blend_levels: descriptor.mipmap_filter == ImageFilterMode::Linear,
        level_range: [descriptor.lod_min_clamp, descriptor.lod_max_clamp],
    }
}

fn read(image: &Image) -> Result<(UVec2, Vec<Cow<'_, [Pixel]>>, Encoding), String> {
    use TextureFormat::*;
    let (size, format) = (image.size(), view_format(image));
    let mut data = image.data.as_deref().ok_or("its data is only on the GPU")?;
    if size.min_element() == 0 || size.max_element() > Texture::MAX_SIDE {
        return Err(format!("its size is {size}, and a side must be from 1 to {}", Texture::MAX_SIDE));
    }
    // A channel that a format lacks reads as 0, and alpha as 1, as on a GPU.
    let (width, pixel): (usize, fn(&[u8]) -> Pixel) = match format {
        Rgba8Unorm | Rgba8UnormSrgb => (4, |bytes| [bytes[0], bytes[1], bytes[2], bytes[3]]),
        Bgra8Unorm | Bgra8UnormSrgb => (4, |bytes| [bytes[2], bytes[1], bytes[0], bytes[3]]),
        Rg8Unorm => (2, |bytes| [bytes[0], bytes[1], 0, 255]),
        R8Unorm => (1, |bytes| [bytes[0], 0, 0, 255]),
        Rgba16Unorm => (8, |bytes| [bytes[1], bytes[3], bytes[5], bytes[7]]),
        Rg16Unorm | Rg16Uint => (4, |bytes| [bytes[1], bytes[3], 0, 255]),
        R16Unorm | R16Uint => (2, |bytes| [bytes[1], 0, 0, 255]),
        _ => {
            let read = |index| {
                image
                    .get_color_at(index % size.x, index / size.x)
                    .map(|color| encode_pixel(color.to_linear().to_vec4()))
            };
            let pixels = (0..size.element_product()).map(read).collect::<Result<_, _>>();
            return pixels
                .map(|pixels| (size, vec![pixels], Encoding::Srgb))
                .map_err(|_| format!("it cannot read the format {format:?}"));
        }
    };
    let level_count = if image.texture_descriptor.size.depth_or_array_layers == 1 {
        image.texture_descriptor.mip_level_count.clamp(1, 15)
    } else {
        1
    };
    let levels: Vec<_> = (0..level_count)
        .map_while(|level| {
            let bytes = data.split_off(..(size >> level).max(UVec2::ONE).element_product() as usize * width)?;
            Some(match format {
                Rgba8Unorm | Rgba8UnormSrgb => Cow::Borrowed(bytes.as_chunks().0),
                _ => bytes.chunks_exact(width).map(pixel).collect(),
            })
        })
        .collect();
    if levels.is_empty() {
        return Err("it has less data than its size needs".into());
    }
    Ok((size, levels, if format.is_srgb() { Encoding::Srgb } else { Encoding::Linear }))
}

fn volume_of(image: &Image) -> Option<Volume> {
    let side =
        Some(image.width()).filter(|&side| side > 1 && image.texture_descriptor.dimension == TextureDimension::D3)?;
    let colors = if image.texture_descriptor.format == TextureFormat::Rgb9e5Ufloat {
        // Three 9-bit mantissas and a shared 5-bit exponent, biased by 15.
        let unpack =
            |word: u32| (UVec3::new(word, word >> 9, word >> 18) & 511).as_vec3() * 2f32.powi((word >> 27) as i32 - 24);
        image.data.as_ref()?.as_chunks().0.iter().map(|&bytes| unpack(u32::from_le_bytes(bytes))).collect()
    } else {
        let read = |index| {
            Some(
                image
                    .get_color_at_3d(index % side, index / side % side, index / (side * side))
                    .ok()?
                    .to_linear()
                    .to_vec3(),
            )
        };
        (0..side.pow(3)).map(read).collect::<Option<Vec<_>>>()?
    };
    (colors.len() >= side.pow(3) as usize).then_some(Volume { side, colors })
}
