//! The least set-up: one plugin, and `StaticLevel` on the level. It needs no assets, and no other file.

use bevy::prelude::*;
use bevy_sightline::prelude::*;

fn main() -> AppExit {
    App::new()
        .add_plugins((DefaultPlugins.with_renderer(RendererChoice::Auto), SightlinePlugin::default()))
        .add_systems(Startup, set_up)
        .add_systems(Update, circle_the_wall)
        .run()
}

fn set_up(mut commands: Commands, mut meshes: ResMut<Assets<Mesh>>, mut materials: ResMut<Assets<StandardMaterial>>) {
    let stone = MeshMaterial3d(materials.add(Color::srgb(0.6, 0.6, 0.55)));
    // With a glTF level: `(WorldAssetRoot(assets.load("level.glb#Scene0")), StaticLevel)`.
    commands.spawn((
        StaticLevel,
        Transform::default(),
        Visibility::default(),
        children![
            (Mesh3d(meshes.add(Plane3d::new(Vec3::Y, Vec2::splat(12.0)))), stone.clone()),
            (Mesh3d(meshes.add(Cuboid::new(8.0, 4.0, 0.3))), stone, Transform::from_xyz(0.0, 2.0, 0.0)),
        ],
    ));

    let ball = (Mesh3d(meshes.add(Sphere::new(0.2))), MeshMaterial3d(materials.add(Color::srgb(0.8, 0.3, 0.2))));
    for index in 0..100u8 {
        let place = Transform::from_xyz(f32::from(index % 10) * 0.6 - 2.7, 0.2, f32::from(index / 10) * -0.6 - 1.0);
        commands.spawn((ball.clone(), place));
    }
    commands.spawn((DirectionalLight::default(), Transform::from_xyz(1.0, 2.0, 1.0).looking_at(Vec3::ZERO, Vec3::Y)));
    commands.spawn(Camera3d::default());
    commands.spawn(Text::default());
}

fn circle_the_wall(
    time: Res<Time>,
    stats: Res<SightlineStats>,
    camera: Single<(Entity, &mut Transform), With<Camera3d>>,
    mut text: Single<&mut Text>,
) {
    let (camera, mut transform) = camera.into_inner();
    let eye = Quat::from_rotation_y(time.elapsed_secs() * 0.3) * Vec3::new(0.0, 2.0, 11.0);
    *transform = Transform::from_translation(eye).looking_at(Vec3::Y, Vec3::Y);
    text.0 = format!("Culled behind the wall: {}", stats.camera(camera).map_or(0, |counts| counts.occluded));
}
