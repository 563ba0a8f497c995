//! Queries the level with `LevelQuery`: a guard sees the player only when no wall is between them.

mod common;

use std::f32::consts::TAU;

use bevy::{color::palettes::css, prelude::*};
use bevy_sightline::prelude::*;

const GUARD_POSITION: Vec3 = vec3(0.0, 1.0, 0.0);
/// In metres a second.
const WALK_SPEED: f32 = 5.0;
/// The rays that are drawn around the guard.
const RAY_COUNT: u32 = 120;
const RAY_LENGTH: f32 = 11.0;

#[derive(Component)]
struct Player;

fn main() -> AppExit {
    App::new()
        .add_plugins((common::window_plugins(RendererChoice::Auto), SightlinePlugin::default()))
        .add_plugins(common::frame_rate_plugin)
        .insert_resource(common::daylight())
        .add_systems(Startup, set_up)
        .add_systems(Update, (walk, watch))
        .run()
}

fn set_up(mut commands: Commands, mut meshes: ResMut<Assets<Mesh>>, mut materials: ResMut<Assets<StandardMaterial>>) {
    // The level is a ground with a ring of walls.
    let stone = MeshMaterial3d(materials.add(Color::srgb(0.55, 0.55, 0.5)));
    let ground = Mesh3d(meshes.add(Plane3d::new(Vec3::Y, Vec2::splat(12.0))));
    let level = commands.spawn((StaticLevel, ground, stone.clone())).id();
    for index in 0..7 {
        let wall = Mesh3d(meshes.add(Cuboid::new(2.5, 2.5, 0.4)));
        let rotation = Quat::from_rotation_y(index as f32 * 0.9);
        let transform = Transform::from_translation(rotation * vec3(0.0, 1.0, 5.0)).with_rotation(rotation);
        commands.spawn((wall, stone.clone(), transform, ChildOf(level)));
    }

    // The guard and the player are not part of the level, so rays pass through them.
    let figure = Mesh3d(meshes.add(Capsule3d::new(0.4, 1.0)));
    let red = MeshMaterial3d(materials.add(Color::from(css::CRIMSON)));
    let blue = MeshMaterial3d(materials.add(Color::from(css::DODGER_BLUE)));
    commands.spawn((figure.clone(), red, Transform::from_translation(GUARD_POSITION)));
    commands.spawn((figure, blue, Transform::from_xyz(0.0, 1.0, 8.0), Player));

    commands.spawn(common::sun(true));
    commands.spawn((Camera3d::default(), Transform::from_xyz(0.0, 24.0, 16.0).looking_at(Vec3::ZERO, Vec3::Y)));
    commands.spawn(common::caption(""));
}

fn walk(keys: Res<ButtonInput<KeyCode>>, time: Res<Time>, mut player: Single<&mut Transform, With<Player>>) {
    let x = common::key_axis(&keys, KeyCode::KeyA, KeyCode::KeyD);
    let z = common::key_axis(&keys, KeyCode::KeyW, KeyCode::KeyS);
    player.translation += vec3(x, 0.0, z) * WALK_SPEED * time.delta_secs();
}

/// Tests the line from the guard to the player, and draws what the guard can see.
fn watch(
    level: LevelQuery,
    player: Single<&Transform, With<Player>>,
    mut caption: Single<&mut Text>,
    mut gizmos: Gizmos,
) {
    let sees_player = level.line_of_sight(GUARD_POSITION, player.translation);
    caption.0 = format!("WASD: walk\nThe guard {} you.", if sees_player { "sees" } else { "cannot see" });

    // A fan of rays shows how far the guard can see.
    let color = if sees_player { css::RED } else { css::LIME };
    for index in 0..RAY_COUNT {
        let angle = index as f32 * TAU / RAY_COUNT as f32;
        let ray = Ray3d::new(GUARD_POSITION, Quat::from_rotation_y(angle) * Dir3::X);
        let distance = level.cast_ray(ray, RAY_LENGTH).map_or(RAY_LENGTH, |hit| hit.distance);
        gizmos.line(GUARD_POSITION, ray.get_point(distance), color);
    }
}
