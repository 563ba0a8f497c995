//! The software renderer's coverage, targets and user interface.

use bevy::{
    camera::{RenderTarget, Viewport, visibility::RenderLayers},
    math::DVec2,
    prelude::*,
    render::render_resource::{AsBindGroup, TextureFormat},
};
use bevy_sightline::{Method, prelude::*};

use crate::support::{BLUE, GREEN, Game, RED, backdrop, brute_force, count, flat, looking, random_point};

fn triangle(game: &mut Game, [a, b, c]: [Vec3; 3], material: StandardMaterial) {
    let entity = game.shape(Triangle3d::new(a, b, c), default());
    game.paint(entity, material);
}

/// Compares a frame of flat materials with rays that blend their hits far to near. A pixel may
/// match any of four rays a fiftieth of a pixel from its centre, since vertices are snapped.
#[track_caller]
fn assert_matches_rays(game: &mut Game, camera: Entity) {
    let (picture, triangles) = (game.picture(), brute_force::triangles(game));
    for (x, y, pixel) in picture.enumerate_pixels() {
        let expected = [(0.48, 0.48), (0.52, 0.48), (0.48, 0.52), (0.52, 0.52)].map(|offset| {
            let (origin, direction) = brute_force::ray(game, camera, UVec2::new(x, y).as_dvec2() + DVec2::from(offset));
            let layers = brute_force::hits(&triangles, origin, direction)
                .into_iter()
                .rev()
                .map(|hit| hit.0.material.base_color.to_linear());
            Srgba::from(layers.fold(LinearRgba::BLACK, |under, over| under.mix(&over, over.alpha)))
                .to_u8_array_no_alpha()
        });
        assert!(
            expected.iter().any(|expected| expected.iter().zip(pixel.0).all(|(a, b)| a.abs_diff(b) <= 3)),
            "{pixel:?} at {x}, {y} is not {expected:?}"
        );
    }
    assert!(picture.pixels().any(|pixel| pixel.0 != [0; 3]));
}

#[test]
fn scene_25_the_first_frame_is_complete_and_threads_do_not_matter() {
    let (mut game, mut random) = (Game::drawing(333, 201), fastrand::Rng::with_seed(1));
    let camera = game.camera([2.0, 3.0, 9.0], Vec3::ZERO);
    game.spawn((DirectionalLight { shadow_maps_enabled: true, ..default() }, looking(Vec3::ONE, Vec3::ZERO)));
    for index in 0..300 {
        let cube = game.cube(random_point(&mut random, 3.0));
        game.paint(cube, Color::hsla(index as f32, 1.0, 0.5, if index % 3 == 0 { 0.5 } else { 1.0 }).into());
    }
    let first = game.picture();
    assert!(count(&first, Color::BLACK) * 4 < 333 * 201 * 3);
    game.insert(camera, Msaa::Sample4);
    let smooth = game.picture();
    assert!(smooth != first);
    for threads in [1, 2] {
        let mut settings = SoftwareCamera::default();
        settings.max_threads = threads;
        for (msaa, expected) in [(Msaa::Off, &first), (Msaa::Sample4, &smooth)] {
            game.insert(camera, (settings, msaa));
            assert!(game.picture() == *expected);
        }
    }
    assert_eq!(game.warnings(), [""; 0]);
}

#[test]
fn scene_26_clipping_is_clean() {
    let mut game = Game::drawing(160, 90);
    let camera = game.camera([0.0, 1.0, 0.0], [0.3, 0.8, -1.0]);
    let floor = game.shape(Plane3d::new(Vec3::Y, Vec2::splat(500.0)), default());
    game.paint(floor, flat(GREEN, AlphaMode::Opaque));
    triangle(
        &mut game,
        [Vec3::new(0.0, 0.5, -3.0), Vec3::new(0.0, 1.5, -3.0), Vec3::new(30_000.0, 900.0, -3.0)],
        flat(RED, AlphaMode::Opaque),
    );
    triangle(
        &mut game,
        [Vec3::new(-0.5, 1.2, -2.0), Vec3::new(-0.02, 0.99, 0.05), Vec3::new(-3.0, 3.0, 4.0)],
        flat(BLUE, AlphaMode::Opaque),
    );
    for &method in Method::ALL.iter().filter(|method| !matches!(method, Method::Painter | Method::ABuffer)) {
        game.insert(camera, SoftwareCamera::default().with_method(method));
        assert_matches_rays(&mut game, camera);
    }
}

#[test]
fn scene_27_every_pixel_is_covered_exactly_once() {
    let mut game = Game::drawing(129, 129);
    game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    let glass = flat(Color::linear_rgba(1.0, 1.0, 1.0, 0.5), AlphaMode::Blend);
    let quad = backdrop(&mut game, 0.0, glass.clone());
    assert_eq!(count(&game.picture(), Color::srgb_u8(188, 188, 188)), 129 * 129);
    game.despawn(quad);
    // The hub is on a pixel's centre, and spokes run through whole rows and diagonals of them.
    let rim = |spoke: u8| (Vec2::from_angle(f32::from(spoke % 48) * std::f32::consts::TAU / 48.0) * 900.0).extend(0.0);
    (0..48).for_each(|spoke| triangle(&mut game, [Vec3::ZERO, rim(spoke), rim(spoke + 1)], glass.clone()));
    assert_eq!(count(&game.picture(), Color::srgb_u8(188, 188, 188)), 129 * 129);
}

