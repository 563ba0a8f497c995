//! What each feature of the software renderer adds to a frame.

use std::time::Instant;

use bevy::{
    anti_alias::fxaa::Fxaa,
    camera::Hdr,
    log::LogPlugin,
    post_process::bloom::Bloom,
    prelude::*,
    render::render_resource::{Extent3d, TextureDimension, TextureFormat},
    winit::WinitPlugin,
};
use bevy_sightline::prelude::*;

use crate::harness::{median, milliseconds};

/// 400 spheres on a ground that fills a window of 1280x720, under a directional light.
pub fn features() {
    let features: [(&str, fn(&mut World)); 13] = [
        ("plain", |_| {}),
        ("directional shadows", |world| {
            world
                .query::<&mut DirectionalLight>()
                .iter_mut(world)
                .for_each(|mut light| light.shadow_maps_enabled = true);
        }),
        ("a point light with shadows", |world| {
            let light = PointLight { range: 60.0, shadow_maps_enabled: true, ..default() };
            world.spawn((light, Transform::from_xyz(0.0, 6.0, 0.0)));
        }),
        ("200 small point lights", |world| {
            world.spawn_batch(grid().step_by(2).map(|at| (PointLight { range: 3.0, ..default() }, at)));
        }),
        ("1 layer of glass", |world| glass(world, 1)),
        ("4 layers of glass", |world| glass(world, 4)),
        ("Hdr", |world| on_camera(world, Hdr)),
        ("Hdr and Bloom", |world| on_camera(world, Bloom::NATURAL)),
        ("Fxaa", |world| on_camera(world, Fxaa::default())),
        ("an environment map", |world| {
            let light = EnvironmentMapLight::solid_color(&mut world.resource_mut(), Color::WHITE);
            on_camera(world, light);
        }),
        ("only 10,000 square sprites", |world| sprites(world, |_| 1.0)),
        ("only 10,000 round sprites", |world| sprites(world, |distance| 16.0 - distance)),
        ("only 10,000 translucent sprites", |world| sprites(world, |_| 0.5)),
    ];
    // Frames take turns, so that the machine's drift falls on all alike.
    let mut runs = features.map(|(_, add)| (scene_with(add), Vec::new()));
    (0..40).for_each(|_| runs.iter_mut().for_each(|(app, times)| times.push(timed_frame(app).min(timed_frame(app)))));
    let times = runs.map(|(_, times)| median(times));
    for ((name, _), time) in features.into_iter().zip(times) {
        println!("  {name}: {time:.1} ms, {:.1}x", time / times[0]);
    }
}

fn on_camera(world: &mut World, bundle: impl Bundle) {
    let camera = world.query_filtered::<Entity, With<Camera>>().single(world).expect("there is one camera");
    world.entity_mut(camera).insert(bundle);
}

/// Of 32x32, scattered over the window. Their alpha depends on the distance from their centres.
fn sprites(world: &mut World, alpha: fn(f32) -> f32) {
    let all: Vec<_> = world.query_filtered::<Entity, With<Transform>>().iter(world).collect();
    all.into_iter().for_each(|entity| _ = world.despawn(entity));
    let texel = |index: u16| {
        [
            200,
            index as u8,
            90,
            (alpha(vec2(f32::from(index % 32), f32::from(index / 32)).distance(Vec2::splat(15.5))) * 255.0) as u8,
        ]
    };
    let (size, data) =
        (Extent3d { width: 32, height: 32, depth_or_array_layers: 1 }, (0..1024).flat_map(texel).collect());
    let image = world.add_asset(Image::new(size, TextureDimension::D2, data, TextureFormat::Rgba8UnormSrgb, default()));
    let mut random = fastrand::Rng::with_seed(1);
    let mut place =
        move || Transform::from_xyz(random.f32() * 1280.0 - 640.0, random.f32() * 720.0 - 360.0, random.f32());
    world.spawn_batch((0..10_000).map(move |_| (Sprite::from_image(image.clone()), place())));
    world.spawn(Camera2d);
}

pub fn grid() -> impl Iterator<Item = Transform> + Send + Sync {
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

fn scene_with(add_feature: fn(&mut World)) -> App {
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
    app
}
