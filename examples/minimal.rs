//! The least set-up: one plugin, and `StaticLevel` on the level.

mod common;

use bevy::prelude::*;
use bevy_sightline::prelude::*;

fn main() -> AppExit {
    App::new()
        .add_plugins((
            common::window_plugins(RendererChoice::Auto),
            SightlinePlugin::default(),
            common::fly_camera_plugin,
        ))
        .insert_resource(common::daylight())
        .add_systems(Startup, set_up)
        .run()
}

fn set_up(mut commands: Commands, assets: Res<AssetServer>) {
    commands.spawn((common::level(&assets, "keep.glb"), StaticLevel));
    commands.spawn(common::fly_camera(vec3(1.0, 1.8, 12.0), vec3(0.0, 2.5, 0.0)));
    commands.spawn(common::caption(common::FLY_KEYS));
}
