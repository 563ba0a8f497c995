//! Gives the render world what a material's bind group is made from. An image there holds only its asset's id.

use bevy::{
    ecs::message::MessageCursor,
    image::ImageSampler,
    prelude::*,
    render::{
        render_asset::RenderAssets,
        render_resource::DefaultImageSampler,
        renderer::RenderDevice,
        storage::{GpuShaderBuffer, ShaderBuffer},
        texture::GpuImage,
    },
};

use crate::plugin::software::device::{CpuBuffer, NullTexture};

#[derive(Default)]
pub struct RenderAssetSync {
    image_events: MessageCursor<AssetEvent<Image>>,
    buffer_events: MessageCursor<AssetEvent<ShaderBuffer>>,
}

/// The assets that have changed, or have gone.
pub fn changed_assets<'a, A: Asset>(
    cursor: &'a mut MessageCursor<AssetEvent<A>>,
    main: &'a World,
) -> impl Iterator<Item = (AssetId<A>, Option<&'a A>)> {
    let events = main.get_resource::<Messages<AssetEvent<A>>>().map(|events| cursor.read(events));
    events.into_iter().flatten().filter_map(|event| match *event {
        AssetEvent::Added { id } | AssetEvent::Modified { id } | AssetEvent::Removed { id } => {
            Some((id, main.get_resource::<Assets<A>>()?.get(id)))
        }
        _ => None,
    })
}

impl RenderAssetSync {
    pub fn update(&mut self, main: &World, render: &mut World) -> Option<()> {
        let (device, default) =
            (main.get_resource::<RenderDevice>()?, render.get_resource::<DefaultImageSampler>()?.clone());
        let mut images = render.get_resource_mut::<RenderAssets<GpuImage>>()?;
        for (id, image) in changed_assets(&mut self.image_events, main) {
            match image {
                Some(image) => images.insert(id, gpu_image(id, image, device, &default)),
                None => images.remove(id),
            };
        }
        let mut buffers = render.get_resource_mut::<RenderAssets<GpuShaderBuffer>>()?;
        for (id, source) in changed_assets(&mut self.buffer_events, main) {
            // Bind groups keep the buffer, so an edit goes into the same one.
            let (earlier, Some(source)) = (buffers.remove(id), source) else { continue };
            let buffer =
                earlier.map_or_else(|| device.create_buffer(&source.buffer_description), |earlier| earlier.buffer);
            if let Some(bytes) = buffer.as_custom::<CpuBuffer>() {
                bytes.replace(source.data.clone().unwrap_or_default());
            }
            let (buffer_descriptor, had_data) = (source.buffer_description.clone(), source.data.is_some());
            buffers.insert(id, GpuShaderBuffer { buffer, buffer_descriptor, had_data });
        }
        Some(())
    }
}

fn gpu_image(id: AssetId<Image>, image: &Image, device: &RenderDevice, default: &DefaultImageSampler) -> GpuImage {
    let texture = device.create_texture(&image.texture_descriptor);
    let texture_view = texture.create_view(&Default::default());
    texture_view.as_custom::<NullTexture>().inspect(|view| _ = view.0.set(id));
    GpuImage {
        texture,
        texture_view,
        sampler: match &image.sampler {
            ImageSampler::Default => (**default).clone(),
            ImageSampler::Descriptor(descriptor) => device.create_sampler(&descriptor.as_wgpu()),
        },
        texture_descriptor: image.texture_descriptor.clone(),
        texture_view_descriptor: image.texture_view_descriptor.clone(),
        had_data: image.data.is_some(),
    }
}
