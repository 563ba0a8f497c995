//! Devices that accept every call and draw nothing, so that a frame costs only Bevy's and wgpu's work on the CPU.

use std::sync::Arc;

use bevy::{
    render::{
        renderer::{RenderAdapter, RenderAdapterInfo, RenderInstance, RenderQueue, WgpuWrapper},
        settings::RenderCreation,
    },
    tasks::block_on,
};
use wgpu::{Features, Limits};

/// A device like a desktop GPU: with GPU preprocessing, indirect draws and bindless textures.
pub fn full() -> RenderCreation {
    let limits = Limits {
        max_texture_dimension_2d: 16_384,
        max_texture_array_layers: 2048,
        max_bind_groups: 8,
        max_sampled_textures_per_shader_stage: 1 << 20,
        max_samplers_per_shader_stage: 4096,
        max_binding_array_elements_per_shader_stage: 1 << 20,
        max_binding_array_sampler_elements_per_shader_stage: 4096,
        max_storage_buffers_per_shader_stage: 64,
        max_storage_textures_per_shader_stage: 64,
        max_immediate_size: 256,
        ..Limits::default()
    };
    // This adapter reports no features of its own for any format, so Bevy must not rely on those.
    let unwanted = Features::TEXTURE_ADAPTER_SPECIFIC_FORMAT_FEATURES | Features::MAPPABLE_PRIMARY_BUFFERS;
    idle(Features::all() - Features::all_experimental_mask() - unwanted, limits)
}

/// A device with WebGL2's limits, and no optional features.
pub fn webgl2() -> RenderCreation {
    idle(Features::empty(), Limits::downlevel_webgl2_defaults())
}

/// Creates a device on wgpu's `noop` back end.
fn idle(required_features: Features, required_limits: Limits) -> RenderCreation {
    let instance = wgpu::Instance::new(wgpu::InstanceDescriptor {
        backends: wgpu::Backends::NOOP,
        flags: wgpu::InstanceFlags::empty(),
        backend_options: wgpu::BackendOptions { noop: wgpu::NoopBackendOptions { enable: true }, ..Default::default() },
        ..wgpu::InstanceDescriptor::new_without_display_handle()
    });
    let adapter = block_on(instance.request_adapter(&Default::default())).expect("wgpu's noop back end has an adapter");
    let descriptor = wgpu::DeviceDescriptor { required_features, required_limits, ..Default::default() };
    let (device, queue) = block_on(adapter.request_device(&descriptor)).expect("it has every feature");
    RenderCreation::manual(
        device.into(),
        RenderQueue(Arc::new(WgpuWrapper::new(queue))),
        RenderAdapterInfo(WgpuWrapper::new(adapter.get_info())),
        RenderAdapter(Arc::new(WgpuWrapper::new(adapter))),
        RenderInstance(Arc::new(WgpuWrapper::new(instance))),
    )
}
