//! Scenes in which the camera is the difficulty.

use std::f32::consts::FRAC_PI_8;

use bevy::{
    camera::{
        CameraProjection, ScalingMode, SubCameraView, Viewport,
        visibility::{NoCpuCulling, NoFrustumCulling, RenderLayers},
    },
    prelude::*,
    render::camera::TemporalJitter,
};
use bevy_sightline::prelude::*;

use crate::support::{Game, WalledOff, brute_force, looking, orthographic};

/// Strafes past a slit between two walls, and checks that a cube behind it is kept whenever it covers a sample. The
/// scene is centred on `origin`, and scaled by `unit`.
fn strafe_past_a_slit(origin: Vec3, unit: f32, slit_pixels: f32, msaa: Msaa) {
    let mut game = Game::new();
    game.resize(320, 180);
    let add_block = |game: &mut Game, center: Vec3, size: Vec3| game.block(origin + center * unit, size * unit);

    // The walls are 8 units from the camera, whose view is 180 pixels high.
    let gap = slit_pixels * 8.0 * 2.0 * FRAC_PI_8.tan() / 180.0;
    for side in [-1.0, 1.0] {
        let wall = add_block(&mut game, vec3(side * (10.0 + gap * 0.5), 0.0, 0.0), vec3(20.0, 20.0, 0.01));
        game.join_level(wall);
    }
    let behind_slit = add_block(&mut game, vec3(0.0, 0.0, -3.0), Vec3::splat(0.4));
    let behind_wall = add_block(&mut game, vec3(4.0, 0.0, -3.0), Vec3::splat(0.4));
    let camera = game.camera(origin + Vec3::Z * 8.0 * unit, origin);
    game.insert(camera, (msaa, Projection::from(PerspectiveProjection { near: 0.1 * unit, ..default() })));
    game.settle();

    let mut frames_shown = 0;
    let mut frames_culled = 0;
    for step in -40..=40 {
        game.edit::<Transform>(camera).translation.x = origin.x + step as f32 * 0.0371 * unit;
        game.expect(camera, &[], &[behind_wall]);

        let shows = brute_force::visible_entities(&mut game, camera).contains(&behind_slit);
        let is_kept = game.sees(camera, behind_slit);
        assert!(is_kept || !shows, "step {step} past a slit of {slit_pixels}");
        frames_shown += usize::from(shows);
        frames_culled += usize::from(!is_kept);
    }
    assert!(frames_shown > 5 && frames_culled > 5, "shown {frames_shown}, culled {frames_culled}");
}

/// An occlusion buffer with a lower resolution than the viewport would close the slit.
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

/// Margins for rounding must scale with the scene, and Bevy draws what is past a camera's `far`.
#[test]
fn scene_19_far_from_the_origin_in_millimetres_and_beyond_far() {
    strafe_past_a_slit(Vec3::new(10_000.0, 0.0, -10_000.0), 1.0, 1.0, Msaa::Off);
    strafe_past_a_slit(Vec3::ZERO, 1000.0, 1.0, Msaa::Off);
    strafe_past_a_slit(Vec3::ZERO, 0.001, 1.0, Msaa::Off);

    let mut game = Game::new();
    game.wall([0.0, -10.0, 0.0], [40.0, 20.0, 0.2]);
    let mountain = game.block([0.0, 400.0, -5000.0], Vec3::splat(500.0));
    let valley = game.block([0.0, -900.0, -5000.0], Vec3::splat(500.0));
    let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    game.settle();
    game.expect(camera, &[mountain], &[valley]);
}

#[test]
fn scene_03_each_camera_has_its_own_answer_in_any_spawn_order() {
    const FRONT: usize = 0;
    const BACK: usize = 1;
    const FLAT: usize = 2;

    for spawn_order in [[FRONT, BACK, FLAT], [FLAT, BACK, FRONT], [BACK, FLAT, FRONT]] {
        let mut game = Game::new();
        let mut cameras = [Entity::PLACEHOLDER; 3];
        for index in spawn_order {
            cameras[index] = match index {
                FRONT => game.camera([0.0, 0.0, 8.0], Vec3::ZERO),
                BACK => game.camera([0.0, 0.0, -8.0], Vec3::ZERO),
                _ => game.spawn(Camera2d),
            };
            // The 3D cameras have half of the window each.
            let half = Viewport {
                physical_position: UVec2::new(320 * index as u32, 0),
                physical_size: UVec2::new(320, 360),
                ..default()
            };
            let viewport = (index != FLAT).then_some(half);
            game.insert(cameras[index], Camera { viewport, order: index as isize, ..default() });
        }

        game.wall(Vec3::ZERO, [20.0, 20.0, 0.2]);
        let north = game.cube([0.0, 0.0, -3.0]);
        let south = game.cube([0.0, 0.0, 3.0]);
        let [sprite, off_screen] = [0.0, 5000.0]
            .map(|x| game.spawn((Sprite::from_color(Color::WHITE, Vec2::ONE), Transform::from_xyz(x, 0.0, -3.0))));
        game.settle();
        game.expect(cameras[FRONT], &[south], &[north]);
        game.expect(cameras[BACK], &[north], &[south]);
        game.expect(cameras[FLAT], &[sprite], &[off_screen]);
    }
}

