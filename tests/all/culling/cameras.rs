//! Scenes in which the camera is the difficulty.

use bevy::{
    camera::{
        CameraProjection, ScalingMode, SubCameraView, Viewport,
        visibility::{NoCpuCulling, NoFrustumCulling, RenderLayers},
    },
    prelude::*,
    render::camera::TemporalJitter,
};
use bevy_sightline::prelude::*;

use crate::support::{Game, brute_force, looking};

/// Strafes past a slit, at this place and in these units.
fn strafe_past_a_slit(origin: Vec3, unit: f32, slit_pixels: f32, msaa: Msaa) {
    let mut game = Game::new();
    game.resize(320, 180);
    let place =
        |game: &mut Game, centre: [f32; 3], size: Vec3| game.block(origin + Vec3::from(centre) * unit, size * unit);
    // At the walls, 8 units away, a pixel is this wide.
    let gap = slit_pixels * 8.0 * 2.0 * (std::f32::consts::PI / 8.0).tan() / 180.0;
    for side in [-1.0, 1.0] {
        let wall = place(&mut game, [side * (10.0 + gap * 0.5), 0.0, 0.0], Vec3::new(20.0, 20.0, 0.01));
        game.join_level(wall);
    }
    let (behind, aside) =
        (place(&mut game, [0.0, 0.0, -3.0], Vec3::splat(0.4)), place(&mut game, [4.0, 0.0, -3.0], Vec3::splat(0.4)));
    let camera = game.camera(origin + Vec3::Z * 8.0 * unit, origin);
    game.insert(camera, (msaa, Projection::from(PerspectiveProjection { near: 0.1 * unit, ..default() })));
    game.settle();
    let (mut shown, mut culled) = (0, 0);
    for step in -40..=40 {
        game.edit::<Transform>(camera).translation.x = origin.x + step as f32 * 0.0371 * unit;
        game.expect(camera, &[], &[aside]);
        let shows = brute_force::seen(&mut game, camera).contains(&behind);
        assert!(!shows || game.sees(camera, behind), "step {step} past a slit of {slit_pixels}");
        shown += usize::from(shows);
        culled += usize::from(!game.sees(camera, behind));
    }
    assert!(shown > 5 && culled > 5, "shown {shown}, culled {culled}");
}

#[test]
fn scene_01_a_cube_is_kept_whenever_it_shows_through_a_slit() {
    for pixels in [1.0, 1.7, 3.0] {
        strafe_past_a_slit(Vec3::ZERO, 1.0, pixels, Msaa::Off);
    }
}

#[test]
fn with_msaa_a_slit_between_pixel_centres_still_shows() {
    strafe_past_a_slit(Vec3::ZERO, 1.0, 0.3, Msaa::Sample4);
}

#[test]
fn scene_19_far_from_the_origin_in_millimetres_and_beyond_far() {
    strafe_past_a_slit(Vec3::new(10_000.0, 0.0, -10_000.0), 1.0, 1.0, Msaa::Off);
    strafe_past_a_slit(Vec3::ZERO, 1000.0, 1.0, Msaa::Off);
    strafe_past_a_slit(Vec3::ZERO, 0.001, 1.0, Msaa::Off);

    let mut game = Game::new();
    game.wall([0.0, -10.0, 0.0], [40.0, 20.0, 0.2]);
    let (mountain, valley) =
        (game.block([0.0, 400.0, -5000.0], Vec3::splat(500.0)), game.block([0.0, -900.0, -5000.0], Vec3::splat(500.0)));
    let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    game.settle();
    game.expect(camera, &[mountain], &[valley]);
}

#[test]
fn scene_03_each_camera_has_its_own_answer_in_any_spawn_order() {
    for order in [[0, 1, 2], [2, 1, 0], [1, 2, 0]] {
        let mut game = Game::new();
        let mut cameras = [Entity::PLACEHOLDER; 3];
        for index in order {
            cameras[index] =
                if index == 2 { game.spawn(Camera2d) } else { game.camera([0.0, 0.0, [8.0, -8.0][index]], Vec3::ZERO) };
            let half = Viewport {
                physical_position: UVec2::new(320 * index as u32, 0),
                physical_size: UVec2::new(320, 360),
                ..default()
            };
            game.insert(
                cameras[index],
                Camera { viewport: Some(half).filter(|_| index < 2), order: index as isize, ..default() },
            );
        }
        game.wall(Vec3::ZERO, [20.0, 20.0, 0.2]);
        let (north, south) = (game.cube([0.0, 0.0, -3.0]), game.cube([0.0, 0.0, 3.0]));
        let [sprite, off_screen] = [0.0, 5000.0]
            .map(|x| game.spawn((Sprite::from_color(Color::WHITE, Vec2::ONE), Transform::from_xyz(x, 0.0, -3.0))));
        game.settle();
        game.expect(cameras[0], &[south], &[north]);
        game.expect(cameras[1], &[north], &[south]);
        game.expect(cameras[2], &[sprite], &[off_screen]);
    }
}

