//! Answers Bevy's `Screenshot` and `Readback` requests from memory, in the frame in which they are made.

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

/// Answers each new `Screenshot`. Beside Bevy's renderer, it answers only those of targets that were drawn in software.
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
        let was_drawn = target.is_some_and(|target| targets.framebuffers.contains_key(&target));
        if !scope.draws_all_cameras && !was_drawn {
            continue;
        }

        if let Some(image) = target.and_then(|target| copy_target(target, &targets, &images)) {
            // Without its request, Bevy's renderer will not capture it a second time.
            commands.entity(entity).insert((Capturing, Captured)).remove::<Screenshot>();
            commands.trigger(ScreenshotCaptured { entity, image });
        } else {
            warn!("No camera draws to {:?}, so there is no screenshot of it.", screenshot.0);
            commands.entity(entity).despawn();
        }
    }
}

/// A copy of a target's pixels, from its framebuffer or else from the image that holds them.
fn copy_target(target: RenderTargetId, targets: &TargetFramebuffers, images: &Assets<Image>) -> Option<Image> {
    // The framebuffer is empty for an image that is drawn in place.
    if let Some(framebuffer) = targets.framebuffers.get(&target)
        && !framebuffer.bytes.is_empty()
    {
        return Some(framebuffer.to_image());
    }

    let RenderTargetId::Image(id) = target else { return None };
    let image = images.get(id).filter(|image| image.data.is_some())?;
    let mut copy = image.clone();
    copy.texture_descriptor.format = view_format(image);
    Some(copy)
}

/// Answers every `Readback` in every frame, as Bevy does.
pub fn complete_readbacks(
    mut commands: Commands,
    requests: Query<(Entity, &Readback)>,
    images: Res<Assets<Image>>,
    buffers: Option<Res<Assets<ShaderBuffer>>>,
) {
    for (entity, request) in &requests {
        let data = match request {
            Readback::Texture(image) => images.get(image).and_then(read_texture),
            Readback::Buffer { buffer, start_offset_and_size } => {
                let buffer = buffers.as_ref().and_then(|buffers| buffers.get(buffer));
                buffer.map(|buffer| read_buffer(buffer, *start_offset_and_size))
            }
        };
        if let Some(data) = data {
            commands.trigger(ReadbackComplete { entity, data });
        }
    }
}

/// The bytes of a buffer, or of a range of it. What lies past its data, up to its declared size, is zero.
fn read_buffer(buffer: &ShaderBuffer, start_offset_and_size: Option<(u64, u64)>) -> Vec<u8> {
    let data = buffer.data.as_deref().unwrap_or_default();
    let buffer_size = (data.len() as u64).max(buffer.buffer_description.size);
    let (start, size) = start_offset_and_size.unwrap_or((0, buffer_size));

    let all_bytes = data.iter().copied().chain(std::iter::repeat(0)).take(buffer_size as usize);
    all_bytes.skip(start as usize).take(size as usize).collect()
}

/// The bytes of an image, with each row padded to a multiple of 256 bytes, as a GPU copies them. Returns `None` for a
/// compressed format, or one that cannot be copied.
fn read_texture(image: &Image) -> Option<Vec<u8>> {
    let format = image.texture_descriptor.format;
    if format.is_compressed() {
        return None;
    }
    let size = image.texture_descriptor.size;
    let row_bytes = (format.block_copy_size(None)? as usize * size.width as usize).max(1);
    let stride = RenderDevice::align_copy_bytes_per_row(row_bytes);

    // Rows for which the image has no data stay zero.
    let mut padded = vec![0; stride * size.height as usize * size.depth_or_array_layers as usize];
    let rows = image.data.as_deref().unwrap_or_default().chunks_exact(row_bytes);
    for (padded_row, row) in padded.chunks_mut(stride).zip(rows) {
        padded_row[..row_bytes].copy_from_slice(row);
    }
    Some(padded)
}
