//! The software renderer's coverage, targets and user interface.

use std::{f32::consts::TAU, time::Duration};

use bevy::{
    camera::{RenderTarget, Viewport, visibility::RenderLayers},
    math::DVec2,
    post_process::dof::DepthOfField,
    prelude::*,
    render::render_resource::{AsBindGroup, TextureFormat},
    tasks::IoTaskPool,
};
use bevy_sightline::{Method, prelude::*};
use fastrand::Rng;

use crate::support::{
    BLUE, GREEN, Game, RED,
    brute_force::{self, Ray},
    count_covered_pixels, count_pixels, flat, max_difference, random_point, unlit_texture,
};

fn add_triangle(game: &mut Game, [a, b, c]: [Vec3; 3], material: StandardMaterial) {
    let entity = game.shape(Triangle3d::new(a, b, c), default());
    game.paint(entity, material);
}

/// Draws a frame of flat materials, and compares each pixel with a ray.
#[track_caller]
fn assert_matches_rays(game: &mut Game, camera: Entity) {
    // Vertices are snapped, so a pixel may match any of four rays that are a fiftieth of a pixel from its centre.
    const OFFSETS: [[f64; 2]; 4] = [[0.48, 0.48], [0.52, 0.48], [0.48, 0.52], [0.52, 0.52]];

    let image = game.screenshot();
    let triangles = brute_force::triangles(game);
    for (x, y, pixel) in image.enumerate_pixels() {
        let expected = OFFSETS.map(|offset| {
            let ray = Ray::through_pixel(game, camera, UVec2::new(x, y).as_dvec2() + DVec2::from(offset));
            Srgba::from(ray.blended_color(&triangles)).to_u8_array_no_alpha()
        });
        let matches_a_ray = expected.iter().any(|color| max_difference(color, &pixel.0) <= 3);
        assert!(matches_a_ray, "{pixel:?} at {x}, {y} is not {expected:?}");
    }
    assert!(count_covered_pixels(&image) > 0);
}

#[test]
fn scene_25_the_first_frame_is_complete_and_threads_do_not_matter() {
    let mut game = Game::drawing(333, 201);
    let mut random = Rng::with_seed(1);
    let camera = game.camera([2.0, 3.0, 9.0], Vec3::ZERO);
    game.directional_light(Vec3::ONE);
    for index in 0..300 {
        let cube = game.cube(random_point(&mut random, 3.0));
        let alpha = if index % 3 == 0 { 0.5 } else { 1.0 };
        game.paint(cube, Color::hsla(index as f32, 1.0, 0.5, alpha).into());
    }

    let first = game.screenshot();
    assert!(count_pixels(&first, Color::BLACK) * 4 < 333 * 201 * 3, "over a quarter is covered");
    game.insert(camera, Msaa::Sample4);
    let smooth = game.screenshot();
    assert!(smooth != first);

    for threads in [1, 2] {
        let mut settings = SoftwareCamera::default();
        settings.max_threads = threads;
        for (msaa, expected) in [(Msaa::Off, &first), (Msaa::Sample4, &smooth)] {
            game.insert(camera, (settings, msaa));
            assert!(game.screenshot() == *expected);
        }
    }
    game.assert_no_warnings();
}

#[test]
fn scene_26_clipping_is_clean() {
    let mut game = Game::drawing(160, 90);
    let camera = game.camera([0.0, 1.0, 0.0], [0.3, 0.8, -1.0]);
    let floor = game.shape(Plane3d::new(Vec3::Y, Vec2::splat(500.0)), default());
    game.paint(floor, flat(GREEN, AlphaMode::Opaque));
    let far_off_screen = [vec3(0.0, 0.5, -3.0), vec3(0.0, 1.5, -3.0), vec3(30_000.0, 900.0, -3.0)];
    add_triangle(&mut game, far_off_screen, flat(RED, AlphaMode::Opaque));
    let past_the_eye = [vec3(-0.5, 1.2, -2.0), vec3(-0.02, 0.99, 0.05), vec3(-3.0, 3.0, 4.0)];
    add_triangle(&mut game, past_the_eye, flat(BLUE, AlphaMode::Opaque));

    // The painter's algorithm is not exact, and the A-buffer smooths edges.
    for &method in Method::ALL.iter().filter(|method| !matches!(method, Method::Painter | Method::ABuffer)) {
        game.insert(camera, SoftwareCamera::default().with_method(method));
        assert_matches_rays(&mut game, camera);
    }
}

