//! Draws a scene to `screenshot.png` with the software renderer. It needs no GPU and no display.

use bevy::{
    prelude::*,
    render::view::screenshot::{Screenshot, ScreenshotCaptured, save_to_disk},
};
use bevy_sightline::prelude::*;

fn main() -> AppExit {
    App::new()
        // With no display, the primary window is an image in memory.
        .add_plugins(DefaultPlugins.with_renderer(RendererChoice::Software))
        .add_systems(Startup, set_up)
        .run()
}

fn set_up(mut commands: Commands, mut meshes: ResMut<Assets<Mesh>>, mut materials: ResMut<Assets<StandardMaterial>>) {
    let glass =
        StandardMaterial { base_color: Color::srgba(0.4, 0.7, 1.0, 0.5), alpha_mode: AlphaMode::Blend, ..default() };
    commands.spawn((
        Mesh3d(meshes.add(Plane3d::new(Vec3::Y, Vec2::splat(4.0)))),
        MeshMaterial3d(materials.add(Color::WHITE)),
    ));
    commands.spawn((
        Mesh3d(meshes.add(Cuboid::default())),
        MeshMaterial3d(materials.add(Color::srgb(0.8, 0.3, 0.2))),
        Transform::from_xyz(0.0, 0.5, 0.0),
    ));
    commands.spawn((
        Mesh3d(meshes.add(Sphere::new(0.7))),
        MeshMaterial3d(materials.add(glass)),
        Transform::from_xyz(0.8, 0.7, 0.6),
    ));

    commands.spawn((PointLight { shadow_maps_enabled: true, ..default() }, Transform::from_xyz(-3.0, 5.0, 3.0)));
    commands.spawn((
        Camera3d::default(),
        // This optional component holds the software renderer's settings for the camera.
        SoftwareCamera::default().with_anti_aliasing(),
        Transform::from_xyz(-1.0, 2.5, 5.0).looking_at(Vec3::Y * 0.4, Vec3::Y),
    ));

    // The first frame is complete: there are no pipelines to wait for.
    commands.spawn(Screenshot::primary_window()).observe(save_to_disk("screenshot.png")).observe(exit_when_captured);
}

fn exit_when_captured(_: On<ScreenshotCaptured>, mut exit: MessageWriter<AppExit>) {
    exit.write(AppExit::Success);
}
