//! A city of 28,000 objects, in which `CullingSettings` turns occlusion culling on and off.

mod common;

use bevy::prelude::*;
use bevy_sightline::prelude::*;

const KEYS: &str = "Space: occlusion culling on or off";

fn main() -> AppExit {
    App::new()
        .add_plugins((
            common::window_plugins(RendererChoice::Auto),
            SightlinePlugin::default(),
            SightlineDebugPlugin::default(),
        ))
        .add_plugins((common::fly_camera_plugin, common::actors::plugin))
        .insert_resource(common::SKY)
        .insert_resource(common::daylight())
        .add_systems(Startup, set_up)
        .add_systems(Update, switch_occlusion)
        .run()
}

fn set_up(mut commands: Commands, assets: Res<AssetServer>) {
    commands.spawn((common::level(&assets, "city.glb"), StaticLevel, Name::new("City")));
    commands.spawn(common::sun(true));
    // A camera is culled without `CullingSettings` too. The component is here so that a key can change it.
    commands.spawn((common::fly_camera(vec3(0.2, 3.0, 30.0), vec3(-5.0, 5.0, -20.0)), CullingSettings::default()));
    commands.spawn(common::caption(format!("{KEYS}\n{}", common::FLY_KEYS)));
}

fn switch_occlusion(keys: Res<ButtonInput<KeyCode>>, mut settings: Single<&mut CullingSettings>) {
    if keys.just_pressed(KeyCode::Space) {
        settings.occlusion = !settings.occlusion;
    }
}