/// With half-transparent white, a pixel that is missed or drawn twice has another shade.
#[test]
fn scene_27_every_pixel_is_covered_exactly_once() {
    let mut game = Game::drawing(129, 129);
    game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    let glass = flat(Color::linear_rgba(1.0, 1.0, 1.0, 0.5), AlphaMode::Blend);
    let one_layer = Color::srgb_u8(188, 188, 188);
    let quad = game.backdrop(0.0, glass.clone());
    assert_eq!(count_pixels(&game.screenshot(), one_layer), 129 * 129);
    game.despawn(quad);

    // The hub of this fan is on a pixel's centre, and its spokes run through whole rows and diagonals of centres.
    const SPOKES: u8 = 48;
    let rim = |spoke: u8| (Vec2::from_angle(f32::from(spoke % SPOKES) * TAU / f32::from(SPOKES)) * 900.0).extend(0.0);
    for spoke in 0..SPOKES {
        add_triangle(&mut game, [Vec3::ZERO, rim(spoke), rim(spoke + 1)], glass.clone());
    }
    assert_eq!(count_pixels(&game.screenshot(), one_layer), 129 * 129);
}

/// No order of whole triangles draws these correctly.
#[test]
fn scene_28_cycles_and_piercing_are_right_opaque_and_translucent() {
    let blade = [Vec3::new(-2.0, -1.1, 0.5), Vec3::new(-2.0, -0.2, 0.5), Vec3::new(2.6, -0.8, -0.5)];
    let cycle = [0.0, 2.094, 4.189].map(|angle| blade.map(|corner| Quat::from_rotation_z(angle) * corner));
    let piercing = [1.0, -1.0]
        .map(|side| [Vec3::new(-2.0, -1.5, side), Vec3::new(2.0, -1.5, -side), Vec3::new(0.3 * side, 2.0, 0.0)]);
    for (triangles, alpha) in [(&cycle[..], 1.0), (&piercing, 1.0), (&cycle, 0.6), (&piercing, 0.6)] {
        let mut game = Game::drawing(150, 110);
        let camera = game.camera([0.2, 0.1, 6.0], Vec3::ZERO);
        let alpha_mode = if alpha < 1.0 { AlphaMode::Blend } else { AlphaMode::Opaque };
        for (&corners, color) in triangles.iter().zip([RED, GREEN, BLUE]) {
            add_triangle(&mut game, corners, flat(color.with_alpha(alpha), alpha_mode));
        }
        assert_matches_rays(&mut game, camera);
    }
}

#[test]
fn deep_transparency_stays_sorted_and_loses_no_layer() {
    let mut game = Game::drawing(40, 30);
    let mut random = Rng::with_seed(1);
    let camera = game.camera([0.0, 0.0, 6.0], Vec3::ZERO);
    for layer in 0..40 {
        let color = Color::hsla(layer as f32 * 77.0 % 360.0, 0.6, 0.6, 0.4);
        let pane = game.backdrop(random.f32(), flat(color, AlphaMode::Blend));
        game.edit::<Transform>(pane).rotate_y(random.f32() * 0.2 - 0.1);
    }
    assert_matches_rays(&mut game, camera);

    // Far past the limit on a pixel's layers, the nearest ones still end up on top.
    for layer in 0..200u8 {
        let color = if layer < 190 { RED } else { GREEN };
        game.backdrop(2.0 + f32::from(layer) * 0.01, flat(color.with_alpha(0.9), AlphaMode::Blend));
    }
    assert_eq!(count_pixels(&game.screenshot(), GREEN), 40 * 30);
}

