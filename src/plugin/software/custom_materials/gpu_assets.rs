//! Gives the render world the images and buffers that a material's bind group is made from, in place of Bevy's systems
//! that would upload them. An image there holds no texels, only its asset's id.

use bevy::{
    ecs::message::MessageCursor,
    image::ImageSampler,
    prelude::*,
    render::{
        render_asset::RenderAssets,
        render_resource::{Buffer, DefaultImageSampler},
        renderer::RenderDevice,
        storage::{GpuShaderBuffer, ShaderBuffer},
        texture::GpuImage,
    },
};

use crate::plugin::software::device::{CpuBuffer, NullTexture};

/// Keeps the render world's images and shader buffers in step with the main world's assets.
#[derive(Default)]
pub struct RenderAssetSync {
    image_events: MessageCursor<AssetEvent<Image>>,
    buffer_events: MessageCursor<AssetEvent<ShaderBuffer>>,
}

impl RenderAssetSync {
    /// Applies the changes since the last call. They wait while the render world lacks a resource for them.
    pub fn update(&mut self, main: &World, render: &mut World) {
        let Some(device) = main.get_resource::<RenderDevice>() else { return };
        let Some(default_sampler) = render.get_resource::<DefaultImageSampler>().cloned() else { return };

        let Some(mut images) = render.get_resource_mut::<RenderAssets<GpuImage>>() else { return };
        for (id, image) in changed_assets(&mut self.image_events, main) {
            match image {
                Some(image) => images.insert(id, gpu_image(id, image, device, &default_sampler)),
                None => images.remove(id),
            };
        }

        let Some(mut buffers) = render.get_resource_mut::<RenderAssets<GpuShaderBuffer>>() else { return };
        for (id, source) in changed_assets(&mut self.buffer_events, main) {
            // The old entry is taken out in any case. If the asset still exists, its buffer goes into the new one.
            let existing = buffers.remove(id).map(|earlier| earlier.buffer);
            if let Some(source) = source {
                buffers.insert(id, gpu_buffer(source, existing, device));
            }
        }
    }
}

/// The assets that were added, modified or removed since the cursor last read, each with its value if it still exists.
pub fn changed_assets<'a, A: Asset>(
    cursor: &'a mut MessageCursor<AssetEvent<A>>,
    main: &'a World,
) -> impl Iterator<Item = (AssetId<A>, Option<&'a A>)> {
    let events = main.get_resource::<Messages<AssetEvent<A>>>().map(|events| cursor.read(events));
    events.into_iter().flatten().filter_map(|event| match *event {
        AssetEvent::Added { id } | AssetEvent::Modified { id } | AssetEvent::Removed { id } => {
            // The asset is looked up as it is now, so the kind and the order of its events do not matter.
            Some((id, main.get_resource::<Assets<A>>()?.get(id)))
        }
        _ => None,
    })
}

/// An empty texture that stands for an image.
fn gpu_image(
    id: AssetId<Image>,
    image: &Image,
    device: &RenderDevice,
    default_sampler: &DefaultImageSampler,
) -> GpuImage {
    // A bind group records this id, by which the renderer finds the texels in the main world.
    let texture = device.create_texture(&image.texture_descriptor);
    let texture_view = texture.create_view(&default());
    if let Some(view) = texture_view.as_custom::<NullTexture>() {
        _ = view.image_id.set(id);
    }

    let sampler = match &image.sampler {
        ImageSampler::Default => (**default_sampler).clone(),
        ImageSampler::Descriptor(descriptor) => device.create_sampler(&descriptor.as_wgpu()),
    };
    GpuImage {
        texture,
        texture_view,
        sampler,
        texture_descriptor: image.texture_descriptor.clone(),
        texture_view_descriptor: image.texture_view_descriptor.clone(),
        had_data: image.data.is_some(),
    }
}

/// A buffer with a copy of the asset's bytes. An edit goes into the existing buffer, since bind groups hold on to it.
fn gpu_buffer(source: &ShaderBuffer, existing: Option<Buffer>, device: &RenderDevice) -> GpuShaderBuffer {
    let buffer = existing.unwrap_or_else(|| device.create_buffer(&source.buffer_description));
    if let Some(contents) = buffer.as_custom::<CpuBuffer>() {
        contents.replace(source.data.clone().unwrap_or_default());
    }
    GpuShaderBuffer { buffer, buffer_descriptor: source.buffer_description.clone(), had_data: source.data.is_some() }
}
