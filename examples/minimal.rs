//! The smallest set-up: add `SightlinePlugin`, and put `StaticLevel` on the level.
//!
//! A camera circles a wall, and the balls behind the wall are culled. It needs no assets and no other file.

use bevy::prelude::*;
use bevy_sightline::prelude::*;

fn main() -> AppExit {
    App::new()
        // `with_renderer` is optional. With `Auto`, the software renderer draws if there is no GPU.
        .add_plugins(DefaultPlugins.with_renderer(RendererChoice::Auto))
        .add_plugins(SightlinePlugin::default())
        .add_systems(Startup, set_up)
        .add_systems(Update, (circle_the_wall, show_culled_count))
        .run()
}

fn set_up(mut commands: Commands, mut meshes: ResMut<Assets<Mesh>>, mut materials: ResMut<Assets<StandardMaterial>>) {
    let stone = MeshMaterial3d(materials.add(Color::srgb(0.6, 0.6, 0.55)));
    let ground = Mesh3d(meshes.add(Plane3d::new(Vec3::Y, Vec2::splat(12.0))));
    let wall = Mesh3d(meshes.add(Cuboid::new(8.0, 4.0, 0.3)));

    // The meshes under a `StaticLevel` are the occluders.
    // With a glTF level: `(WorldAssetRoot(assets.load("level.glb#Scene0")), StaticLevel)`.
    commands.spawn((
        StaticLevel,
        Transform::default(),
        Visibility::default(),
        children![(ground, stone.clone()), (wall, stone, Transform::from_xyz(0.0, 2.0, 0.0))],
    ));

    // Other meshes need no component to be culled.
    let ball = Mesh3d(meshes.add(Sphere::new(0.2)));
    let red = MeshMaterial3d(materials.add(Color::srgb(0.8, 0.3, 0.2)));
    for row in 0..10 {
        for column in 0..10 {
            let x = column as f32 * 0.6 - 2.7;
            let z = row as f32 * -0.6 - 1.0;
            commands.spawn((ball.clone(), red.clone(), Transform::from_xyz(x, 0.2, z)));
        }
    }

    commands.spawn((DirectionalLight::default(), Transform::from_xyz(1.0, 2.0, 1.0).looking_at(Vec3::ZERO, Vec3::Y)));
    commands.spawn(Camera3d::default());
    commands.spawn(Text::default());
}

fn circle_the_wall(time: Res<Time>, mut camera: Single<&mut Transform, With<Camera3d>>) {
    let eye = Quat::from_rotation_y(time.elapsed_secs() * 0.3) * Vec3::new(0.0, 2.0, 11.0);
    **camera = Transform::from_translation(eye).looking_at(Vec3::Y, Vec3::Y);
}

/// Reads the camera's counts for the last frame from `SightlineStats`.
fn show_culled_count(stats: Res<SightlineStats>, camera: Single<Entity, With<Camera3d>>, mut text: Single<&mut Text>) {
    let occluded = stats.camera(*camera).map_or(0, |counts| counts.occluded);
    text.0 = format!("Culled behind the wall: {occluded}");
}
