//! A guard who sees the player only when no wall is between them.

mod common;

use bevy::{color::palettes::css, prelude::*};
use bevy_sightline::prelude::*;

const GUARD: Vec3 = vec3(0.0, 1.0, 0.0);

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
    let (stone, figure) =
        (MeshMaterial3d(materials.add(Color::srgb(0.55, 0.55, 0.5))), Mesh3d(meshes.add(Capsule3d::new(0.4, 1.0))));
    let level =
        commands.spawn((StaticLevel, Mesh3d(meshes.add(Plane3d::new(Vec3::Y, Vec2::splat(12.0)))), stone.clone())).id();
    for turn in (0..7u8).map(|wall| Quat::from_rotation_y(f32::from(wall) * 0.9)) {
        let place = Transform::from_translation(turn * vec3(0.0, 1.0, 5.0)).with_rotation(turn);
        commands.spawn((Mesh3d(meshes.add(Cuboid::new(2.5, 2.5, 0.4))), stone.clone(), place, ChildOf(level)));
    }
    commands.spawn((
        figure.clone(),
        MeshMaterial3d(materials.add(Color::from(css::CRIMSON))),
        Transform::from_translation(GUARD),
    ));
    commands.spawn((
        figure,
        MeshMaterial3d(materials.add(Color::from(css::DODGER_BLUE))),
        Transform::from_xyz(0.0, 1.0, 8.0),
        Player,
    ));
    commands.spawn(common::sun(true));
    commands.spawn((Camera3d::default(), Transform::from_xyz(0.0, 24.0, 16.0).looking_at(Vec3::ZERO, Vec3::Y)));
    commands.spawn(common::caption(""));
}

fn walk(keys: Res<ButtonInput<KeyCode>>, time: Res<Time>, mut player: Single<&mut Transform, With<Player>>) {
    let [left, right, up, down] =
        [KeyCode::KeyA, KeyCode::KeyD, KeyCode::KeyW, KeyCode::KeyS].map(|key| f32::from(keys.pressed(key)));
    player.translation += vec3(right - left, 0.0, down - up) * 5.0 * time.delta_secs();
}

fn watch(
    level: LevelQuery,
    player: Single<&Transform, With<Player>>,
    mut caption: Single<&mut Text>,
    mut gizmos: Gizmos,
) {
    let is_seen = level.line_of_sight(GUARD, player.translation);
    caption.0 = format!("WASD: walk\nThe guard {} you.", if is_seen { "sees" } else { "cannot see" });
    // A fan of rays shows how far the guard can see.
    for direction in
        (0..120u8).map(|step| Quat::from_rotation_y(f32::from(step) * std::f32::consts::TAU / 120.0) * Dir3::X)
    {
        let ray = Ray3d::new(GUARD, direction);
        let distance = level.cast_ray(ray, 11.0).map_or(11.0, |hit| hit.distance);
        gizmos.line(GUARD, ray.get_point(distance), if is_seen { css::RED } else { css::LIME });
    }
}