#[test]
fn scene_07_the_first_frame_after_a_teleport_is_right() {
    let mut game = Game::new();
    let [camera, _, north] = game.walled_off();
    let south = game.cube([0.0, 0.0, 3.0]);
    game.expect(camera, &[south], &[north]);
    game.insert(camera, looking([0.0, 0.0, -8.0], Vec3::ZERO));
    game.expect(camera, &[north], &[south]);
}

#[test]
fn scene_08_a_camera_touches_a_wall_and_then_is_inside_it() {
    let mut game = Game::new();
    let [camera, _, cube] = game.walled_off();
    // The wall's face is at 0.1, and the near plane is 0.1 ahead of the camera.
    for (z, shows) in [(0.25, false), (0.201, false), (0.199, true), (0.1, true), (0.0, true)] {
        game.edit::<Transform>(camera).translation.z = z;
        game.update();
        assert_eq!(
            (game.sees(camera, cube), brute_force::seen(&mut game, camera).contains(&cube)),
            (shows, shows),
            "at {z}"
        );
    }
}

#[test]
fn scene_09_a_huge_block_shows_through_a_doorway_in_a_corner() {
    let mut game = Game::new();
    game.wall([-4.3, 0.0, 0.0], [20.0, 20.0, 0.01]);
    game.wall([0.0, -6.8, 0.0], [20.0, 20.0, 0.01]);
    let (huge, small) = (game.block([0.0, 0.0, -600.0], Vec3::splat(1000.0)), game.cube([0.0, 0.0, -3.0]));
    let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    game.settle();
    assert!(brute_force::seen(&mut game, camera).contains(&huge));
    game.expect(camera, &[huge], &[small]);
}

#[test]
fn scene_10_a_speck_in_the_last_column_stays_at_any_size() {
    let mut game = Game::new();
    let (camera, window) = (game.camera([0.0, 0.0, 8.0], Vec3::ZERO), game.window());
    let scaling_mode = ScalingMode::Fixed { width: 2.0, height: 2.0 };
    game.insert(
        camera,
        Projection::from(OrthographicProjection { scaling_mode, ..OrthographicProjection::default_3d() }),
    );
    let (wall, speck, hidden) = (
        game.wall(Vec3::ZERO, [4.0, 4.0, 0.2]),
        game.cube(Vec3::ZERO),
        game.block([-0.5, 0.0, -3.0], Vec3::splat(0.1)),
    );
    let part = Viewport { physical_position: UVec2::new(100, 7), physical_size: UVec2::new(333, 201), ..default() };
    for (width, height, scale, viewport) in [
        (1023, 577, 1.0, None),
        (3840, 2160, 1.0, None),
        (800, 600, 1.0, Some(part)),
        (1001, 600, 2.0, None),
        (1, 1, 1.0, None),
        (0, 0, 1.0, None),
    ] {
        game.edit::<Window>(window).resolution.set_scale_factor_override(Some(scale));
        game.resize(width, height);
        let pixel = 2.0 / viewport.as_ref().map_or(width, |part| part.physical_size.x).max(1) as f32;
        game.edit::<Camera>(camera).viewport = viewport;
        game.edit::<Transform>(wall).translation.x = -1.0 - pixel;
        game.insert(
            speck,
            Transform::from_xyz(1.0 - pixel * 0.5, 0.0, -3.0).with_scale(Vec3::new(pixel * 0.5, 0.1, 0.1)),
        );
        game.settle();
        game.expect(camera, &[speck], &[hidden][..usize::from(width > 1)]);
    }
}

#[test]
fn scene_11_an_orthographic_camera_zooms_over_slabs_that_touch() {
    let mut game = Game::new();
    let slabs: Vec<_> = (0..16u8)
        .map(|index| {
            game.wall([f32::from(index % 4) * 2.0 - 3.0, 0.0, f32::from(index / 4) * 2.0 - 3.0], [2.0, 0.2, 2.0])
        })
        .collect();
    let under = game.cube([0.0, -1.0, 0.0]);
    let camera = game.camera([1.0, 20.0, 2.0], Vec3::ZERO);
    game.settle();
    for step in 0..25 {
        game.insert(
            camera,
            Projection::from(OrthographicProjection {
                scale: 0.03 * 1.09f32.powi(step),
                ..OrthographicProjection::default_3d()
            }),
        );
        game.expect(camera, &slabs, &[under]);
    }
}

/// A perspective that is shifted sideways.
#[derive(Debug, Clone, Default)]
struct Sheared(PerspectiveProjection);

impl CameraProjection for Sheared {
    fn get_clip_from_view(&self) -> Mat4 {
        Mat4::from_translation(Vec3::X * -1.5) * self.0.get_clip_from_view()
    }

