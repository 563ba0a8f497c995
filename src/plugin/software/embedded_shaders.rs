//! Lists the shaders that plugins embed in the program, and waits for them to load.

use std::path::PathBuf;

use bevy::{asset::io::embedded::EMBEDDED, prelude::*, tasks::futures_lite::StreamExt};

use crate::{bevy_compat::extract::assets::SHADER_EXTENSION, time_slicing::run_to_completion};

/// The path of every embedded shader. Each begins with its crate's name.
pub fn shader_paths(server: &AssetServer) -> Vec<PathBuf> {
    let Ok(source) = server.get_source(EMBEDDED) else { return Vec::new() };
    let mut pending = vec![PathBuf::new()];
    let mut shaders = Vec::new();
    while let Some(path) = pending.pop() {
        // What cannot be read as a folder is a file.
        if let Ok(entries) = run_to_completion(source.reader().read_directory(&path)) {
            pending.extend(run_to_completion(entries.collect::<Vec<_>>()));
        } else if path.extension().is_some_and(|extension| extension == SHADER_EXTENSION) {
            shaders.push(path.clone());
        }
    }
    shaders
}

/// Blocks until the embedded shaders that a custom material may need have loaded, and keeps them loaded.
///
/// Plugins load theirs in the background, and a game has no handle by which to wait for them. Without this, chance
/// would decide whether a custom material is in the first frames. It runs before the game begins its own loading.
#[cfg(all(feature = "shaders", not(target_family = "wasm")))]
pub fn wait_for_shaders(world: &mut World, mut handles: Local<Vec<Handle<Shader>>>) {
    use std::time::{Duration, Instant};

    use bevy::asset::{AssetPath, handle_internal_asset_events};

    use crate::bevy_compat::extract::assets::MATERIAL_SHADER_CRATES;

    /// The wait is limited, since a slow loader of the game's may hold the pool's only thread.
    const LOAD_TIMEOUT: Duration = Duration::from_secs(10);

    let Some(server) = world.get_resource::<AssetServer>().cloned() else { return };

    // Take the shaders that are loading already, and start on those that Bevy would load only at their first use.
    for path in shader_paths(&server) {
        let is_for_materials = MATERIAL_SHADER_CRATES.iter().any(|name| path.starts_with(name));
        let path = AssetPath::from_path_buf(path).with_source(EMBEDDED);
        if let Some(handle) = server.get_handle(&path) {
            handles.push(handle);
        } else if is_for_materials {
            handles.push(server.load(path));
        }
    }

    // No schedule runs meanwhile, so finished loads are taken in by hand.
    let start = Instant::now();
    for shader in &*handles {
        while server.load_state(shader).is_loading() && start.elapsed() < LOAD_TIMEOUT {
            bevy::tasks::tick_global_task_pools_on_main_thread();
            handle_internal_asset_events(world);
            std::thread::yield_now();
        }
    }
}
