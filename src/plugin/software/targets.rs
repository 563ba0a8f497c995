//! The pictures that cameras draw into, and screenshots of them.

use bevy::{
    asset::RenderAssetUsages,
    camera::NormalizedRenderTarget,
    platform::collections::HashMap,
    prelude::*,
    render::{
        render_resource::{Extent3d, TextureDimension, TextureFormat},
        view::screenshot::{Captured, Capturing, Screenshot, ScreenshotCaptured},
    },
    window::PrimaryWindow,
};

use super::read::images::view_format;
use crate::raster::Canvas;

/// In RGBA with sRGB colours.
#[derive(Default)]
pub struct Picture {
    pub size: UVec2,
    pub bytes: Vec<u8>,
}

impl Picture {
    pub fn canvas(&mut self, size: UVec2) -> Canvas<'_> {
        self.size = size;
        self.bytes.resize(size.x as usize * size.y as usize * 4, 0);
        self.bytes.shrink_to(self.bytes.len() * 2);
        Canvas::new(self.bytes.as_chunks_mut().0, size)
    }

    fn to_image(&self) -> Image {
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
pub enum Target {
    Window(Entity),
    Image(AssetId<Image>),
}

impl Target {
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
pub struct Targets(HashMap<Target, Picture>);

/// Whether an image's own bytes can be drawn into.
fn is_native(image: &Image) -> bool {
    view_format(image) == TextureFormat::Rgba8UnormSrgb
        && image.texture_descriptor.mip_level_count == 1
        && image.texture_descriptor.size.depth_or_array_layers == 1
}

impl Targets {
    pub fn window(&self, window: Entity) -> Option<&Picture> {
        self.0.get(&Target::Window(window))
    }

    pub fn retain(&mut self, is_used: impl Fn(Target) -> bool) {
        self.0.retain(|&target, _| is_used(target));
    }

    /// Hand it back with [`Targets::put`].
    pub fn take(&mut self, target: Target, images: &mut Assets<Image>) -> Picture {
        if let Target::Image(id) = target
            && let Some(image) = images.get_mut_untracked(id).filter(|image| is_native(image))
        {
            return Picture { size: image.size(), bytes: image.data.take().unwrap_or_default() };
        }
        self.0.remove(&target).unwrap_or_default()
    }

    pub fn put(&mut self, target: Target, mut picture: Picture, images: &mut Assets<Image>) {
        if let Target::Image(id) = target
            && let Some(mut image) = images.get_mut(id)
        {
            if is_native(&image) {
                image.data = Some(std::mem::take(&mut picture.bytes));
            } else {
                convert(&picture, &mut image);
            }
        }
        self.0.insert(target, picture);
    }
}

fn convert(picture: &Picture, image: &mut Image) {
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

pub fn take_screenshots(
    mut commands: Commands,
    requests: Query<(Entity, &Screenshot), Without<Capturing>>,
    primary_window: Query<Entity, With<PrimaryWindow>>,
    targets: Res<Targets>,
    images: Res<Assets<Image>>,
    scope: Res<super::Scope>,
) {
    for (entity, screenshot) in &requests {
        let target = screenshot.0.normalize(primary_window.single().ok()).as_ref().and_then(Target::new);
        if !scope.draws_everything && target.is_none_or(|target| !targets.0.contains_key(&target)) {
            continue;
        }
        let image = target.and_then(|target| {
            match (targets.0.get(&target).filter(|picture| !picture.bytes.is_empty()), target) {
                (Some(picture), _) => Some(picture.to_image()),
                (None, Target::Image(id)) => images.get(id).filter(|image| image.data.is_some()).map(|image| {
                    let mut copy = image.clone();
                    copy.texture_descriptor.format = view_format(image);
                    copy
                }),
                (None, Target::Window(_)) => None,
            }
        });
        if let Some(image) = image {
            // Without its request, Bevy's renderer will not capture it a second time.
            commands.entity(entity).insert((Capturing, Captured)).remove::<Screenshot>();
            commands.trigger(ScreenshotCaptured { entity, image });
        } else {
            warn!("No camera draws to {:?}, so there is no screenshot of it.", screenshot.0);
            commands.entity(entity).despawn();
        }
    }
}
