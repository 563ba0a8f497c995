//! Split screen: two cameras in one level, each culled for its own view. This needs no extra set-up.

mod common;

use bevy::{camera::Viewport, prelude::*};
use bevy_sightline::prelude::*;

/// In radians a second.
const TURN_SPEED: f32 = 2.0;

/// A player's camera, and the keys that turn it.
#[derive(Component)]
struct Player {
    /// 0 for the left half of the window, and 1 for the right.
    side: u32,
    turn_left: KeyCode,
    turn_right: KeyCode,
}

fn main() -> AppExit {
    App::new()
        .add_plugins((common::window_plugins(RendererChoice::Auto), SightlinePlugin::default()))
        .add_plugins(common::frame_rate_plugin)
        .insert_resource(common::SKY)
        .insert_resource(common::daylight())
        .add_systems(Startup, set_up)
        .add_systems(Update, (fit_viewports, steer, show_counts))
        .run()
}

fn set_up(mut commands: Commands, assets: Res<AssetServer>) {
    commands.spawn((common::level(&assets, "keep.glb"), StaticLevel));

    let left = Player { side: 0, turn_left: KeyCode::KeyA, turn_right: KeyCode::KeyD };
    let right = Player { side: 1, turn_left: KeyCode::ArrowLeft, turn_right: KeyCode::ArrowRight };
    spawn_player(&mut commands, left, vec3(0.0, 1.8, 11.0));
    spawn_player(&mut commands, right, vec3(16.0, 1.8, 3.5));
}

/// Spawns a camera, and a caption in that camera's viewport.
fn spawn_player(commands: &mut Commands, player: Player, eye: Vec3) {
    // Cameras that share a window need different orders.
    let camera = Camera { order: player.side as isize, ..default() };
    let entity = commands.spawn((Camera3d::default(), camera, Transform::from_translation(eye), player)).id();
    commands.spawn((common::caption(""), UiTargetCamera(entity)));
}

/// Gives each camera half of the window, whose size may change.
fn fit_viewports(window: Single<&Window>, mut players: Query<(&Player, &mut Camera)>) {
    let physical_size = window.physical_size() / UVec2::new(2, 1);
    for (player, mut camera) in &mut players {
        let physical_position = UVec2::new(physical_size.x * player.side, 0);
        camera.viewport = Some(Viewport { physical_position, physical_size, ..default() });
    }
}

fn steer(keys: Res<ButtonInput<KeyCode>>, time: Res<Time>, mut players: Query<(&Player, &mut Transform)>) {
    for (player, mut transform) in &mut players {
        let turn = common::key_axis(&keys, player.turn_right, player.turn_left);
        transform.rotate_y(turn * TURN_SPEED * time.delta_secs());
    }
}

/// Shows each camera's own counts from `SightlineStats`.
fn show_counts(stats: Res<SightlineStats>, players: Query<&Player>, mut captions: Query<(&mut Text, &UiTargetCamera)>) {
    for (mut text, &UiTargetCamera(camera)) in &mut captions {
        let Some(counts) = stats.camera(camera) else { continue };
        let Ok(player) = players.get(camera) else { continue };
        let keys = [player.turn_left, player.turn_right];
        text.0 = format!("{keys:?}: turn\n{} drawn, {} occluded", counts.visible, counts.occluded);
    }
}
