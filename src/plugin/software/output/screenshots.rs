//! Answers `Screenshot` and `Readback`.

use bevy::{
    prelude::*,
    render::{
        gpu_readback::{Readback, ReadbackComplete},
        renderer::RenderDevice,
        storage::ShaderBuffer,
        view::screenshot::{Captured, Capturing, Screenshot, ScreenshotCaptured},
    },
    window::PrimaryWindow,
};

use super::targets::{RenderTargetId, TargetFramebuffers};
use crate::plugin::software::{extract::texture::formats::view_format, scope::SoftwareScope};

pub fn take_screenshots(
    mut commands: Commands,
    requests: Query<(Entity, &Screenshot), Without<Capturing>>,
    primary_window: Query<Entity, With<PrimaryWindow>>,
    targets: Res<TargetFramebuffers>,
    images: Res<Assets<Image>>,
    scope: Res<SoftwareScope>,
) {
    for (entity, screenshot) in &requests {
        let target = screenshot.0.normalize(primary_window.single().ok()).as_ref().and_then(RenderTargetId::new);
        if !scope.draws_all_cameras && target.is_none_or(|target| !targets.framebuffers.contains_key(&target)) {
            continue;
        }
        let image = target.and_then(|target| {
            match (targets.framebuffers.get(&target).filter(|picture| !picture.bytes.is_empty()), target) {
                (Some(picture), _) => Some(picture.to_image()),
                (None, RenderTargetId::Image(id)) => images.get(id).filter(|image| image.data.is_some()).map(|image| {
                    let mut copy = image.clone();
                    copy.texture_descriptor.format = view_format(image);
                    copy
                }),
                (None, RenderTargetId::Window(_)) => None,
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

/// In every frame, as Bevy does.
pub fn complete_readbacks(
    mut commands: Commands,
    requests: Query<(Entity, &Readback)>,
    images: Res<Assets<Image>>,
    buffers: Option<Res<Assets<ShaderBuffer>>>,
) {
    for (entity, request) in &requests {
        let data = match request {
            Readback::Texture(image) => images.get(image).and_then(padded_rows),
            Readback::Buffer { buffer, start_offset_and_size } => {
                buffers.as_ref().and_then(|buffers| buffers.get(buffer)).map(|buffer| {
                    let bytes = buffer.data.as_deref().unwrap_or_default();
                    let whole = (bytes.len() as u64).max(buffer.buffer_description.size);
                    let (start, len) = start_offset_and_size.unwrap_or((0, whole));
                    bytes
                        .iter()
                        .copied()
                        .chain(std::iter::repeat(0))
                        .take(whole as usize)
                        .skip(start as usize)
                        .take(len as usize)
                        .collect()
                })
            }
        };
        data.into_iter().for_each(|data| commands.trigger(ReadbackComplete { entity, data }));
    }
}

/// A GPU copies rows at multiples of 256 bytes.
fn padded_rows(image: &Image) -> Option<Vec<u8>> {
    let (format, size) = (image.texture_descriptor.format, image.texture_descriptor.size);
    let row = (format.block_copy_size(None).filter(|_| !format.is_compressed())? as usize * size.width as usize).max(1);
    let stride = RenderDevice::align_copy_bytes_per_row(row);
    let mut data = vec![0; stride * size.height as usize * size.depth_or_array_layers as usize];
    for (target, source) in data.chunks_mut(stride).zip(image.data.as_deref().unwrap_or_default().chunks_exact(row)) {
        target[..row].copy_from_slice(source);
    }
    Some(data)
}
