//! What the device records of textures, samplers and bind groups. A custom material's shaders are fed from this.

use std::sync::{Arc, OnceLock};

use bevy::{
    asset::AssetId,
    image::{Image, ImageSamplerDescriptor},
};
use wgpu::{custom::*, *};

use super::resources::{CpuBuffer, do_nothing};

/// A texture, or any of its views. It has no texels.
#[derive(Clone, Debug, Default)]
pub struct NullTexture {
    /// The asset that it stands for, which its views share. Bevy's fallback images have none.
    pub image_id: Arc<OnceLock<AssetId<Image>>>,
}

/// A sampler, which is only its settings.
#[derive(Debug)]
pub struct NullSampler(pub ImageSamplerDescriptor);

/// What one entry of a bind group refers to.
#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "shaders"), expect(dead_code))]
pub enum BoundResource {
    /// A buffer, from this byte on.
    Buffer {
        buffer: CpuBuffer,
        byte_offset: usize,
    },
    /// An image, or `None` for a texture that is no asset.
    Image(Option<AssetId<Image>>),
    Sampler(ImageSamplerDescriptor),
}

impl BoundResource {
    /// Returns `None` for a kind of resource that is not recorded, such as an array of bindings.
    fn new(resource: &BindingResource) -> Option<Self> {
        match resource {
            BindingResource::Buffer(binding) => {
                let buffer = binding.buffer.as_custom::<CpuBuffer>()?.clone();
                Some(Self::Buffer { buffer, byte_offset: binding.offset as usize })
            }
            BindingResource::TextureView(view) => {
                let texture = view.as_custom::<NullTexture>()?;
                Some(Self::Image(texture.image_id.get().copied()))
            }
            BindingResource::Sampler(sampler) => {
                let NullSampler(descriptor) = sampler.as_custom()?;
                Some(Self::Sampler(descriptor.clone()))
            }
            _ => None,
        }
    }
}

/// A bind group.
#[derive(Clone, Debug, Default)]
#[cfg_attr(not(feature = "shaders"), expect(dead_code))]
pub struct RecordedBindGroup {
    /// Each resource, with its binding. Arrays of bindings are left out.
    pub entries: Vec<(u32, BoundResource)>,
}

impl RecordedBindGroup {
    pub fn new(descriptor: &BindGroupDescriptor) -> Self {
        let record = |entry: &BindGroupEntry| Some((entry.binding, BoundResource::new(&entry.resource)?));
        Self { entries: descriptor.entries.iter().filter_map(record).collect() }
    }
}

impl TextureInterface for NullTexture {
    fn create_view(&self, _: &TextureViewDescriptor) -> DispatchTextureView {
        DispatchTextureView::custom(self.clone())
    }

    do_nothing! { &Self: destroy(); }
}

impl BindGroupInterface for RecordedBindGroup {}
impl SamplerInterface for NullSampler {}
impl TextureViewInterface for NullTexture {}
