//! Two cameras in one level, each with its own answer.

mod common;

use bevy::{camera::Viewport, prelude::*};
use bevy_sightline::prelude::*;

/// Turns the camera on this side of the screen, 0 or 1.
#[derive(Component)]
struct Player {
    side: u32,
    keys: [KeyCode; 2],
}

fn main() -> AppExit {
    App::new()
        .add_plugins((common::window_plugins(RendererChoice::Auto), SightlinePlugin::default()))
        .add_plugins(common::frame_rate_plugin)
        .insert_resource(common::SKY)
        .insert_resource(common::daylight())
        .add_systems(Startup, set_up)
        .add_systems(Update, (steer, report))
        .run()
}

fn set_up(mut commands: Commands, assets: Res<AssetServer>) {
    commands.spawn((common::level(&assets, "keep.glb"), StaticLevel));
    let players = [
        (vec3(0.0, 1.8, 11.0), [KeyCode::KeyA, KeyCode::KeyD]),
        (vec3(16.0, 1.8, 3.5), [KeyCode::ArrowLeft, KeyCode::ArrowRight]),
    ];
    for (side, (position, keys)) in (0..).zip(players) {
        let camera = commands
            .spawn((
                Camera3d::default(),
                Camera { order: side as isize, ..default() },
                Transform::from_translation(position),
                Player { side, keys },
            ))
            .id();
        commands.spawn((common::caption(""), UiTargetCamera(camera)));
    }
}

fn steer(
    window: Single<&Window>,
    keys: Res<ButtonInput<KeyCode>>,
    time: Res<Time>,
    mut players: Query<(&Player, &mut Camera, &mut Transform)>,
) {
    let half = window.physical_size() / UVec2::new(2, 1);
    for (player, mut camera, mut transform) in &mut players {
        camera.viewport =
            Some(Viewport { physical_position: UVec2::X * half.x * player.side, physical_size: half, ..default() });
        let [left, right] = player.keys.map(|key| f32::from(keys.pressed(key)));
        transform.rotate_y((left - right) * 2.0 * time.delta_secs());
    }
}

fn report(stats: Res<SightlineStats>, players: Query<&Player>, mut captions: Query<(&mut Text, &UiTargetCamera)>) {
    for (mut text, camera) in &mut captions {
        if let (Some(counts), Ok(player)) = (stats.camera(camera.0), players.get(camera.0)) {
            text.0 = format!("{:?}: turn\n{} drawn, {} occluded", player.keys, counts.visible, counts.occluded);
        }
    }
}
