//! Reads each frame back from Bevy's renderer, pipelined or not, and pins what would otherwise differ from run to run.

use std::{
    sync::{Mutex, mpsc},
    time::Duration,
};

use bevy::{
    prelude::*,
    render::{
        Render, RenderApp, RenderPlugin, RenderSystems,
        erased_render_asset::prepare_erased_assets,
        extract_resource::{ExtractResource, ExtractResourcePlugin},
        mesh::RenderMesh,
        render_asset::{RenderAssets, prepare_assets},
        render_resource::{CachedPipelineState, CachedRenderPipelineId, PipelineCache},
        renderer::{RenderDevice, RenderQueue},
        texture::GpuImage,
    },
};
use image::RgbaImage;

/// The image that is read back.
#[derive(Resource, ExtractResource, Clone)]
pub struct ReadbackTarget(pub Handle<Image>);

/// What Bevy's renderer drew in one frame.
pub struct Frame {
    pub image: RgbaImage,
    /// Whether some pipeline was compiling in the background, so that a mesh may be missing.
    pub was_compiling: bool,
}

/// The main world's end of the channel through which the render world sends its frames.
#[derive(Resource)]
pub struct Frames(Mutex<mpsc::Receiver<Frame>>);

impl Frames {
    /// The frame of the latest update, or `None` if Bevy drew none, as happens after a validation error.
    pub fn next(&self, is_pipelined: bool) -> Option<Frame> {
        // Without pipelining, the frame has been sent by the time that the update returns.
        let timeout = if is_pipelined { Duration::from_secs(600) } else { Duration::ZERO };
        let receiver = self.0.lock().unwrap();
        let first = receiver.recv_timeout(timeout).ok()?;

        // Older frames are left over from updates whose images nobody asked for.
        Some(receiver.try_iter().last().unwrap_or(first))
    }
}

/// A resource of the render world that makes each pipeline that compiles in the background ready in the next frame.
#[derive(Resource)]
pub struct CompilesInOneFrame;

/// Has the render world send the [`ReadbackTarget`] to [`Frames`] at the end of each frame.
pub fn add_readback(app: &mut App) {
    let (sender, receiver) = mpsc::channel();
    let compiles_in_background =
        app.get_added_plugins::<RenderPlugin>().iter().any(|plugin| !plugin.synchronous_pipeline_compilation);
    app.insert_resource(Frames(Mutex::new(receiver)));
    app.add_plugins(ExtractResourcePlugin::<ReadbackTarget>::default());

    let send_frame = move |world: &mut World, mut known_pipelines: Local<usize>| {
        let pipeline_count = world.resource::<PipelineCache>().pipelines().count();
        let has_new_pipelines = pipeline_count > *known_pipelines;
        *known_pipelines = pipeline_count;

        // Whether a background task ends within the frame that began it depends on the load, so it always counts.
        let was_compiling = finish_compiling(world) || (has_new_pipelines && compiles_in_background);
        _ = sender.send(Frame { image: read_target(world), was_compiling });
    };
    let render_app = app.sub_app_mut(RenderApp);
    render_app.add_systems(Render, send_frame.run_if(resource_exists::<ReadbackTarget>).in_set(RenderSystems::Cleanup));

    // Bevy does not order images and meshes, and their order decides which of them a limited upload budget goes to.
    render_app.add_systems(Render, (|| {}).after(prepare_assets::<GpuImage>).before(prepare_assets::<RenderMesh>));
    prepare_after_images::<StandardMaterial>(app);
}

/// Has materials of this type prepared after images. Bevy leaves it open whether a material is drawn in the frame in
/// which its texture arrives, or in the next.
pub fn prepare_after_images<M: Material<Data: Eq + std::hash::Hash + Clone>>(app: &mut App) {
    if let Some(render_app) = app.get_sub_app_mut(RenderApp) {
        let between = (|| {}).after(prepare_assets::<GpuImage>).before(prepare_erased_assets::<MeshMaterial3d<M>>);
        render_app.add_systems(Render, between);
    }
}

/// Returns whether any pipeline was compiling. With [`CompilesInOneFrame`], it first waits for them all.
fn finish_compiling(world: &mut World) -> bool {
    let must_finish = world.contains_resource::<CompilesInOneFrame>();
    let mut cache = world.resource_mut::<PipelineCache>();

    let mut compiling = Vec::new();
    for (index, pipeline) in cache.pipelines().enumerate() {
        if matches!(pipeline.state, CachedPipelineState::Creating(_)) {
            compiling.push(CachedRenderPipelineId::new(index));
        }
    }
    if must_finish {
        for &id in &compiling {
            cache.block_on_render_pipeline(id);
        }
    }
    !compiling.is_empty()
}

/// Copies the [`ReadbackTarget`] from the GPU, and waits for it.
fn read_target(world: &World) -> RgbaImage {
    let device = world.resource::<RenderDevice>();
    let target = &world.resource::<ReadbackTarget>().0;
    let texture = &world.resource::<RenderAssets<GpuImage>>().get(target).unwrap().texture;
    let size = UVec2::new(texture.width(), texture.height());

    let buffer = device.create_buffer(&wgpu::BufferDescriptor {
        label: None,
        size: u64::from(size.element_product() * 4),
        usage: wgpu::BufferUsages::COPY_DST | wgpu::BufferUsages::MAP_READ,
        mapped_at_creation: false,
    });
    let layout = wgpu::TexelCopyBufferLayout { bytes_per_row: Some(size.x * 4), ..default() };
    let mut encoder = device.create_command_encoder(&default());
    encoder.copy_texture_to_buffer(
        texture.as_image_copy(),
        wgpu::TexelCopyBufferInfo { buffer: &buffer, layout },
        texture.size(),
    );
    world.resource::<RenderQueue>().submit([encoder.finish()]);

    buffer.slice(..).map_async(wgpu::MapMode::Read, Result::unwrap);
    device.poll(wgpu::PollType::wait_indefinitely()).unwrap();
    RgbaImage::from_raw(size.x, size.y, buffer.slice(..).get_mapped_range().to_vec()).unwrap()
}
