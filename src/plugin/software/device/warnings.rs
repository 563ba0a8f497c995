//! Warns of the render passes and the compute shaders of a game and its plugins, which never run here.

use std::{any::TypeId, collections::BTreeSet, path::Path};

use bevy::{prelude::*, render::RenderApp, shader::Source};

use crate::{
    bevy_compat::render_app::{CRATES_WITH_COMPUTE_SHADERS, render_pass_schedules},
    plugin::software::{embedded_shaders, trenchbroom},
};

/// Finds out whether the game or its plugins add render passes.
///
/// Systems have no names without Bevy's `debug` feature, so they are counted, over two spans: while the game's plugins
/// are built, and while they finish. Each span begins once Bevy's own plugins have had their turn.
#[derive(Resource, Default)]
pub struct CustomPassCounter {
    /// The passes that were added in the spans. It has that meaning only while no span is open.
    added: isize,
    /// Bevy's own crates that have shaders. Any other that has some is a likely source of a pass.
    builtin_crates: BTreeSet<String>,
}

impl CustomPassCounter {
    /// Takes all crates that have shaders so far to be Bevy's.
    pub fn record_builtin_crates(app: &mut App) {
        let crates = crates_with_shaders(app.world());
        app.world_mut().get_resource_or_init::<Self>().builtin_crates = crates;
    }

    /// Begins a span in which any pass that is added is the game's.
    pub fn start(app: &mut App) {
        // `stop` adds the count at the span's end, which leaves the difference.
        let count = count_unsupported_passes(app);
        app.world_mut().get_resource_or_init::<Self>().added -= count;
    }

    /// Ends that span.
    pub fn stop(app: &mut App) {
        let count = count_unsupported_passes(app);
        app.world_mut().get_resource_or_init::<Self>().added += count;
    }

    /// Removes the counter, and warns if it has counted a pass.
    pub fn warn_if_any(app: &mut App) {
        let Some(counter) = app.world_mut().remove_resource::<Self>() else { return };
        if counter.added <= 0 {
            return;
        }

        // The count does not say whose the passes are, so the crates that brought shaders after Bevy's are named as a
        // hint.
        let suspects = &crates_with_shaders(app.world()) - &counter.builtin_crates;
        let names = Vec::from_iter(suspects).join(", ");
        let hint = if names.is_empty() { String::new() } else { format!(" These crates bring shaders: {names}.") };
        warn!(
            "The software renderer cannot draw the render passes that the game or its plugins add: they are left \
             out.{hint}"
        );
    }
}

/// The number of systems in the schedules of render passes, Bevy's own included.
fn count_unsupported_passes(app: &App) -> isize {
    let Some(render_app) = app.get_sub_app(RenderApp) else { return 0 };
    let schedules = render_pass_schedules().into_iter().filter_map(|label| render_app.get_schedule(label));
    let systems = schedules.flat_map(|schedule| schedule.graph().systems.iter());
    systems.filter(|(_, system, _)| !is_supported_pass(system.system_type())).count() as isize
}

/// Whether the software renderer does the work of this system itself, as it does for egui's.
#[cfg(feature = "debug_ui")]
fn is_supported_pass(system: TypeId) -> bool {
    use bevy_egui::render::{egui_pass, prepare_egui_pass};
    [IntoSystem::system_type_id(&egui_pass), IntoSystem::system_type_id(&prepare_egui_pass)].contains(&system)
}

/// Without egui, the software renderer does the work of no plugin's pass.
#[cfg(not(feature = "debug_ui"))]
fn is_supported_pass(_: TypeId) -> bool {
    false
}

/// The names of the crates that have embedded a shader, or have added one as an asset.
fn crates_with_shaders(world: &World) -> BTreeSet<String> {
    // An embedded asset's path begins with its crate's name.
    let embedded_paths = world.get_resource().map(embedded_shaders::shader_paths).unwrap_or_default();
    let embedding = embedded_paths.iter().filter_map(|path| path.iter().next()?.to_str());

    // A shader that is added directly usually has the path of its source file.
    let assets = world.get_resource::<Assets<Shader>>().into_iter().flat_map(Assets::iter);
    let adding = assets.filter_map(|(_, shader)| crate_of_source(shader.path.as_ref()));

    embedding.chain(adding).map(String::from).collect()
}

/// The crate's name in a path such as `registry/name-0.1.0/src/pass/blur.wgsl`.
fn crate_of_source(path: &Path) -> Option<&str> {
    let source_folder = path.ancestors().find(|folder| folder.ends_with("src"))?;
    let crate_folder = source_folder.parent()?.file_name()?.to_str()?;

    // The version begins at the first dash that a digit follows.
    let begins_version = |&dash: &usize| crate_folder[dash + 1..].starts_with(|first: char| first.is_ascii_digit());
    let name_end = crate_folder.match_indices('-').map(|(dash, _)| dash).find(begins_version);
    Some(&crate_folder[..name_end.unwrap_or(crate_folder.len())])
}

/// Warns of each compute shader that the game or a plugin loads.
pub fn warn_of_compute_shaders(
    mut events: MessageReader<AssetEvent<Shader>>,
    shaders: Res<Assets<Shader>>,
    server: Res<AssetServer>,
) {
    for event in events.read() {
        // A shader that is made at run time has no path. Some of Bevy's own are, so those are passed over.
        if let AssetEvent::Added { id } = *event
            && let Some(Source::Wgsl(text)) = shaders.get(id).map(|shader| &shader.source)
            && text.contains("@compute")
            && let Some(path) = server.get_path(id)
            && !needs_no_warning(path.path())
        {
            warn!("The software renderer cannot run the compute shader {path}: it is left out.");
        }
    }
}

/// Bevy's own compute shaders serve features that are reported by their components, and the software renderer does the
/// work of `bevy_trenchbroom`'s.
fn needs_no_warning(compute_shader: &Path) -> bool {
    CRATES_WITH_COMPUTE_SHADERS.iter().any(|name| compute_shader.starts_with(name))
        || compute_shader.starts_with(trenchbroom::REPLACED_SHADER)
}
