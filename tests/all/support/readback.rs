//! Takes each frame out of Bevy's renderer, pipelined or not, and pins what would otherwise differ from run to run.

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

/// The image that is read back.
#[derive(Resource, ExtractResource, Clone)]
pub struct ReadbackTarget(pub Handle<Image>);

pub struct Frame {
    pub picture: image::RgbaImage,
    /// Some pipeline was compiling in the background, so a mesh may be missing.
    pub was_compiling: bool,
}

#[derive(Resource)]
pub struct Frames(Mutex<mpsc::Receiver<Frame>>);

impl Frames {
    /// That of the latest update. `None` if Bevy drew none, as it does not after a validation error.
    pub fn next(&self, is_pipelined: bool) -> Option<Frame> {
        let receiver = self.0.lock().unwrap();
        let first = receiver.recv_timeout(Duration::from_secs(if is_pipelined { 600 } else { 0 })).ok()?;
        Some(receiver.try_iter().last().unwrap_or(first))
    }
}

/// On the render app: each pipeline that compiles in the background is ready in the very next frame.
#[derive(Resource)]
pub struct CompilesInOneFrame;

pub fn add_readback(app: &mut App) {
    let (sender, receiver) = mpsc::channel();
    let in_background = app.get_added_plugins::<RenderPlugin>().iter().any(|it| !it.synchronous_pipeline_compilation);
    app.insert_resource(Frames(Mutex::new(receiver))).add_plugins(ExtractResourcePlugin::<ReadbackTarget>::default());
    let send = move |world: &mut World, mut known_pipelines: Local<usize>| {
        let cache = world.resource::<PipelineCache>();
        let count = cache.pipelines().count();
        // Whether a background task ends within the frame that began it depends on the load.
        let has_begun = std::mem::replace(&mut *known_pipelines, count) < count && in_background;
        let was_compiling = finish_compiling(world) || has_begun;
        _ = sender.send(Frame { picture: read_back(world), was_compiling });
    };
    let render_app = app.sub_app_mut(RenderApp);
    render_app.add_systems(Render, send.run_if(resource_exists::<ReadbackTarget>).in_set(RenderSystems::Cleanup));
    // Bevy leaves this open, and it decides which of them a ration of uploads goes to.
    render_app.add_systems(Render, (|| {}).after(prepare_assets::<GpuImage>).before(prepare_assets::<RenderMesh>));
    prepare_after_images::<StandardMaterial>(app);
}

/// Bevy leaves it open whether a material is drawn in the frame in which its texture arrives, or in the next.
pub fn prepare_after_images<M: Material<Data: Eq + std::hash::Hash + Clone>>(app: &mut App) {
    if let Some(render_app) = app.get_sub_app_mut(RenderApp) {
        let between = (|| {}).after(prepare_assets::<GpuImage>).before(prepare_erased_assets::<MeshMaterial3d<M>>);
        render_app.add_systems(Render, between);
    }
}

/// Returns whether anything was compiling.
fn finish_compiling(world: &mut World) -> bool {
    let must_finish = world.contains_resource::<CompilesInOneFrame>();
    let mut cache = world.resource_mut::<PipelineCache>();
    let states = cache.pipelines().map(|pipeline| &pipeline.state).enumerate();
    let creating: Vec<_> =
        states.filter(|(_, state)| matches!(state, CachedPipelineState::Creating(_))).map(|(id, _)| id).collect();
    for &id in creating.iter().filter(|_| must_finish) {
        cache.block_on_render_pipeline(CachedRenderPipelineId::new(id));
    }
    !creating.is_empty()
}

fn read_back(world: &World) -> image::RgbaImage {
    let (device, queue) = (world.resource::<RenderDevice>(), world.resource::<RenderQueue>());
    let texture =
        &world.resource::<RenderAssets<GpuImage>>().get(&world.resource::<ReadbackTarget>().0).unwrap().texture;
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
    queue.submit([encoder.finish()]);
    buffer.slice(..).map_async(wgpu::MapMode::Read, Result::unwrap);
    device.poll(wgpu::PollType::wait_indefinitely()).unwrap();
    image::RgbaImage::from_raw(size.x, size.y, buffer.slice(..).get_mapped_range().to_vec()).unwrap()
}
