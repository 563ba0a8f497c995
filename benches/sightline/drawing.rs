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
            for mut light in world.query::<&mut DirectionalLight>().iter_mut(world) {
                light.shadow_maps_enabled = true;
            }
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
    for _ in 0..40 {
        for (app, times) in &mut runs {
            times.push(timed_frame(app).min(timed_frame(app)));
        }
    }

    let times = runs.map(|(_, times)| median(times));
    for ((name, _), time) in features.into_iter().zip(times) {
        println!("  {name}: {time:.1} ms, {:.1}x", time / times[0]);
    }
}

fn on_camera(world: &mut World, bundle: impl Bundle) {
    let camera = world.query_filtered::<Entity, With<Camera>>().single(world).expect("there is one camera");
    world.entity_mut(camera).insert(bundle);
}

/// Replaces the scene with sprites of 32x32, scattered over the window. `alpha` gets a texel's distance from the
/// sprite's centre.
fn sprites(world: &mut World, alpha: fn(f32) -> f32) {
    let scene: Vec<_> = world.query_filtered::<Entity, With<Transform>>().iter(world).collect();
    for entity in scene {
        world.despawn(entity);
    }

    let texel = |index: u16| {
        let distance = vec2(f32::from(index % 32), f32::from(index / 32)).distance(Vec2::splat(15.5));
        [200, index as u8, 90, (alpha(distance) * 255.0) as u8]
    };
    let size = Extent3d { width: 32, height: 32, depth_or_array_layers: 1 };
    let data = (0..32 * 32).flat_map(texel).collect();
    let image = world.add_asset(Image::new(size, TextureDimension::D2, data, TextureFormat::Rgba8UnormSrgb, default()));

    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..10_000 {
        let transform = Transform::from_xyz(random.f32() * 1280.0 - 640.0, random.f32() * 720.0 - 360.0, random.f32());
        world.spawn((Sprite::from_image(image.clone()), transform));
    }
    world.spawn(Camera2d);
}

/// 400 places, 2 m apart and a little above the ground.
fn grid() -> impl Iterator<Item = Transform> + Send + Sync {
    (0..400u16).map(|at| Transform::from_xyz(f32::from(at % 20) * 2.0 - 19.0, 1.5, f32::from(at / 20) * 2.0 - 19.0))
}

/// A horizontal plane that is large enough to fill the window.
pub fn large_plane() -> Plane3d {
    Plane3d::new(Vec3::Y, Vec2::splat(99.0))
}

/// A directional light without shadows.
pub fn directional_light() -> impl Bundle {
    (DirectionalLight::default(), Transform::from_xyz(1.0, 2.0, 1.0).looking_at(Vec3::ZERO, Vec3::Y))
}

/// A camera that looks down on the spheres, with nothing but the ground behind them.
pub fn overhead_camera() -> impl Bundle {
    (Camera3d::default(), Msaa::Off, Transform::from_xyz(0.0, 20.0, 20.0).looking_at(Vec3::ZERO, Vec3::Y))
}

/// Spawns a ground, and 400 spheres if asked to, all of one material.
pub fn spawn_meshes<M: Material>(world: &mut World, material: M, has_spheres: bool) {
    let material = MeshMaterial3d(world.add_asset::<M>(material));
    let ground = Mesh3d(world.add_asset(large_plane()));
    let sphere = Mesh3d(world.add_asset(Sphere::new(0.5).mesh().uv(16, 8)));
    world.spawn((ground, material.clone()));
    if has_spheres {
        world.spawn_batch(grid().map(move |transform| (sphere.clone(), material.clone(), transform)));
    }
}

/// Adds translucent planes, each of which fills the window.
fn glass(world: &mut World, layers: u8) {
    let mesh = Mesh3d(world.add_asset(large_plane()));
    let material = MeshMaterial3d::<StandardMaterial>(world.add_asset(Color::srgba(0.5, 0.7, 1.0, 0.3)));
    for layer in 0..layers {
        world.spawn((mesh.clone(), material.clone(), Transform::from_xyz(0.0, 3.0 + f32::from(layer), 0.0)));
    }
}

/// An app under the software renderer, with an empty window of 1280x720.
pub fn software_app() -> App {
    let plugins = DefaultPlugins.build().disable::<WinitPlugin>().disable::<LogPlugin>();
    let mut app = App::new();
    app.add_plugins((plugins.with_renderer(RendererChoice::Software), SightlinePlugin::default()));
    app.finish();
    app.cleanup();
    app
}

/// Runs a frame, and returns its time in milliseconds.
pub fn timed_frame(app: &mut App) -> f64 {
    let start = Instant::now();
    app.update();
    milliseconds(start.elapsed())
}

fn scene_with(add_feature: fn(&mut World)) -> App {
    let mut app = software_app();
    let world = app.world_mut();
    spawn_meshes(world, StandardMaterial::from(Color::WHITE), true);
    world.spawn(directional_light());
    world.spawn(overhead_camera());
    add_feature(world);
    app
}
