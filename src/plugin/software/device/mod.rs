//! Keeps Bevy's render app, which other plugins expect to find, on a device that needs no driver.
//!
//! The render app is built as usual and then left *idle*: almost none of its systems run. The device is a wgpu back end
//! that accepts every call. It keeps the bytes of buffers and the entries of bind groups, from which custom materials
//! are drawn.
//!
//! | File | Job |
//! |---|---|
//! | `backend` | The instance, the adapter, the device and the queue |
//! | `resources`, `bindings` | What the device makes: buffers, textures, samplers, bind groups and the rest |
//! | `passes` | Command encoders and passes |
//! | `extraction` | Chooses the extract systems that still run |
//! | `systems` | Finds single systems in a schedule, and runs them |
//! | `warnings` | Reports the game's render passes and compute shaders, which never run |

mod backend;
mod bindings;
mod extraction;
mod passes;
mod resources;
pub mod systems;
mod warnings;

use bevy::{
    app::PluginGroupBuilder,
    ecs::schedule::SingleThreadedExecutor,
    platform::cell::SyncCell,
    prelude::*,
    render::{RenderApp, RenderPlugin, renderer::RenderDevice},
    tasks::ComputeTaskPool,
};
#[cfg(feature = "shaders")]
pub use bindings::{BoundResource, NullTexture, RecordedBindGroup};
#[cfg(feature = "shaders")]
pub use resources::CpuBuffer;
use warnings::CustomPassCounter;

use crate::plugin::common::no_gpu::NoGpu;

/// Makes a plugin group build its render app on our device.
///
/// The game's own `RenderPlugin` stays in the group, disabled, so that the game may `set` it before or after this.
pub fn replace_renderer(group: PluginGroupBuilder) -> PluginGroupBuilder {
    // Pipelined rendering would move the render app to a thread of its own.
    #[cfg(not(target_family = "wasm"))]
    let group = {
        use bevy::render::pipelined_rendering::PipelinedRenderingPlugin;
        if group.contains::<PipelinedRenderingPlugin>() { group.disable::<PipelinedRenderingPlugin>() } else { group }
    };
    group.disable::<RenderPlugin>().add_before::<RenderPlugin>(NoGpuPlugin).add(AfterDefaultPlugins)
}

/// Bevy's render app, once it is built. It is kept in the main world, where the software renderer can reach it.
#[derive(Resource)]
pub struct IdleRenderApp(SyncCell<SubApp>);

impl IdleRenderApp {
    /// Copies the custom 3D materials that have changed into the render world, and returns that world.
    #[cfg(feature = "shaders")]
    pub fn extract_materials(&mut self, main: &mut World) -> &mut World {
        // The marker makes this one extraction run the materials' systems, in place of the game's.
        let render_app = self.0.get();
        render_app.insert_resource(extraction::ExtractMaterialsOnly);
        render_app.extract(main);

        let render = render_app.world_mut();
        render.remove_resource::<extraction::ExtractMaterialsOnly>();
        render
    }
}

/// Takes the place of `RenderPlugin` in the group.
struct NoGpuPlugin;

impl Plugin for NoGpuPlugin {
    fn build(&self, app: &mut App) {
        app.insert_resource(NoGpu);
        app.add_plugins(RenderPlugin { render_creation: backend::render_creation(), ..default() });

        // The render app's start-up may change what the first frame draws, so it runs before that frame.
        app.add_systems(PostStartup, run_render_app);
        app.add_systems(Last, warnings::warn_of_compute_shaders);
    }

    fn finish(&self, app: &mut App) {
        // The game's plugins are built, and Bevy's are about to finish.
        CustomPassCounter::stop(app);
    }

    fn cleanup(&self, app: &mut App) {
        // All plugins have finished, so the render app is complete.
        CustomPassCounter::stop(app);
        CustomPassCounter::warn_if_any(app);
        make_render_app_idle(app);
        run_schedules_inline_if_single_threaded(app);
    }
}

/// Comes last in the group, and so tells what Bevy's plugins add to the render app from what the game adds.
struct AfterDefaultPlugins;

impl Plugin for AfterDefaultPlugins {
    fn build(&self, app: &mut App) {
        extraction::record_builtin_extract_systems(app);
        CustomPassCounter::record_builtin_crates(app);
        CustomPassCounter::start(app);
    }

    fn finish(&self, app: &mut App) {
        // Bevy's plugins have finished, and the game's are about to.
        CustomPassCounter::start(app);
    }
}

/// Moves the render app into [`IdleRenderApp`], and takes away its rendering and most of its extraction.
fn make_render_app_idle(app: &mut App) {
    let Some(mut render_app) = app.remove_sub_app(RenderApp) else { return };

    // Bevy too removes the render app, when it moves it to another thread. A stand-in lets a late plugin still find
    // one, and its extraction runs the idle app after each frame.
    let mut stand_in = SubApp::new();
    stand_in.insert_resource(app.world().resource::<RenderDevice>().clone());
    stand_in.set_extract(|main, _| run_render_app(main));
    app.insert_sub_app(RenderApp, stand_in);

    // This is the schedule that would render.
    render_app.update_schedule = None;
    extraction::replace_extraction(render_app.world_mut());
    app.insert_resource(IdleRenderApp(SyncCell::new(render_app)));
}

/// With one thread in the pool, as on two cores, Bevy's executor hands each system to that thread and waits. That gains
/// nothing, and costs over a millisecond a frame.
fn run_schedules_inline_if_single_threaded(app: &mut App) {
    if ComputeTaskPool::try_get().is_none_or(|pool| pool.thread_num() <= 1) {
        for (_, schedule) in app.world_mut().resource_mut::<Schedules>().iter_mut() {
            schedule.set_executor(SingleThreadedExecutor::new());
        }
    }
}

/// Runs what is left of the render app's frame.
fn run_render_app(world: &mut World) {
    world.try_resource_scope(|main, mut idle: Mut<IdleRenderApp>| {
        let render_app = idle.0.get();
        render_app.extract(main);
        // With no schedule to run, this only clears the render world's change trackers.
        render_app.update();
    });
}