#[test]
fn scene_30_the_window_is_resized_minimised_and_closed() {
    let mut game = Game::drawing(64, 64);
    game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    game.backdrop(0.0, flat(RED, AlphaMode::Opaque));
    for (width, height) in [(65, 3), (1, 1), (300, 130)] {
        game.resize(0, 0);
        game.update();
        game.resize(width, height);
        assert_eq!(count_pixels(&game.screenshot(), RED), (width * height) as usize);
    }

    game.resize(16_000, 16_000);
    game.update();
    game.assert_one_warning(&["limits"]);

    let window = game.window();
    game.despawn(window);
    game.update();
    game.run_system::<(), _>(bevy::window::exit_on_all_closed);
    assert_eq!(game.should_exit(), Some(AppExit::Success));
}

#[test]
fn cameras_have_order_viewports_clear_colours_and_layers() {
    let mut game = Game::drawing(100, 50);
    // They are spawned in the reverse of their order.
    let [top, middle, _bottom] = [(); 3].map(|()| game.camera([0.0, 0.0, 5.0], Vec3::ZERO));
    game.backdrop(0.0, flat(RED, AlphaMode::Opaque));

    // The top camera only clears its viewport to blue.
    let inset = Viewport { physical_position: UVec2::new(70, 10), physical_size: UVec2::new(20, 10), ..default() };
    game.insert(top, Camera { order: 2, viewport: Some(inset), clear_color: BLUE.into(), ..default() });
    game.insert(top, RenderLayers::layer(2));

    // The middle camera draws green over the left half.
    game.insert(middle, Camera { order: 1, clear_color: ClearColorConfig::None, ..default() });
    game.insert(middle, RenderLayers::layer(1));
    let half = game.shape(Rectangle::from_length(100.0), Transform::from_xyz(-50.0, 0.0, -1.0));
    game.paint(half, flat(GREEN, AlphaMode::Opaque));
    game.insert(half, RenderLayers::layer(1));

    let image = game.screenshot();
    assert_eq!([RED, GREEN, BLUE].map(|color| count_pixels(&image, color)), [2300, 2500, 200]);
    assert_eq!(image[(70, 10)].0, [0, 0, 255]);
}

#[test]
fn an_image_target_can_be_shown_by_a_material_in_the_same_frame() {
    for format in [TextureFormat::Rgba8UnormSrgb, TextureFormat::Bgra8UnormSrgb, TextureFormat::Rgba16Float] {
        let mut game = Game::drawing(32, 32);
        let image = game.add(Image::new_target_texture(16, 8, format, None));
        let [_, monitor] = [(); 2].map(|()| game.camera([0.0, 0.0, 5.0], Vec3::ZERO));
        game.insert(monitor, (RenderTarget::from(image.clone()), RenderLayers::layer(1)));
        game.backdrop(0.0, unlit_texture(image));

        for color in [RED, BLUE] {
            game.edit::<Camera>(monitor).clear_color = color.into();
            assert_eq!(count_pixels(&game.screenshot(), color), 32 * 32, "{format:?}");
        }
    }
}

#[test]
fn render_scale_and_anti_aliasing_keep_the_area_and_smooth_the_edge() {
    const PIXELS: usize = 120 * 90;
    let mut game = Game::drawing(120, 90);
    let camera = game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    let corners = [vec3(-2.0, -1.3, 0.0), vec3(2.0, -1.0, 0.0), vec3(0.3, 1.7, 0.0)];
    add_triangle(&mut game, corners, flat(Color::WHITE, AlphaMode::Opaque));
    let area = count_pixels(&game.screenshot(), Color::WHITE);
    assert_eq!(count_pixels(&game.screenshot(), Color::BLACK), PIXELS - area);

    for settings in [
        SoftwareCamera::default().with_anti_aliasing(),
        SoftwareCamera::default().with_render_scale(0.5),
        SoftwareCamera::default().with_method(Method::ABuffer),
    ] {
        game.insert(camera, settings);
        let image = game.screenshot();
        let light: f32 = image.pixels().map(|pixel| Srgba::gamma_function(f32::from(pixel[0]) / 255.0)).sum();
        assert!((light / area as f32 - 1.0).abs() < 0.05, "{settings:?}");
        let gray_pixels = PIXELS - count_pixels(&image, Color::WHITE) - count_pixels(&image, Color::BLACK);
        assert!(gray_pixels > 100, "{settings:?}");
    }
}

