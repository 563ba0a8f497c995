//! The shaders that plugins keep inside the program.

use std::path::PathBuf;

use bevy::{asset::io::embedded::EMBEDDED, prelude::*, tasks::futures_lite::StreamExt};

use crate::time_slicing::run_to_completion;

/// Each begins with its crate's name.
pub fn shader_paths(server: &AssetServer) -> Vec<PathBuf> {
    let Ok(source) = server.get_source(EMBEDDED) else { return Vec::new() };
    let (mut pending, mut shaders) = (vec![PathBuf::new()], Vec::new());
    while let Some(path) = pending.pop() {
        match run_to_completion(source.reader().read_directory(&path)) {
            Ok(entries) => pending.extend(run_to_completion(entries.collect::<Vec<_>>())),
            Err(_) => shaders.extend(path.extension().is_some_and(|ending| ending == "wgsl").then(|| path.clone())),
        }
    }
    shaders
}

/// Plugins load theirs in the background, and a game has no handle by which to wait for them. Without this, chance
/// would decide whether a custom material is in the first frames. It runs before the game begins its own loading.
#[cfg(all(feature = "shaders", not(target_family = "wasm")))]
pub fn wait_for_shaders(world: &mut World, mut kept: Local<Vec<Handle<Shader>>>) {
    use std::time::{Duration, Instant};

    use bevy::asset::{AssetPath, handle_internal_asset_events};

    /// These have the shaders that a material falls back on, and would load them only when they are first used.
    const MATERIAL_CRATES: [&str; 3] = ["bevy_pbr", "bevy_sprite_render", "bevy_ui_render"];
    /// A slow loader of the game's may hold the pool's only thread.
    const LOAD_TIMEOUT: Duration = Duration::from_secs(10);

    let Some(server) = world.get_resource::<AssetServer>().cloned() else { return };
    kept.extend(shader_paths(&server).into_iter().filter_map(|path| {
        let is_needed = MATERIAL_CRATES.iter().any(|name| path.starts_with(name));
        let path = AssetPath::from_path_buf(path).with_source(EMBEDDED);
        server.get_handle(&path).or_else(|| is_needed.then(|| server.load(path)))
    }));
    let start = Instant::now();
    for shader in &*kept {
        while server.load_state(shader).is_loading() && start.elapsed() < LOAD_TIMEOUT {
            bevy::tasks::tick_global_task_pools_on_main_thread();
            handle_internal_asset_events(world);
            std::thread::yield_now();
        }
    }
}
