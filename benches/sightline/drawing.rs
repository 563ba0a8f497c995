//! What each feature of the software renderer adds to a frame.

use std::time::Instant;

use bevy::{log::LogPlugin, prelude::*, winit::WinitPlugin};
use bevy_sightline::prelude::*;

use crate::world::{median, milliseconds};

/// 400 spheres on a ground that fills a window of 1280x720, under a sun.
pub fn features() {
    let features: [(&str, fn(&mut World)); 6] = [
        ("plain", |_| {}),
        ("the sun's shadows", |world| {
            world.query::<&mut DirectionalLight>().iter_mut(world).for_each(|mut sun| sun.shadow_maps_enabled = true);
        }),
        ("a lamp with shadows", |world| {
            let lamp = PointLight { range: 60.0, shadow_maps_enabled: true, ..default() };
            world.spawn((lamp, Transform::from_xyz(0.0, 6.0, 0.0)));
        }),
        ("200 small lamps", |world| {
            world.spawn_batch(grid().step_by(2).map(|at| (PointLight { range: 3.0, ..default() }, at)));
        }),
        ("1 layer of glass", |world| glass(world, 1)),
        ("4 layers of glass", |world| glass(world, 4)),
    ];
    let times = features.map(|(_, add)| frame_time(add));
    for ((name, _), time) in features.into_iter().zip(times) {
        println!("  {name}: {time:.1} ms, {:.1}x", time / times[0]);
    }
}

fn grid() -> impl Iterator<Item = Transform> + Send + Sync {
    (0..400u16).map(|at| Transform::from_xyz(f32::from(at % 20) * 2.0 - 19.0, 1.5, f32::from(at / 20) * 2.0 - 19.0))
}

/// Each layer fills the window.
fn glass(world: &mut World, layers: u8) {
    let (mesh, material) =
        (world.add_asset(Plane3d::new(Vec3::Y, Vec2::splat(99.0))), world.add_asset(Color::srgba(0.5, 0.7, 1.0, 0.3)));
    for height in (0..layers).map(|layer| 3.0 + f32::from(layer)) {
        let material = MeshMaterial3d::<StandardMaterial>(material.clone());
        world.spawn((Mesh3d(mesh.clone()), material, Transform::from_xyz(0.0, height, 0.0)));
    }
}

/// With an empty window of 1280x720.
pub fn software_app() -> App {
    let plugins = DefaultPlugins.build().disable::<WinitPlugin>().disable::<LogPlugin>();
    let mut app = App::new();
    app.add_plugins((plugins.with_renderer(RendererChoice::Software), SightlinePlugin::default()));
    app.finish();
    app.cleanup();
    app
}

/// In milliseconds.
pub fn timed_frame(app: &mut App) -> f64 {
    let start = Instant::now();
    app.update();
    milliseconds(start.elapsed())
}

fn frame_time(add_feature: fn(&mut World)) -> f64 {
    let mut app = software_app();
    let world = app.world_mut();
    let material = MeshMaterial3d::<StandardMaterial>(world.add_asset(Color::WHITE));
    let (ground, ball) = (Plane3d::new(Vec3::Y, Vec2::splat(99.0)), Sphere::new(0.5).mesh().uv(16, 8));
    let (ground, ball) = (Mesh3d(world.add_asset(ground)), Mesh3d(world.add_asset(ball)));
    world.spawn((ground, material.clone()));
    world.spawn_batch(grid().map(move |at| (ball.clone(), material.clone(), at)));
    world.spawn((DirectionalLight::default(), Transform::from_xyz(1.0, 2.0, 1.0).looking_at(Vec3::ZERO, Vec3::Y)));
    world.spawn((Camera3d::default(), Msaa::Off, Transform::from_xyz(0.0, 20.0, 20.0).looking_at(Vec3::ZERO, Vec3::Y)));
    add_feature(world);
    median((0..60).map(|_| timed_frame(&mut app)).collect())
}