#[test]
fn a_hud_has_its_background_border_corners_text_and_clipping() {
    let mut game = Game::drawing(200, 100);
    game.spawn(Camera2d);
    let node = |width, height| Node { width: px(width), height: px(height), flex_shrink: 0.0, ..default() };

    // A red box with a green border clips a long blue bar.
    let framed = Node { border: UiRect::all(px(5)), overflow: Overflow::clip(), ..node(60, 40) };
    let bar = (node(500, 10), BackgroundColor(BLUE));
    game.spawn((framed, BackgroundColor(RED), BorderColor::all(GREEN), children![bar]));
    let disc = Node { left: px(100), border_radius: BorderRadius::MAX, ..node(40, 40) };
    game.spawn((disc, BackgroundColor(Color::WHITE)));
    game.spawn((Text::new("Sightline"), TextColor(Color::srgb(1.0, 1.0, 0.0)), Node { top: px(60), ..default() }));
    game.update();

    let image = game.screenshot();
    assert_eq!([RED, GREEN, BLUE].map(|color| count_pixels(&image, color)), [1000, 900, 500]);
    // The disc's area is 1257 pixels, and those on its edge are grey.
    assert!((1150..1257).contains(&count_pixels(&image, Color::WHITE)));
    let yellow_pixels = image.pixels().filter(|pixel| pixel[0] > 128 && pixel[0] == pixel[1] && pixel[2] == 0);
    assert!(yellow_pixels.count() > 200);
}

/// A material with Bevy's default fragment shader, which draws [`MAGENTA`].
#[derive(Asset, TypePath, AsBindGroup, Clone)]
struct Shaderless {}

impl Material for Shaderless {}

const MAGENTA: [u8; 3] = [255, 0, 255];

#[test]
fn a_material_with_no_shader_is_bevys_magenta_and_what_is_left_out_gets_one_warning() {
    let mut game = Game::with_renderer(|app| {
        app.add_plugins(MaterialPlugin::<Shaderless>::default());
        app.insert_resource(ClearColor(Color::BLACK));
    });
    let camera = game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    game.insert(camera, DepthOfField::default());
    let mesh = game.add(Rectangle::from_length(100.0));
    let material = game.add::<Shaderless>(Shaderless {});
    for _ in 0..2 {
        game.spawn((Mesh3d(mesh.clone()), MeshMaterial3d(material.clone())));
    }
    game.update();

    assert!(game.screenshot().pixels().all(|pixel| pixel.0 == MAGENTA));
    game.assert_one_warning(&["DepthOfField"]);
}

#[test]
fn the_first_frame_waits_for_bevys_own_shaders_however_late_they_load() {
    // The first app of a process makes the task pools. Then every thread that could load a shader is kept busy.
    drop(Game::new());
    let pool = IoTaskPool::get();
    for _ in 0..pool.thread_num() {
        pool.spawn(async { std::thread::sleep(Duration::from_millis(500)) }).detach();
    }

    let mut game = Game::with_renderer(|app| _ = app.add_plugins(MaterialPlugin::<Shaderless>::default()));
    game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    game.shape_with(Rectangle::from_length(100.0), Shaderless {}, Vec3::ZERO);
    assert!(game.screenshot().pixels().all(|pixel| pixel.0 == MAGENTA));
}
