//! A wgpu back end that accepts every call: its instance, adapter, device and queue.
//!
//! wgpu's own `noop` back end validates its calls, so a plugin could still panic on it, and it gives no way to read a
//! material's uniforms.

use std::{future::ready, pin::Pin, sync::Arc};

use bevy::render::{
    renderer::{RenderAdapter, RenderAdapterInfo, RenderInstance, RenderQueue, WgpuWrapper},
    settings::RenderCreation,
};
use wgpu::{custom::*, *};

use super::{
    bindings::{NullSampler, NullTexture, RecordedBindGroup},
    passes::NullEncoder,
    resources::{CpuBuffer, MappedRange, NullBackend, do_nothing},
};
use crate::raster;

/// Has Bevy's `RenderPlugin` use this back end, and look for no GPU.
pub fn render_creation() -> RenderCreation {
    RenderCreation::manual(
        Device::from_custom(NullBackend).into(),
        RenderQueue(Arc::new(WgpuWrapper::new(Queue::from_custom(NullBackend)))),
        RenderAdapterInfo(WgpuWrapper::new(NullBackend.get_info())),
        RenderAdapter(Arc::new(WgpuWrapper::new(Adapter::from_custom(NullBackend)))),
        RenderInstance(Arc::new(WgpuWrapper::new(Instance::from_custom(NullBackend)))),
    )
}

/// The features that the device claims. Arrays of bindings are not among them, so that no material is bindless, and
/// each has a bind group of its own.
fn features() -> Features {
    // Bevy's image loaders accept only the compressed formats that the device claims.
    let compressed =
        Features::TEXTURE_COMPRESSION_BC | Features::TEXTURE_COMPRESSION_ETC2 | Features::TEXTURE_COMPRESSION_ASTC;
    let formats = Features::TEXTURE_FORMAT_16BIT_NORM
        | Features::FLOAT32_FILTERABLE
        | Features::TEXTURE_ADAPTER_SPECIFIC_FORMAT_FEATURES;
    compressed | formats | Features::POLYGON_MODE_LINE | Features::IMMEDIATES | Features::ADDRESS_MODE_CLAMP_TO_BORDER
}

/// Generous limits, so that Bevy and other plugins take their usual paths.
fn limits() -> Limits {
    Limits {
        max_texture_dimension_2d: raster::Texture::MAX_SIZE,
        max_texture_array_layers: 1 << 16,
        max_bind_groups: 8,
        max_sampled_textures_per_shader_stage: 64,
        max_storage_buffers_per_shader_stage: 16,
        max_storage_textures_per_shader_stage: 16,
        max_immediate_size: 256,
        ..Limits::default()
    }
}

impl InstanceInterface for NullBackend {
    fn new(_: InstanceDescriptor) -> Self {
        Self
    }

    unsafe fn create_surface(&self, _: SurfaceTargetUnsafe) -> Result<DispatchSurface, CreateSurfaceError> {
        Ok(DispatchSurface::custom(NullBackend))
    }

    fn request_adapter(&self, _: &RequestAdapterOptions) -> Pin<Box<dyn RequestAdapterFuture>> {
        Box::pin(ready(Ok(DispatchAdapter::custom(NullBackend))))
    }

    fn enumerate_adapters(&self, _: Backends) -> Pin<Box<dyn EnumerateAdapterFuture>> {
        Box::pin(ready(vec![DispatchAdapter::custom(NullBackend)]))
    }

    fn poll_all_devices(&self, _: bool) -> bool {
        true
    }

    fn wgsl_language_features(&self) -> WgslLanguageFeatures {
        WgslLanguageFeatures::empty()
    }
}

/// Defines methods that ignore their arguments, and return the value of an expression.
macro_rules! answer {
    ($($name:ident($($argument:ty),*) -> $result:ty = $value:expr;)*) => {$(
        fn $name(&self, $(_: $argument),*) -> $result {
            $value
        }
    )*};
}

