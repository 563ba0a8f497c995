//! Keeps Bevy's render app, which other plugins ask for, on a device that needs no driver. Nearly none of its
//! systems run.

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
pub use extraction::ExtractMaterialsOnly;
#[cfg(feature = "shaders")]
pub use resources::CpuBuffer;
use warnings::CustomPassCounter;

use crate::plugin::common::no_gpu::NoGpu;

/// The game's own `RenderPlugin` stays in the group as it is, turned off, so it may be set before or after.
pub fn replace_renderer(group: PluginGroupBuilder) -> PluginGroupBuilder {
    #[cfg(not(target_family = "wasm"))]
    let group = {
        use bevy::render::pipelined_rendering::PipelinedRenderingPlugin;
        if group.contains::<PipelinedRenderingPlugin>() { group.disable::<PipelinedRenderingPlugin>() } else { group }
    };
    group.disable::<RenderPlugin>().add_before::<RenderPlugin>(NoGpuPlugin).add(AfterDefaultPlugins)
}

struct NoGpuPlugin;

/// It is kept in the main world, where the software renderer can read it.
#[derive(Resource)]
pub struct IdleRenderApp(pub SyncCell<SubApp>);

/// It tells what Bevy's plugins have added to the render app from what the game does.
struct AfterDefaultPlugins;

impl Plugin for AfterDefaultPlugins {
    fn build(&self, app: &mut App) {
        extraction::record_builtin_extract_systems(app);
        CustomPassCounter::record_builtin_crates(app);
        CustomPassCounter::start(app);
    }

    fn finish(&self, app: &mut App) {
        CustomPassCounter::start(app);
    }
}

impl Plugin for NoGpuPlugin {
    fn build(&self, app: &mut App) {
        app.insert_resource(NoGpu)
            .add_plugins(RenderPlugin { render_creation: backend::render_creation(), ..default() });
        // Its start-up may change what the first frame draws.
        app.add_systems(PostStartup, run_render_app).add_systems(Last, warnings::warn_of_compute_shaders);
    }

    fn finish(&self, app: &mut App) {
        CustomPassCounter::stop(app);
    }

    fn cleanup(&self, app: &mut App) {
        CustomPassCounter::stop(app);
        CustomPassCounter::warn_if_any(app);
        if let Some(mut render_app) = app.remove_sub_app(RenderApp) {
            // As when Bevy moves it to a thread of its own, but a late plugin still finds one.
            let mut left_behind = SubApp::new();
            left_behind.insert_resource(app.world().resource::<RenderDevice>().clone());
            left_behind.set_extract(|world, _| run_render_app(world));
            app.insert_sub_app(RenderApp, left_behind);
            render_app.update_schedule = None;
            extraction::replace_extraction(render_app.world_mut());
            app.insert_resource(IdleRenderApp(SyncCell::new(render_app)));
        }
        // With one thread in the pool, as on two cores, Bevy's executor hands each system to that
        // thread and waits. That gains nothing and costs over a millisecond a frame.
        if ComputeTaskPool::try_get().is_none_or(|pool| pool.thread_num() <= 1) {
            for (_, schedule) in app.world_mut().resource_mut::<Schedules>().iter_mut() {
                schedule.set_executor(SingleThreadedExecutor::new());
            }
        }
    }
}

fn run_render_app(world: &mut World) {
    world.try_resource_scope(|world, mut render_app: Mut<IdleRenderApp>| {
        render_app.0.get().extract(world);
        render_app.0.get().update();
    });
}