    fn get_clip_from_view_for_sub(&self, _: &SubCameraView) -> Mat4 {
        self.get_clip_from_view()
    }

    fn update(&mut self, width: f32, height: f32) {
        self.0.update(width, height);
    }

    fn far(&self) -> f32 {
        self.0.far
    }

    fn get_frustum_corners(&self, near: f32, far: f32) -> [Vec3A; 8] {
        self.0.get_frustum_corners(near, far)
    }
}

#[test]
fn scene_20_bevys_opt_outs_a_mirror_and_a_custom_projection() {
    let mut game = Game::new();
    let [camera, _, cube] = game.walled_off();
    game.insert(cube, NoFrustumCulling);
    game.expect(camera, &[cube], &[]);
    game.remove::<NoFrustumCulling>(cube);
    game.expect(camera, &[], &[cube]);
    game.insert(cube, NoCpuCulling);
    game.expect(camera, &[], &[cube]);
    assert!(game.get::<ViewVisibility>(cube).get());
    game.remove::<NoCpuCulling>(cube);
    game.insert(camera, NoCpuCulling);
    game.expect(camera, &[cube], &[]);
    game.remove::<NoCpuCulling>(camera);
    game.expect(camera, &[], &[cube]);

    // The tilted near plane cuts away the wall to the left of x = 3.3.
    let right = game.cube([7.0, 0.0, -3.5]);
    let near_clip_plane = Vec3::new(0.3, 0.0, -1.0).extend(-9.0) / 1.09f32.sqrt();
    game.insert(camera, Projection::from(PerspectiveProjection { near_clip_plane, ..default() }));
    game.expect(camera, &[cube], &[right]);

    let past_the_wall = game.cube([18.0, 0.0, -3.0]);
    game.insert(camera, Projection::custom(Sheared::default()));
    game.expect(camera, &[past_the_wall], &[right, cube]);
}

#[test]
fn jitter_keeps_what_is_just_behind_an_edge() {
    let mut game = Game::new();
    game.wall([-10.0, 0.0, 0.0], [20.0, 20.0, 0.01]);
    let (grazing, hidden) = (game.cube([-0.255, 0.0, -3.0]), game.cube([-2.0, 0.0, -3.0]));
    let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    game.insert(camera, TemporalJitter::default());
    game.settle();
    game.expect(camera, &[grazing], &[hidden]);
}

#[test]
fn each_stage_can_be_switched_for_one_camera() {
    let mut game = Game::new();
    let [camera, _, hidden] = game.walled_off();
    let (other, behind_camera) = (game.camera([0.0, 0.0, 8.0], Vec3::ZERO), game.cube([0.0, 0.0, 20.0]));
    for switches in 0..8 {
        let mut settings = CullingSettings::default();
        [settings.frustum, settings.octree, settings.occlusion] = [1, 2, 4].map(|bit| switches & bit != 0);
        game.insert(camera, settings);
        game.expect(other, &[], &[hidden, behind_camera]);
        assert_eq!(
            [game.sees(camera, hidden), game.sees(camera, behind_camera)],
            [!settings.occlusion, !settings.frustum]
        );
    }
}

#[test]
fn a_viewport_past_the_limit_gets_frustum_culling_and_a_warning() {
    let mut game = Game::new();
    let [camera, _, cube] = game.walled_off();
    let behind_camera = game.cube([0.0, 0.0, 20.0]);
    game.resize(100_000, 100_000);
    game.expect(camera, &[cube], &[behind_camera]);
    game.update();
    assert!(matches!(&game.warnings()[..], [only] if only.contains("past the limit")));
}

#[test]
fn without_default_plugins_it_says_what_is_missing() {
    let game = Game::new();
    App::new().add_plugins((MinimalPlugins, SightlinePlugin::default())).update();
    assert!(matches!(&game.warnings()[..], [only] if only.contains("DefaultPlugins")));
}

#[test]
fn a_camera_with_a_few_things_on_its_own_layer_looks_only_at_those() {
    let mut game = Game::new();
    let [world_camera, _, hidden] = game.walled_off();
    (0..100u8).for_each(|index| _ = game.wall([f32::from(index), 0.0, -9.0], Vec3::ONE));
    let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    let [weapon, behind, outside] = [6.0, -3.0, 20.0].map(|z| game.cube([0.0, 0.0, z]));
    [camera, weapon, behind, outside].into_iter().for_each(|entity| game.insert(entity, RenderLayers::layer(1)));
    game.settle();
    game.expect(camera, &[weapon, behind], &[outside, hidden]);
    assert_eq!(game.world().resource::<SightlineStats>().camera(camera).unwrap().nodes_tested, 0);

    let shield = game.wall([0.0, 0.0, 4.0], [3.0, 3.0, 0.1]);
    game.insert(shield, RenderLayers::layer(1));
    game.settle();
    game.expect(camera, &[weapon, shield], &[behind]);
    assert!(!game.sees(world_camera, weapon));
}