impl SurfaceInterface for NullBackend {
    answer! {
        get_capabilities(&DispatchAdapter) -> SurfaceCapabilities = SurfaceCapabilities::default();
        // There is never a texture to present. The software renderer shows its frames in its own way.
        get_current_texture() -> (Option<DispatchTexture>, SurfaceStatus, DispatchSurfaceOutputDetail) =
            (None, SurfaceStatus::Timeout, DispatchSurfaceOutputDetail::custom(NullBackend));
    }

    do_nothing! { &Self: configure(&DispatchDevice, &SurfaceConfiguration); }
}

impl SurfaceOutputDetailInterface for NullBackend {
    do_nothing! { &Self: present(); texture_discard(); }
}

impl AdapterInterface for NullBackend {
    fn get_info(&self) -> AdapterInfo {
        AdapterInfo {
            name: "bevy_sightline's software renderer".into(),
            vendor: 0,
            device: 0,
            device_type: DeviceType::Cpu,
            device_pci_bus_id: String::new(),
            driver: String::new(),
            driver_info: String::new(),
            backend: Backend::Noop,
            subgroup_min_size: MINIMUM_SUBGROUP_MIN_SIZE,
            subgroup_max_size: MAXIMUM_SUBGROUP_MAX_SIZE,
            transient_saves_memory: false,
        }
    }

    fn get_texture_format_features(&self, format: TextureFormat) -> TextureFormatFeatures {
        TextureFormatFeatures { allowed_usages: TextureUsages::all(), ..format.guaranteed_format_features(features()) }
    }

    answer! {
        request_device(&DeviceDescriptor) -> Pin<Box<dyn RequestDeviceFuture>> =
            Box::pin(ready(Ok((DispatchDevice::custom(NullBackend), DispatchQueue::custom(NullBackend)))));
        is_surface_supported(&DispatchSurface) -> bool = false;
        features() -> Features = features();
        limits() -> Limits = limits();
        downlevel_capabilities() -> DownlevelCapabilities = DownlevelCapabilities::default();
        get_presentation_timestamp() -> PresentationTimestamp = PresentationTimestamp::INVALID_TIMESTAMP;
        cooperative_matrix_properties() -> Vec<CooperativeMatrixProperties> = Vec::new();
    }
}

/// Defines methods that create an object with no state.
macro_rules! create_stateless {
    ($($name:ident($($argument:ty),*) -> $result:ident;)*) => {
        answer! { $($name($($argument),*) -> $result = $result::custom(NullBackend);)* }
    };
}

impl DeviceInterface for NullBackend {
    unsafe fn create_shader_module_passthrough(&self, _: &ShaderModuleDescriptorPassthrough) -> DispatchShaderModule {
        DispatchShaderModule::custom(NullBackend)
    }

    unsafe fn create_pipeline_cache(&self, _: &PipelineCacheDescriptor) -> DispatchPipelineCache {
        DispatchPipelineCache::custom(NullBackend)
    }

    unsafe fn start_graphics_debugger_capture(&self) {}

    unsafe fn stop_graphics_debugger_capture(&self) {}

    fn create_bind_group(&self, descriptor: &BindGroupDescriptor) -> DispatchBindGroup {
        DispatchBindGroup::custom(RecordedBindGroup::new(descriptor))
    }

    fn create_sampler(&self, descriptor: &SamplerDescriptor) -> DispatchSampler {
        DispatchSampler::custom(NullSampler(descriptor.clone().into()))
    }

    create_stateless! {
        create_shader_module(ShaderModuleDescriptor, ShaderRuntimeChecks) -> DispatchShaderModule;
        create_bind_group_layout(&BindGroupLayoutDescriptor) -> DispatchBindGroupLayout;
        create_pipeline_layout(&PipelineLayoutDescriptor) -> DispatchPipelineLayout;
        create_render_pipeline(&RenderPipelineDescriptor) -> DispatchRenderPipeline;
        create_mesh_pipeline(&MeshPipelineDescriptor) -> DispatchRenderPipeline;
        create_compute_pipeline(&ComputePipelineDescriptor) -> DispatchComputePipeline;
        create_external_texture(&ExternalTextureDescriptor, &[&TextureView]) -> DispatchExternalTexture;
        create_tlas(&CreateTlasDescriptor) -> DispatchTlas;
        create_query_set(&QuerySetDescriptor) -> DispatchQuerySet;
    }

