//! The level in a window, with a fly camera and the panel.

use std::sync::mpsc;

use bevy::{
    camera_controller::free_camera::FreeCamera, light::cluster::ClusterConfig, prelude::*, window::WindowResolution,
};
use bevy_sightline::prelude::*;

use crate::{
    Options, common,
    lighting::light_level,
    load::{LevelFile, Loader, Viewpoint},
};

pub fn run(options: &Options, file: LevelFile) -> Result<(), String> {
    let window = Window {
        title: file.path.display().to_string(),
        resolution: WindowResolution::new(options.size.x, options.size.y),
        ..default()
    };
    let window_plugin = WindowPlugin { primary_window: Some(window), ..default() };
    let mut app = options.app(common::window_plugins(options.renderer_choice()).set(window_plugin), &file);
    app.add_plugins((common::fly_camera_plugin, common::actors::plugin));
    if !options.no_culling {
        app.add_plugins(SightlineDebugPlugin::default()).add_systems(Update, report_the_tree);
    }

    let camera = options.spawn_camera(app.world_mut(), ());
    if cfg!(target_family = "wasm") {
        // Many lights overflow WebGL2's lists for Bevy's usual clusters, and then flicker.
        let clusters = ClusterConfig::FixedZ { total: 256, z_slices: 8, z_config: default(), dynamic_resizing: false };
        app.world_mut().entity_mut(camera).insert(clusters);
    }
    let panel_key = if options.no_culling { "" } else { "    F1: panel" };
    app.world_mut().spawn(common::caption(format!("{}{panel_key}", common::FLY_KEYS)));

    // `App::run` consumes the app, so a failure to load comes back through a channel.
    let (error_sender, error_receiver) = mpsc::channel();
    let load = load_system(file, camera, error_sender);
    // It runs after transforms have propagated, and before a camera of the level's own can draw.
    app.add_systems(Last, load.before(bevy_sightline::SightlineSystems::SoftwareRender));

    let exit = app.run();
    match error_receiver.try_recv() {
        Ok(message) => Err(message),
        Err(_) if exit.is_error() => Err("the window closed with an error".into()),
        Err(_) => Ok(()),
    }
}

/// A system that loads the level, and then places the camera and the lights. On failure it ends the app.
fn load_system(file: LevelFile, camera: Entity, errors: mpsc::Sender<String>) -> impl FnMut(&mut World) {
    let mut loader = None;
    let mut is_done = false;
    move |world: &mut World| {
        if is_done {
            return;
        }
        let loader = loader.get_or_insert_with(|| Loader::with_lights(world, &file));
        match loader.poll(world) {
            Ok(None) => return,
            Ok(Some(_)) => {
                let Viewpoint { transform, projection } = loader.take_viewpoint(world);
                world.entity_mut(camera).insert((transform, projection, FreeCamera::default()));
                light_level(world, &file, transform);
            }
            Err(message) => {
                #[cfg(target_family = "wasm")]
                crate::browser::print_error(&message);
                _ = errors.send(message);
                world.write_message(AppExit::error());
            }
        }
        is_done = true;
    }
}

/// Logs once that the tree is ready. `tools/browser.py` waits for this line.
fn report_the_tree(levels: Query<&LevelStatus>, mut has_reported: Local<bool>) {
    if !*has_reported && let Some(level) = levels.iter().find(|level| level.ready) {
        info!("The level's tree is ready: {} polygons from {} triangles.", level.polygons, level.triangles);
        *has_reported = true;
    }
}