/// A culler that used the last frame's depths would get this wrong.
#[test]
fn scene_07_the_first_frame_after_a_teleport_is_right() {
    let mut game = Game::new();
    let WalledOff { camera, cube: north, .. } = game.walled_off();
    let south = game.cube([0.0, 0.0, 3.0]);
    game.expect(camera, &[south], &[north]);
    game.insert(camera, looking([0.0, 0.0, -8.0], Vec3::ZERO));
    game.expect(camera, &[north], &[south]);
}

/// A wall that the near plane cuts away must not occlude.
#[test]
fn scene_08_a_camera_touches_a_wall_and_then_is_inside_it() {
    let mut game = Game::new();
    let WalledOff { camera, cube, .. } = game.walled_off();
    // The wall's face is at 0.1, and the near plane is 0.1 ahead of the camera.
    for (z, shows) in [(0.25, false), (0.201, false), (0.199, true), (0.1, true), (0.0, true)] {
        game.edit::<Transform>(camera).translation.z = z;
        game.update();
        assert_eq!(game.sees(camera, cube), shows, "at {z}");
        assert_eq!(brute_force::visible_entities(&mut game, camera).contains(&cube), shows, "at {z}");
    }
}

/// The block's corners and centre are all hidden or off screen, so testing only such points would cull it.
#[test]
fn scene_09_a_huge_block_shows_through_a_doorway_in_a_corner() {
    let mut game = Game::new();
    game.wall([-4.3, 0.0, 0.0], [20.0, 20.0, 0.01]);
    game.wall([0.0, -6.8, 0.0], [20.0, 20.0, 0.01]);
    let huge = game.block([0.0, 0.0, -600.0], Vec3::splat(1000.0));
    let small = game.cube([0.0, 0.0, -3.0]);
    let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    game.settle();
    assert!(brute_force::visible_entities(&mut game, camera).contains(&huge));
    game.expect(camera, &[huge], &[small]);
}

/// The last column is in a partial tile unless the width is a multiple of the tiles' width.
#[test]
fn scene_10_a_speck_in_the_last_column_stays_at_any_size() {
    let mut game = Game::new();
    let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    let window = game.window();
    // The view reaches from -1 to 1 at any size.
    let scaling_mode = ScalingMode::Fixed { width: 2.0, height: 2.0 };
    let projection = OrthographicProjection { scaling_mode, ..OrthographicProjection::default_3d() };
    game.insert(camera, Projection::from(projection));
    let wall = game.wall(Vec3::ZERO, [4.0, 4.0, 0.2]);
    let speck = game.cube(Vec3::ZERO);
    let hidden = game.block([-0.5, 0.0, -3.0], Vec3::splat(0.1));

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
        let columns = viewport.as_ref().map_or(width, |part| part.physical_size.x);
        game.edit::<Camera>(camera).viewport = viewport;

        // The wall covers every column but the last, and the speck is in the middle of that one.
        let pixel = 2.0 / columns.max(1) as f32;
        game.edit::<Transform>(wall).translation.x = -1.0 - pixel;
        game.insert(speck, Transform::from_xyz(1.0 - pixel * 0.5, 0.0, -3.0).with_scale(vec3(pixel * 0.5, 0.1, 0.1)));
        game.settle();

        let culled: &[Entity] = if width > 1 { &[hidden] } else { &[] };
        game.expect(camera, &[speck], culled);
    }
}

