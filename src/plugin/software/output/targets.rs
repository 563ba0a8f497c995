//! The pictures that cameras draw into.

use bevy::{
    asset::RenderAssetUsages,
    camera::NormalizedRenderTarget,
    platform::collections::HashMap,
    prelude::*,
    render::render_resource::{Extent3d, TextureDimension, TextureFormat},
};

use super::composite::MainTextureKey;
use crate::{plugin::software::extract::texture::formats::view_format, raster::Canvas};

/// In RGBA with sRGB colours.
#[derive(Default)]
pub struct TargetFramebuffer {
    pub size: UVec2,
    pub bytes: Vec<u8>,
}

impl TargetFramebuffer {
    pub fn canvas(&mut self, size: UVec2) -> Canvas<'_> {
        self.size = size;
        self.bytes.resize(size.x as usize * size.y as usize * 4, 0);
        self.bytes.shrink_to(self.bytes.len() * 2);
        Canvas::new(self.bytes.as_chunks_mut().0, size)
    }

    pub fn to_image(&self) -> Image {
        let size = Extent3d { width: self.size.x, height: self.size.y, depth_or_array_layers: 1 };
        Image::new(
            size,
            TextureDimension::D2,
            self.bytes.clone(),
            TextureFormat::Rgba8UnormSrgb,
            RenderAssetUsages::default(),
        )
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum RenderTargetId {
    Window(Entity),
    Image(AssetId<Image>),
}

impl RenderTargetId {
    pub fn new(target: &NormalizedRenderTarget) -> Option<Self> {
        match target {
            NormalizedRenderTarget::Window(window) => Some(Self::Window(window.entity())),
            NormalizedRenderTarget::Image(image) => Some(Self::Image(image.handle.id())),
            _ => None,
        }
    }
}

/// Every target that is drawn to. The picture is empty for an image that holds its own pixels.
#[derive(Resource, Default)]
pub struct TargetFramebuffers {
    pub framebuffers: HashMap<RenderTargetId, TargetFramebuffer>,
    pub main_textures: HashMap<(RenderTargetId, MainTextureKey), TargetFramebuffer>,
}

/// Whether an image's own bytes can be drawn into.
fn can_draw_in_place(image: &Image) -> bool {
    view_format(image) == TextureFormat::Rgba8UnormSrgb
        && image.texture_descriptor.mip_level_count == 1
        && image.texture_descriptor.size.depth_or_array_layers == 1
}

impl TargetFramebuffers {
    pub fn for_window(&self, window: Entity) -> Option<&TargetFramebuffer> {
        self.framebuffers.get(&RenderTargetId::Window(window))
    }

    pub fn retain(&mut self, is_used: impl Fn(RenderTargetId) -> bool) {
        self.framebuffers.retain(|&target, _| is_used(target));
        self.main_textures.retain(|&(target, _), _| is_used(target));
    }

    /// Hand it back with [`Targets::put`].
    pub fn take(&mut self, target: RenderTargetId, images: &mut Assets<Image>) -> TargetFramebuffer {
        if let RenderTargetId::Image(id) = target
            && let Some(image) = images.get_mut_untracked(id).filter(|image| can_draw_in_place(image))
        {
            return TargetFramebuffer { size: image.size(), bytes: image.data.take().unwrap_or_default() };
        }
        self.framebuffers.remove(&target).unwrap_or_default()
    }

    pub fn put_back(&mut self, target: RenderTargetId, mut picture: TargetFramebuffer, images: &mut Assets<Image>) {
        if let RenderTargetId::Image(id) = target
            && let Some(mut image) = images.get_mut(id)
        {
            if can_draw_in_place(&image) {
                image.data = Some(std::mem::take(&mut picture.bytes));
            } else {
                convert_into_image(&picture, &mut image);
            }
        }
        self.framebuffers.insert(target, picture);
    }
}

fn convert_into_image(picture: &TargetFramebuffer, image: &mut Image) {
    let format = view_format(image);
    let len = format.block_copy_size(None).unwrap_or(0) as usize * picture.bytes.len() / 4;
    let data = image.data.get_or_insert_default();
    data.resize(data.len().max(len), 0);
    let pixels = picture.bytes.as_chunks::<4>().0;
    if format == TextureFormat::Bgra8UnormSrgb {
        data.as_chunks_mut().0.iter_mut().zip(pixels).for_each(|(target, &[r, g, b, a])| *target = [b, g, r, a]);
        return;
    }
    for (index, &[r, g, b, a]) in (0..).zip(pixels) {
        if image.set_color_at(index % picture.size.x, index / picture.size.x, Color::srgba_u8(r, g, b, a)).is_err() {
            warn_once!("The software renderer cannot draw into an image of format {format:?}.");
            return;
        }
    }
}