#[test]
fn scene_28_cycles_and_piercing_are_right_opaque_and_translucent() {
    let blade = [Vec3::new(-2.0, -1.1, 0.5), Vec3::new(-2.0, -0.2, 0.5), Vec3::new(2.6, -0.8, -0.5)];
    let cycle = [0.0, 2.094, 4.189].map(|angle| blade.map(|corner| Quat::from_rotation_z(angle) * corner));
    let piercing = [1.0, -1.0]
        .map(|side| [Vec3::new(-2.0, -1.5, side), Vec3::new(2.0, -1.5, -side), Vec3::new(0.3 * side, 2.0, 0.0)]);
    for (triangles, alpha) in [(&cycle[..], 1.0), (&piercing, 1.0), (&cycle, 0.6), (&piercing, 0.6)] {
        let mut game = Game::drawing(150, 110);
        let camera = game.camera([0.2, 0.1, 6.0], Vec3::ZERO);
        for (&corners, color) in triangles.iter().zip([RED, GREEN, BLUE]) {
            triangle(
                &mut game,
                corners,
                flat(color.with_alpha(alpha), if alpha < 1.0 { AlphaMode::Blend } else { AlphaMode::Opaque }),
            );
        }
        assert_matches_rays(&mut game, camera);
    }
}

#[test]
fn deep_transparency_stays_sorted_and_loses_no_layer() {
    let (mut game, mut random) = (Game::drawing(40, 30), fastrand::Rng::with_seed(1));
    let camera = game.camera([0.0, 0.0, 6.0], Vec3::ZERO);
    for layer in 0..40 {
        let pane = backdrop(
            &mut game,
            random.f32(),
            flat(Color::hsla(layer as f32 * 77.0 % 360.0, 0.6, 0.6, 0.4), AlphaMode::Blend),
        );
        game.edit::<Transform>(pane).rotate_y(random.f32() * 0.2 - 0.1);
    }
    assert_matches_rays(&mut game, camera);
    // Far past the bound, the nearest layers still end up on top.
    (0..200u8).for_each(|layer| {
        _ = backdrop(
            &mut game,
            2.0 + f32::from(layer) * 0.01,
            flat(if layer < 190 { RED } else { GREEN }.with_alpha(0.9), AlphaMode::Blend),
        )
    });
    assert_eq!(count(&game.picture(), GREEN), 40 * 30);
}

#[test]
fn scene_30_the_window_is_resized_minimised_and_closed() {
    let mut game = Game::drawing(64, 64);
    game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    backdrop(&mut game, 0.0, flat(RED, AlphaMode::Opaque));
    for (width, height) in [(65, 3), (1, 1), (300, 130)] {
        game.resize(0, 0);
        game.update();
        game.resize(width, height);
        assert_eq!(count(&game.picture(), RED), (width * height) as usize);
    }
    game.resize(16_000, 16_000);
    game.update();
    assert!(matches!(&game.warnings()[..], [only] if only.contains("limits")));
    let window = game.window();
    game.despawn(window);
    game.update();
    assert_eq!(game.run_system(bevy::window::exit_on_all_closed), ());
    assert_eq!(game.should_exit(), Some(AppExit::Success));
}

#[test]
fn cameras_have_order_viewports_clear_colours_and_layers() {
    let mut game = Game::drawing(100, 50);
    let cameras = [(); 3].map(|()| game.camera([0.0, 0.0, 5.0], Vec3::ZERO));
    backdrop(&mut game, 0.0, flat(RED, AlphaMode::Opaque));
    let inset = Viewport { physical_position: UVec2::new(70, 10), physical_size: UVec2::new(20, 10), ..default() };
    game.insert(
        cameras[0],
        (Camera { order: 2, viewport: Some(inset), clear_color: BLUE.into(), ..default() }, RenderLayers::layer(2)),
    );
    game.insert(
        cameras[1],
        (Camera { order: 1, clear_color: ClearColorConfig::None, ..default() }, RenderLayers::layer(1)),
    );
    let half = game.shape(Rectangle::from_length(100.0), Transform::from_xyz(-50.0, 0.0, -1.0));
    game.paint(half, flat(GREEN, AlphaMode::Opaque));
    game.insert(half, RenderLayers::layer(1));
    let picture = game.picture();
    assert_eq!([RED, GREEN, BLUE].map(|color| count(&picture, color)), [2300, 2500, 200]);
    assert_eq!(picture[(70, 10)].0, [0, 0, 255]);
}