/// The slabs must leave no crack between them, and must not occlude each other.
#[test]
fn scene_11_an_orthographic_camera_zooms_over_slabs_that_touch() {
    let mut game = Game::new();
    let slab_center = |index: u8| vec3(f32::from(index % 4) * 2.0 - 3.0, 0.0, f32::from(index / 4) * 2.0 - 3.0);
    let slabs: Vec<_> = (0..16).map(|index| game.wall(slab_center(index), [2.0, 0.2, 2.0])).collect();
    let under = game.cube([0.0, -1.0, 0.0]);
    let camera = game.camera([1.0, 20.0, 2.0], Vec3::ZERO);
    game.settle();
    for step in 0..25 {
        game.insert(camera, orthographic(0.03 * 1.09f32.powi(step)));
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
    let WalledOff { camera, cube, .. } = game.walled_off();
    game.insert(cube, NoFrustumCulling);
    game.expect(camera, &[cube], &[]);
    game.remove::<NoFrustumCulling>(cube);
    game.expect(camera, &[], &[cube]);

    // Bevy leaves such a mesh out of the camera's list, and draws it all the same.
    game.insert(cube, NoCpuCulling);
    game.expect(camera, &[], &[cube]);
    assert!(game.is_view_visible(cube));
    game.remove::<NoCpuCulling>(cube);

    game.insert(camera, NoCpuCulling);
    game.expect(camera, &[cube], &[]);
    game.remove::<NoCpuCulling>(camera);
    game.expect(camera, &[], &[cube]);

    // A mirror's tilted near plane cuts away the wall to the left of x = 3.3.
    let right = game.cube([7.0, 0.0, -3.5]);
    let near_clip_plane = Vec3::new(0.3, 0.0, -1.0).extend(-9.0) / 1.09f32.sqrt();
    game.insert(camera, Projection::from(PerspectiveProjection { near_clip_plane, ..default() }));
    game.expect(camera, &[cube], &[right]);

    let past_the_wall = game.cube([18.0, 0.0, -3.0]);
    game.insert(camera, Projection::custom(Sheared::default()));
    game.expect(camera, &[past_the_wall], &[right, cube]);
}

/// Temporal anti-aliasing moves the samples, so a mesh that is hidden at their usual places can show.
#[test]
fn jitter_keeps_what_is_just_behind_an_edge() {
    let mut game = Game::new();
    game.wall([-10.0, 0.0, 0.0], [20.0, 20.0, 0.01]);
    let grazing = game.cube([-0.255, 0.0, -3.0]);
    let hidden = game.cube([-2.0, 0.0, -3.0]);
    let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    game.insert(camera, TemporalJitter::default());
    game.settle();
    game.expect(camera, &[grazing], &[hidden]);
}

#[test]
fn each_stage_can_be_switched_for_one_camera() {
    let mut game = Game::new();
    let WalledOff { camera, cube: hidden, .. } = game.walled_off();
    let other_camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    let behind_camera = game.cube([0.0, 0.0, 20.0]);
    for switches in 0..8 {
        let mut settings = CullingSettings::default();
        settings.frustum = switches & 1 != 0;
        settings.octree = switches & 2 != 0;
        settings.occlusion = switches & 4 != 0;
        game.insert(camera, settings);

        game.expect(other_camera, &[], &[hidden, behind_camera]);
        assert_eq!(game.sees(camera, hidden), !settings.occlusion);
        assert_eq!(game.sees(camera, behind_camera), !settings.frustum);
    }
}

#[test]
fn a_viewport_past_the_limit_gets_frustum_culling_and_a_warning() {
    let mut game = Game::new();
    let WalledOff { camera, cube, .. } = game.walled_off();
    let behind_camera = game.cube([0.0, 0.0, 20.0]);
    game.resize(100_000, 100_000);
    game.expect(camera, &[cube], &[behind_camera]);
    game.update();
    game.assert_one_warning(&["past the limit"]);
}

#[test]
fn without_default_plugins_it_says_what_is_missing() {
    // This game is here only to capture the thread's log.
    let game = Game::new();
    App::new().add_plugins((MinimalPlugins, SightlinePlugin::default())).update();
    game.assert_one_warning(&["DefaultPlugins"]);
}

/// A weapon's camera must not pay for a walk of a level that it does not draw.
#[test]
fn a_camera_with_a_few_things_on_its_own_layer_looks_only_at_those() {
    let mut game = Game::new();
    let WalledOff { camera: world_camera, cube: hidden, .. } = game.walled_off();
    for index in 0..100u8 {
        game.wall([f32::from(index), 0.0, -9.0], Vec3::ONE);
    }
    let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    let [weapon, behind, outside] = [6.0, -3.0, 20.0].map(|z| game.cube([0.0, 0.0, z]));
    for entity in [camera, weapon, behind, outside] {
        game.insert(entity, RenderLayers::layer(1));
    }
    game.settle();
    game.expect(camera, &[weapon, behind], &[outside, hidden]);
    assert_eq!(game.camera_stats(camera).nodes_tested, 0);

    // An occluder on its own layer still counts.
    let shield = game.wall([0.0, 0.0, 4.0], [3.0, 3.0, 0.1]);
    game.insert(shield, RenderLayers::layer(1));
    game.settle();
    game.expect(camera, &[weapon, shield], &[behind]);
    assert!(!game.sees(world_camera, weapon));
}
