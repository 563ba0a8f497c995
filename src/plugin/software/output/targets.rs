//! The framebuffers that cameras draw into, and how they reach `Image` assets.

use bevy::{
    asset::RenderAssetUsages,
    camera::NormalizedRenderTarget,
    platform::collections::HashMap,
    prelude::*,
    render::render_resource::{Extent3d, TextureDimension, TextureFormat},
};

use super::composite::MainTextureKey;
use crate::{plugin::software::extract::texture::formats::view_format, raster::Canvas};

const BYTES_PER_PIXEL: usize = 4;

/// The pixels of a target or a main texture, as RGBA bytes with sRGB colours.
#[derive(Default)]
pub struct TargetFramebuffer {
    pub size: UVec2,
    pub bytes: Vec<u8>,
}

impl TargetFramebuffer {
    /// Gives the framebuffer this size, and lends all of it to draw into.
    pub fn canvas(&mut self, size: UVec2) -> Canvas<'_> {
        self.size = size;
        self.bytes.resize(size.x as usize * size.y as usize * BYTES_PER_PIXEL, 0);
        // Memory is given back after a large shrink, but not at each step of a resize.
        self.bytes.shrink_to(self.bytes.len() * 2);
        Canvas::new(self.bytes.as_chunks_mut().0, size)
    }

    /// Copies the pixels into a new image.
    pub fn to_image(&self) -> Image {
        let size = Extent3d { width: self.size.x, height: self.size.y, depth_or_array_layers: 1 };
        let format = TextureFormat::Rgba8UnormSrgb;
        Image::new(size, TextureDimension::D2, self.bytes.clone(), format, RenderAssetUsages::default())
    }
}

/// A render target that the software renderer can draw to.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum RenderTargetId {
    Window(Entity),
    Image(AssetId<Image>),
}

impl RenderTargetId {
    /// Returns `None` for any other kind of target, such as a GPU's texture view.
    pub fn new(target: &NormalizedRenderTarget) -> Option<Self> {
        match target {
            NormalizedRenderTarget::Window(window) => Some(Self::Window(window.entity())),
            NormalizedRenderTarget::Image(image) => Some(Self::Image(image.handle.id())),
            _ => None,
        }
    }
}

/// The pixels of every target that is drawn to, which are kept from frame to frame.
#[derive(Resource, Default)]
pub struct TargetFramebuffers {
    /// The framebuffer is empty for an image that is drawn in place, which holds its own pixels.
    pub framebuffers: HashMap<RenderTargetId, TargetFramebuffer>,
    pub main_textures: HashMap<(RenderTargetId, MainTextureKey), TargetFramebuffer>,
}

impl TargetFramebuffers {
    /// Returns `None` if no camera draws to the window.
    pub fn for_window(&self, window: Entity) -> Option<&TargetFramebuffer> {
        self.framebuffers.get(&RenderTargetId::Window(window))
    }

    /// Frees the framebuffers and main textures of the targets that are not in use.
    pub fn retain(&mut self, is_used: impl Fn(RenderTargetId) -> bool) {
        self.framebuffers.retain(|&target, _| is_used(target));
        self.main_textures.retain(|&(target, _), _| is_used(target));
    }

    /// Takes a target's pixels out, to be drawn into. Hand them back with [`put_back`](Self::put_back): until then an
    /// image that is drawn in place has no data.
    pub fn take(&mut self, target: RenderTargetId, images: &mut Assets<Image>) -> TargetFramebuffer {
        // The access is untracked, since `put_back` marks the image as modified.
        if let RenderTargetId::Image(id) = target
            && let Some(image) = images.get_mut_untracked(id)
            && can_draw_in_place(image)
        {
            return TargetFramebuffer { size: image.size(), bytes: image.data.take().unwrap_or_default() };
        }
        self.framebuffers.remove(&target).unwrap_or_default()
    }

    /// Stores a target's new pixels. An image gets them too, and is marked as modified.
    pub fn put_back(&mut self, target: RenderTargetId, mut framebuffer: TargetFramebuffer, images: &mut Assets<Image>) {
        if let RenderTargetId::Image(id) = target
            && let Some(mut image) = images.get_mut(id)
        {
            if can_draw_in_place(&image) {
                image.data = Some(std::mem::take(&mut framebuffer.bytes));
            } else {
                convert_into_image(&framebuffer, &mut image);
            }
        }
        // Even an emptied framebuffer is stored: its entry tells screenshots that the target was drawn in software.
        self.framebuffers.insert(target, framebuffer);
    }
}

/// Whether an image's bytes are laid out as a framebuffer's, so that they can be drawn into with no copy.
fn can_draw_in_place(image: &Image) -> bool {
    view_format(image) == TextureFormat::Rgba8UnormSrgb
        && image.texture_descriptor.mip_level_count == 1
        && image.texture_descriptor.size.depth_or_array_layers == 1
}

/// Writes a framebuffer into the first layer and mip level of an image, in the image's format.
fn convert_into_image(framebuffer: &TargetFramebuffer, image: &mut Image) {
    // The image may have no data yet.
    let format = view_format(image);
    let texel_bytes = format.block_copy_size(None).unwrap_or(0) as usize;
    let needed_bytes = texel_bytes * framebuffer.bytes.len() / BYTES_PER_PIXEL;
    let data = image.data.get_or_insert_default();
    data.resize(data.len().max(needed_bytes), 0);

    // BGRA is common, and needs only a swap.
    let pixels = framebuffer.bytes.as_chunks::<BYTES_PER_PIXEL>().0;
    if format == TextureFormat::Bgra8UnormSrgb {
        for (texel, &[red, green, blue, alpha]) in data.as_chunks_mut().0.iter_mut().zip(pixels) {
            *texel = [blue, green, red, alpha];
        }
        return;
    }

    // Any other format goes through Bevy's conversion, a pixel at a time.
    let width = framebuffer.size.x;
    for (index, &[red, green, blue, alpha]) in (0..).zip(pixels) {
        let color = Color::srgba_u8(red, green, blue, alpha);
        if image.set_color_at(index % width, index / width, color).is_err() {
            warn_once!("The software renderer cannot draw into an image of format {format:?}.");
            return;
        }
    }
}
