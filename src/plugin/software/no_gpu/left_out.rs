//! Warns of the render passes and the compute shaders of a game and its plugins, which never run here.

use bevy::{
    core_pipeline::{Core2d, Core3d},
    ecs::schedule::ScheduleLabel,
    prelude::*,
    render::{RenderApp, renderer::RenderGraph},
    shader::Source,
};

/// Systems have no names without Bevy's `debug` feature, so they are counted: before and after Bevy's own plugins
/// are built, and again around their finishing.
#[derive(Resource, Default)]
pub struct PassCount(isize);

fn count(app: &App) -> isize {
    let Some(render_app) = app.get_sub_app(RenderApp) else { return 0 };
    let schedules =
        [Core2d.intern(), Core3d.intern(), RenderGraph.intern()].map(|label| render_app.get_schedule(label));
    let systems = schedules.into_iter().flatten().flat_map(|schedule| schedule.graph().systems.iter());
    systems.filter(|(_, system, _)| !is_drawn(system.system_type())).count() as isize
}

fn is_drawn(system: std::any::TypeId) -> bool {
    cfg_select! {
        feature = "debug_ui" => {
            use bevy_egui::render::{egui_pass, prepare_egui_pass};
            [IntoSystem::system_type_id(&egui_pass), IntoSystem::system_type_id(&prepare_egui_pass)].contains(&system)
        }
        _ => system == std::any::TypeId::of::<()>(),
    }
}

impl PassCount {
    /// What is added from now on is the game's.
    pub fn start(app: &mut App) {
        let count = count(app);
        app.world_mut().get_resource_or_init::<Self>().0 -= count;
    }

    pub fn stop(app: &mut App) {
        let count = count(app);
        app.world_mut().get_resource_or_init::<Self>().0 += count;
    }

    pub fn report(app: &mut App) {
        if app.world_mut().remove_resource::<Self>().is_some_and(|count| count.0 > 0) {
            warn!(
                "The software renderer cannot draw the render passes that the game or its plugins add: they are left out."
            );
        }
    }
}

/// Bevy's own serve features that are reported by their components. They are in these crates, or made at run time.
/// The work of bevy_trenchbroom's is done without it.
const NOT_MISSED: [&str; 8] = [
    "bevy_anti_alias",
    "bevy_core_pipeline",
    "bevy_dev_tools",
    "bevy_pbr",
    "bevy_post_process",
    "bevy_render",
    "bevy_solari",
    "bevy_trenchbroom/bsp/lighting/composite_lightmaps.wgsl",
];

pub fn warn_of_compute_shaders(
    mut events: MessageReader<AssetEvent<Shader>>,
    shaders: Res<Assets<Shader>>,
    server: Res<AssetServer>,
) {
    for event in events.read() {
        if let AssetEvent::Added { id } = *event
            && let Some(Source::Wgsl(text)) = shaders.get(id).map(|shader| &shader.source)
            && let Some(path) = server.get_path(id).filter(|_| text.contains("@compute"))
            && !NOT_MISSED.iter().any(|name| path.path().starts_with(name))
        {
            warn!("The software renderer cannot run the compute shader {path}: it is left out.");
        }
    }
}