    answer! {
        features() -> Features = features();
        limits() -> Limits = limits();
        adapter_info() -> AdapterInfo = NullBackend.get_info();
        // Neither allocates its size: a texture has no texels, and a buffer grows as it is written.
        create_texture(&TextureDescriptor) -> DispatchTexture = DispatchTexture::custom(NullTexture::default());
        create_buffer(&BufferDescriptor) -> DispatchBuffer = DispatchBuffer::custom(CpuBuffer::default());
        create_blas(&CreateBlasDescriptor, BlasGeometrySizeDescriptors) -> (Option<u64>, DispatchBlas) =
            (None, DispatchBlas::custom(NullBackend));
        create_command_encoder(&CommandEncoderDescriptor) -> DispatchCommandEncoder =
            DispatchCommandEncoder::custom(NullEncoder);
        create_render_bundle_encoder(&RenderBundleEncoderDescriptor) -> DispatchRenderBundleEncoder =
            DispatchRenderBundleEncoder::custom(NullEncoder);
        push_error_scope(ErrorFilter) -> u32 = 0;
        pop_error_scope(u32) -> Pin<Box<dyn PopErrorScopeFuture>> = Box::pin(ready(None));
        poll(wgt::PollType<u64>) -> Result<PollStatus, PollError> = Ok(PollStatus::QueueEmpty);
        get_internal_counters() -> InternalCounters = InternalCounters::default();
        generate_allocator_report() -> Option<AllocatorReport> = None;
    }

    do_nothing! { &Self:
        set_device_lost_callback(BoxDeviceLostCallback);
        on_uncaptured_error(Arc<dyn UncapturedErrorHandler>);
        destroy();
    }
}

impl QueueInterface for NullBackend {
    fn write_buffer(&self, buffer: &DispatchBuffer, offset: u64, data: &[u8]) {
        if let Some(buffer) = buffer.as_custom::<CpuBuffer>() {
            buffer.write(offset as usize, data);
        }
    }

    fn create_staging_buffer(&self, size: BufferSize) -> Option<DispatchQueueWriteBuffer> {
        Some(DispatchQueueWriteBuffer::custom(MappedRange { data: vec![0; size.get() as usize], write_back: None }))
    }

    fn write_staging_buffer(&self, buffer: &DispatchBuffer, offset: u64, staging: &DispatchQueueWriteBuffer) {
        if let Some(staging) = staging.as_custom::<MappedRange>() {
            self.write_buffer(buffer, offset, &staging.data);
        }
    }

    fn on_submitted_work_done(&self, callback: BoxSubmittedWorkDoneCallback) {
        // There is never any work to wait for.
        callback();
    }

    fn submit(&self, commands: &mut dyn Iterator<Item = DispatchCommandBuffer>) -> u64 {
        // The command buffers are taken and dropped. Any number does as the index of the submission.
        commands.count() as u64
    }

    answer! {
        validate_write_buffer(&DispatchBuffer, u64, BufferSize) -> Option<()> = Some(());
        get_timestamp_period() -> f32 = 1.0;
        compact_blas(&DispatchBlas) -> (Option<u64>, DispatchBlas) = (None, DispatchBlas::custom(NullBackend));
    }

    do_nothing! { &Self: write_texture(TexelCopyTextureInfo, &[u8], TexelCopyBufferLayout, Extent3d); }

    #[cfg(all(target_arch = "wasm32", not(target_os = "emscripten")))]
    do_nothing! { &Self:
        copy_external_image_to_texture(&CopyExternalImageSourceInfo, CopyExternalImageDestInfo<&Texture>, Extent3d);
    }
}
