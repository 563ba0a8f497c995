//! Steps an app by hand, with no window, under either renderer.

use std::sync::mpsc;

use bevy::{
    app::{PluginGroupBuilder, PluginsState},
    camera::RenderTarget,
    prelude::*,
    render::{
        RenderPlugin,
        render_resource::{PollType, TextureFormat},
        renderer::RenderDevice,
        view::screenshot::{Screenshot, ScreenshotCaptured},
    },
    window::{ExitCondition, WindowResolution},
    winit::WinitPlugin,
};
use bevy_sightline::{ActiveRenderer, prelude::*};

/// Bevy's plugins, set so that one update is one whole frame. Under the software renderer the window is an image in
/// memory.
pub fn plugins(choice: RendererChoice, size: UVec2) -> PluginGroupBuilder {
    let window = Window { resolution: WindowResolution::new(size.x, size.y), ..default() };
    let plugins = DefaultPlugins
        .set(WindowPlugin { primary_window: Some(window), exit_condition: ExitCondition::DontExit, ..default() })
        .set(RenderPlugin { synchronous_pipeline_compilation: true, ..default() })
        .disable::<WinitPlugin>();
    #[cfg(not(target_family = "wasm"))]
    let plugins = plugins.disable::<bevy::render::pipelined_rendering::PipelinedRenderingPlugin>();
    plugins.with_renderer(choice)
}

/// Whether Bevy's renderer can run: on a GPU, or on a driver such as lavapipe.
pub fn has_driver() -> bool {
    let instance = wgpu::Instance::new(wgpu::InstanceDescriptor::new_without_display_handle());
    !bevy::tasks::block_on(instance.enumerate_adapters(wgpu::Backends::PRIMARY)).is_empty()
}

/// Finishes the app's set-up, and returns what its cameras should draw to.
pub fn start(app: &mut App, size: UVec2) -> RenderTarget {
    while app.plugins_state() == PluginsState::Adding {
        #[cfg(not(target_family = "wasm"))]
        bevy::tasks::tick_global_task_pools_on_main_thread();
    }
    app.finish();
    app.cleanup();

    // Bevy's renderer cannot draw to a window that was never opened.
    if app.world().get_resource() == Some(&ActiveRenderer::Gpu) {
        let image = Image::new_target_texture(size.x, size.y, TextureFormat::Rgba8UnormSrgb, None);
        app.world_mut().resource_mut::<Assets<Image>>().add(image).into()
    } else {
        RenderTarget::default()
    }
}

/// Runs one whole frame, and waits for the GPU if there is one.
pub fn step(app: &mut App) {
    app.update();
    if let Some(device) = app.world().get_resource::<RenderDevice>() {
        // A lost device shows as a missing image.
        _ = device.poll(PollType::wait_indefinitely());
    }
}

/// Runs the next frame and returns its image.
pub fn capture(app: &mut App, target: &RenderTarget) -> Result<image::RgbImage, String> {
    /// A GPU takes a few frames to send the image back.
    const MAX_FRAMES: usize = 100;

    let (sender, receiver) = mpsc::channel();
    app.world_mut()
        .spawn(Screenshot(target.clone()))
        .observe(move |captured: On<ScreenshotCaptured>| _ = sender.send(captured.image.clone()));

    for _ in 0..MAX_FRAMES {
        step(app);
        if let Ok(image) = receiver.try_recv() {
            return image.try_into_dynamic().map(|image| image.to_rgb8()).map_err(|error| error.to_string());
        }
    }
    Err("the renderer made no image".into())
}
