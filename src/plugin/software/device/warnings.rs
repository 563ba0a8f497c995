//! Warns of the render passes and the compute shaders of a game and its plugins, which never run here.

use std::{collections::BTreeSet, path::Path};

use bevy::{
    core_pipeline::{Core2d, Core3d},
    ecs::schedule::ScheduleLabel,
    prelude::*,
    render::{RenderApp, renderer::RenderGraph},
    shader::Source,
};

use crate::plugin::software::{embedded_shaders, trenchbroom};

/// Systems have no names without Bevy's `debug` feature, so they are counted: before and after Bevy's own plugins
/// are built, and again around their finishing.
#[derive(Resource, Default)]
pub struct CustomPassCounter {
    added: isize,
    /// Bevy's own, of those that have shaders. Any other is likely to be where a pass comes from.
    builtin_crates: BTreeSet<String>,
}

fn crates_with_shaders(world: &World) -> BTreeSet<String> {
    let embedded = world.get_resource().map(embedded_shaders::shader_paths).unwrap_or_default();
    let embedded = embedded.iter().filter_map(|path| path.iter().next()?.to_str());
    let added = world.get_resource::<Assets<Shader>>().into_iter().flat_map(Assets::iter);
    embedded.chain(added.filter_map(|(_, shader)| crate_of_source(shader.path.as_ref()))).map(String::from).collect()
}

/// Of a path such as `registry/name-0.1.0/src/pass/blur.wgsl`.
fn crate_of_source(path: &Path) -> Option<&str> {
    let folder = path.ancestors().find(|folder| folder.ends_with("src"))?.parent()?.file_name()?.to_str()?;
    let is_version = |&(dash, _): &(usize, &str)| folder[dash + 1..].starts_with(|first: char| first.is_ascii_digit());
    Some(folder.match_indices('-').find(is_version).map_or(folder, |(dash, _)| &folder[..dash]))
}

fn count_unsupported_passes(app: &App) -> isize {
    let Some(render_app) = app.get_sub_app(RenderApp) else { return 0 };
    let schedules =
        [Core2d.intern(), Core3d.intern(), RenderGraph.intern()].map(|label| render_app.get_schedule(label));
    let systems = schedules.into_iter().flatten().flat_map(|schedule| schedule.graph().systems.iter());
    systems.filter(|(_, system, _)| !is_supported_pass(system.system_type())).count() as isize
}

fn is_supported_pass(system: std::any::TypeId) -> bool {
    cfg_select! {
        feature = "debug_ui" => {
            use bevy_egui::render::{egui_pass, prepare_egui_pass};
            [IntoSystem::system_type_id(&egui_pass), IntoSystem::system_type_id(&prepare_egui_pass)].contains(&system)
        }
        _ => system == std::any::TypeId::of::<()>(),
    }
}

impl CustomPassCounter {
    pub fn record_builtin_crates(app: &mut App) {
        let crates = crates_with_shaders(app.world());
        app.world_mut().get_resource_or_init::<Self>().builtin_crates = crates;
    }

    /// What is added from now on is the game's.
    pub fn start(app: &mut App) {
        let count = count_unsupported_passes(app);
        app.world_mut().get_resource_or_init::<Self>().added -= count;
    }

    pub fn stop(app: &mut App) {
        let count = count_unsupported_passes(app);
        app.world_mut().get_resource_or_init::<Self>().added += count;
    }

    pub fn warn_if_any(app: &mut App) {
        let Some(count) = app.world_mut().remove_resource::<Self>().filter(|count| count.added > 0) else { return };
        let others = Vec::from_iter(&crates_with_shaders(app.world()) - &count.builtin_crates).join(", ");
        let hint = if others.is_empty() { others } else { format!(" These crates bring shaders: {others}.") };
        warn!(
            "The software renderer cannot draw the render passes that the game or its plugins add: they are left out.{hint}"
        );
    }
}

/// Bevy's own serve features that are reported by their components. They are in these crates, or made at run time.
const IGNORED_COMPUTE_SHADER_PATHS: [&str; 8] = [
    "bevy_anti_alias",
    "bevy_core_pipeline",
    "bevy_dev_tools",
    "bevy_pbr",
    "bevy_post_process",
    "bevy_render",
    "bevy_solari",
    trenchbroom::REPLACED_SHADER,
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
            && !IGNORED_COMPUTE_SHADER_PATHS.iter().any(|name| path.path().starts_with(name))
        {
            warn!("The software renderer cannot run the compute shader {path}: it is left out.");
        }
    }
}
