//! What the device remembers of a bind group, from which a material's own shaders are fed.

use std::sync::{Arc, OnceLock};

use bevy::{
    asset::AssetId,
    image::{Image, ImageSamplerDescriptor},
};
use wgpu::{custom::*, *};

use super::resources::{Bytes, do_nothing};

/// A texture and all of its views, with the asset that they stand for. Bevy's fallback images have none.
#[derive(Clone, Debug, Default)]
pub struct TextureOf(pub Arc<OnceLock<AssetId<Image>>>);

#[derive(Debug)]
pub struct SamplerOf(pub ImageSamplerDescriptor);

#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "shaders"), expect(dead_code))]
pub enum Bound {
    /// From this byte on.
    Buffer(Bytes, usize),
    Image(Option<AssetId<Image>>),
    Sampler(ImageSamplerDescriptor),
}

/// By binding. Arrays of bindings are left out.
#[derive(Clone, Debug, Default)]
#[cfg_attr(not(feature = "shaders"), expect(dead_code))]
pub struct Bindings(pub Vec<(u32, Bound)>);

impl Bindings {
    pub fn new(descriptor: &BindGroupDescriptor) -> Self {
        let bound = |resource: &BindingResource| match resource {
            BindingResource::Buffer(part) => {
                Some(Bound::Buffer(part.buffer.as_custom::<Bytes>()?.clone(), part.offset as usize))
            }
            BindingResource::TextureView(view) => Some(Bound::Image(view.as_custom::<TextureOf>()?.0.get().copied())),
            BindingResource::Sampler(sampler) => Some(Bound::Sampler(sampler.as_custom::<SamplerOf>()?.0.clone())),
            _ => None,
        };
        Self(descriptor.entries.iter().filter_map(|entry| Some((entry.binding, bound(&entry.resource)?))).collect())
    }
}

impl TextureInterface for TextureOf {
    fn create_view(&self, _: &TextureViewDescriptor) -> DispatchTextureView {
        DispatchTextureView::custom(self.clone())
    }

    do_nothing! { &Self: destroy(); }
}

impl BindGroupInterface for Bindings {}
impl SamplerInterface for SamplerOf {}
impl TextureViewInterface for TextureOf {}