#[test]
fn an_image_target_can_be_shown_by_a_material_in_the_same_frame() {
    for format in [TextureFormat::Rgba8UnormSrgb, TextureFormat::Bgra8UnormSrgb, TextureFormat::Rgba16Float] {
        let mut game = Game::drawing(32, 32);
        let image = game.add(Image::new_target_texture(16, 8, format, None));
        let [_, monitor] = [(); 2].map(|()| game.camera([0.0, 0.0, 5.0], Vec3::ZERO));
        game.insert(monitor, (RenderTarget::from(image.clone()), RenderLayers::layer(1)));
        backdrop(&mut game, 0.0, StandardMaterial { base_color_texture: Some(image), unlit: true, ..default() });
        for color in [RED, BLUE] {
            game.edit::<Camera>(monitor).clear_color = color.into();
            assert_eq!(count(&game.picture(), color), 32 * 32, "{format:?}");
        }
    }
}

#[test]
fn render_scale_and_anti_aliasing_keep_the_area_and_smooth_the_edge() {
    let mut game = Game::drawing(120, 90);
    let camera = game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    triangle(
        &mut game,
        [Vec3::new(-2.0, -1.3, 0.0), Vec3::new(2.0, -1.0, 0.0), Vec3::new(0.3, 1.7, 0.0)],
        flat(Color::WHITE, AlphaMode::Opaque),
    );
    let area = count(&game.picture(), Color::WHITE);
    assert_eq!(count(&game.picture(), Color::BLACK), 120 * 90 - area);
    for settings in [
        SoftwareCamera::default().with_anti_aliasing(),
        SoftwareCamera::default().with_render_scale(0.5),
        SoftwareCamera::default().with_method(Method::ABuffer),
    ] {
        game.insert(camera, settings);
        let picture = game.picture();
        let light: f32 = picture.pixels().map(|pixel| Srgba::gamma_function(f32::from(pixel[0]) / 255.0)).sum();
        assert!(
            (light / area as f32 - 1.0).abs() < 0.05
                && count(&picture, Color::WHITE) + count(&picture, Color::BLACK) < 120 * 90 - 100,
            "{settings:?}"
        );
    }
}

#[test]
fn a_hud_has_its_background_border_corners_text_and_clipping() {
    let mut game = Game::drawing(200, 100);
    game.spawn(Camera2d);
    let node = |width, height| Node { width: px(width), height: px(height), flex_shrink: 0.0, ..default() };
    let framed = Node { border: UiRect::all(px(5)), overflow: Overflow::clip(), ..node(60, 40) };
    game.spawn((
        framed,
        BackgroundColor(RED),
        BorderColor::all(GREEN),
        children![(node(500, 10), BackgroundColor(BLUE))],
    ));
    game.spawn((
        Node { left: px(100), border_radius: BorderRadius::MAX, ..node(40, 40) },
        BackgroundColor(Color::WHITE),
    ));
    game.spawn((Text::new("Sightline"), TextColor(Color::srgb(1.0, 1.0, 0.0)), Node { top: px(60), ..default() }));
    game.update();
    let picture = game.picture();
    assert_eq!([RED, GREEN, BLUE].map(|color| count(&picture, color)), [1000, 900, 500]);
    assert!((1150..1257).contains(&count(&picture, Color::WHITE)));
    assert!(picture.pixels().filter(|pixel| pixel[0] > 128 && pixel[0] == pixel[1] && pixel[2] == 0).count() > 200);
}

#[derive(Asset, TypePath, AsBindGroup, Clone)]
struct Lava {}

impl Material for Lava {}

#[test]
fn a_material_with_no_shader_is_bevys_magenta_and_what_is_left_out_gets_one_warning() {
    let mut game = Game::with(true, |app| {
        _ = app.add_plugins(MaterialPlugin::<Lava>::default()).insert_resource(ClearColor(Color::BLACK))
    });
    let camera = game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    game.insert(camera, bevy::post_process::dof::DepthOfField::default());
    let (mesh, lava) = (game.add(Rectangle::from_length(100.0)), game.add(Lava {}));
    let [_, _] = [(); 2].map(|()| game.spawn((Mesh3d(mesh.clone()), MeshMaterial3d::<Lava>(lava.clone()))));
    game.update();
    assert!(game.picture().pixels().all(|pixel| pixel.0[..3] == [255, 0, 255]));
    let warnings = game.warnings();
    assert!(matches!(&warnings[..], [only] if only.contains("DepthOfField")), "{warnings:?}");
}

#[test]
fn the_first_frame_waits_for_bevys_own_shaders_however_late_they_load() {
    // The first app makes the pools.
    drop(Game::new());
    let pool = bevy::tasks::IoTaskPool::get();
    for _ in 0..pool.thread_num() {
        pool.spawn(async { std::thread::sleep(std::time::Duration::from_millis(500)) }).detach();
    }
    let mut game = Game::with(true, |app| _ = app.add_plugins(MaterialPlugin::<Lava>::default()));
    game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    game.put(Rectangle::from_length(100.0), Lava {}, Vec3::ZERO);
    assert!(game.picture().pixels().all(|pixel| pixel.0 == [255, 0, 255]));
}
