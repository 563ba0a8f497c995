//! What the device remembers of a bind group, from which a material's own shaders are fed.

use std::sync::{Arc, OnceLock};

use bevy::{
    asset::AssetId,
    image::{Image, ImageSamplerDescriptor},
};
use wgpu::{custom::*, *};

use super::resources::{CpuBuffer, do_nothing};

/// A texture and all of its views, with the asset that they stand for. Bevy's fallback images have none.
#[derive(Clone, Debug, Default)]
pub struct NullTexture(pub Arc<OnceLock<AssetId<Image>>>);

#[derive(Debug)]
pub struct NullSampler(pub ImageSamplerDescriptor);

#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "shaders"), expect(dead_code))]
pub enum BoundResource {
    /// From this byte on.
    Buffer(CpuBuffer, usize),
    Image(Option<AssetId<Image>>),
    Sampler(ImageSamplerDescriptor),
}

/// By binding. Arrays of bindings are left out.
#[derive(Clone, Debug, Default)]
#[cfg_attr(not(feature = "shaders"), expect(dead_code))]
pub struct RecordedBindGroup(pub Vec<(u32, BoundResource)>);

impl RecordedBindGroup {
    pub fn new(descriptor: &BindGroupDescriptor) -> Self {
        let bound = |resource: &BindingResource| match resource {
            BindingResource::Buffer(part) => {
                Some(BoundResource::Buffer(part.buffer.as_custom::<CpuBuffer>()?.clone(), part.offset as usize))
            }
            BindingResource::TextureView(view) => {
                Some(BoundResource::Image(view.as_custom::<NullTexture>()?.0.get().copied()))
            }
            BindingResource::Sampler(sampler) => {
                Some(BoundResource::Sampler(sampler.as_custom::<NullSampler>()?.0.clone()))
            }
            _ => None,
        };
        Self(descriptor.entries.iter().filter_map(|entry| Some((entry.binding, bound(&entry.resource)?))).collect())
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
