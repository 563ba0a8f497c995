//! The debug panel's switches, its frozen camera, and the explanations that it gives.

use bevy::{
    camera::visibility::{RenderLayers, VisibilityRange},
    input::{
        ButtonState,
        keyboard::{Key, KeyboardInput},
        mouse::MouseButtonInput,
    },
    prelude::*,
};
use bevy_sightline::{Explanation, Fate, NotOccluding, Switch, prelude::*};
use fastrand::Rng;

use crate::support::{Game, WINDOW_SIZE, WalledOff, looking, merged_boxes, random_point};

fn debug_game() -> Game {
    Game::with_renderer(|app| _ = app.add_plugins((SightlinePlugin::default(), SightlineDebugPlugin::default())))
}

fn debug(game: &mut Game) -> Mut<'_, SightlineDebug> {
    game.world_mut().resource_mut()
}

/// Presses a key for one frame, and releases it in the next.
fn press(game: &mut Game, key_code: KeyCode) {
    let window = game.window();
    for state in [ButtonState::Pressed, ButtonState::Released] {
        game.world_mut().write_message(KeyboardInput {
            key_code,
            logical_key: Key::Dead(None),
            state,
            text: None,
            repeat: false,
            window,
        });
        game.update();
    }
}

/// Selects the entity, runs a frame, and returns what the panel says of it.
fn explain(game: &mut Game, entity: Entity) -> Explanation {
    debug(game).selected = Some(entity);
    game.update();
    debug(game).explanation().unwrap().clone()
}

#[test]
fn keys_and_code_switch_the_stages_and_keys_can_be_rebound() {
    let mut game = debug_game();
    let WalledOff { camera, cube, .. } = game.walled_off();
    press(&mut game, KeyCode::F4);
    game.expect(camera, &[cube], &[]);
    debug(&mut game).set(Switch::OcclusionCulling, true);
    game.expect(camera, &[], &[cube]);

    debug(&mut game).keys.insert(Switch::OcclusionCulling, KeyCode::KeyO);
    debug(&mut game).keys.remove(&Switch::FrustumCulling);
    press(&mut game, KeyCode::F2);
    press(&mut game, KeyCode::F4);
    assert_eq!(game.get::<CullingSettings>(camera), &CullingSettings::default());
    press(&mut game, KeyCode::KeyO);
    assert_eq!(game.get::<CullingSettings>(camera), &CullingSettings::FRUSTUM_ONLY);

    // The switch follows what the game sets on the camera.
    game.insert(camera, CullingSettings::default());
    game.update();
    assert!(debug(&mut game).is_on(Switch::OcclusionCulling));
}

#[test]
fn a_frozen_camera_culls_from_where_it_was() {
    let mut game = debug_game();
    let WalledOff { camera, cube: north, .. } = game.walled_off();
    let south = game.cube([0.0, 0.0, 3.0]);
    debug(&mut game).set(Switch::Freeze, true);
    game.insert(camera, looking([0.0, 0.0, -8.0], Vec3::ZERO));
    game.expect(camera, &[south], &[north]);
    debug(&mut game).set(Switch::Freeze, false);
    game.expect(camera, &[north], &[south]);
}

#[test]
fn every_view_changes_the_image_and_leaves_no_trace() {
    let mut game = debug_game();
    let mut random = Rng::with_seed(1);
    game.camera([0.0, 3.0, 22.0], Vec3::ZERO);
    for _ in 0..40 {
        game.wall(random_point(&mut random, 9.0), [2.0, 2.0, 0.2]);
        game.cube(random_point(&mut random, 9.0));
    }
    debug(&mut game).set(Switch::Panel, false);
    game.settle();
    let plain = game.screenshot();

    let not_views = [Switch::FrustumCulling, Switch::OctreeCulling, Switch::OcclusionCulling, Switch::Inspect];
    for &switch in Switch::ALL.iter().filter(|switch| !not_views.contains(switch)) {
        for is_on in [true, false] {
            debug(&mut game).set(switch, is_on);
            // egui takes a frame to measure a window, and a few to fade it in.
            game.run_frames(3);
            assert_eq!(game.screenshot() != plain, is_on, "{switch:?}");
        }
    }
    game.assert_no_warnings();
}

#[test]
fn it_says_which_stage_decided_and_what_is_in_the_way() {
    let mut game = debug_game();
    let WalledOff { wall, cube, .. } = game.walled_off();
    let explanation = explain(&mut game, cube);
    assert_eq!(explanation.fate, Fate::OccludedByBox);
    assert_eq!(explanation.hidden_by, [wall]);

    let [drawn, outside, hidden, layered, distant, exempt] =
        [3.0, 30.0, 3.0, 3.0, 3.0, -3.0].map(|z| game.cube([0.0, 0.0, z]));
    game.insert(hidden, Visibility::Hidden);
    game.insert(layered, RenderLayers::layer(1));
    game.insert(distant, VisibilityRange::abrupt(0.0, 1.0));
    game.insert(exempt, NeverOccluded);
    for (entity, fate) in [
        (drawn, Fate::Drawn),
        (outside, Fate::OutsideFrustum),
        (hidden, Fate::Hidden),
        (layered, Fate::OtherLayer),
        (distant, Fate::OutOfRange),
        (exempt, Fate::DrawnUntested),
    ] {
        assert_eq!(explain(&mut game, entity).fate, fate);
    }

    // These are enough to get cells of the octree to themselves.
    let crowd: Vec<_> = (0..200u8).map(|index| game.cube([f32::from(index) * 0.01, 0.0, -9.0])).collect();
    assert_eq!(explain(&mut game, crowd[0]).fate, Fate::OccludedWithCell);

    // This mesh's box reaches round to the camera's side of the wall, but one part is hidden and one is off screen.
    let two_parts = merged_boxes([(Vec3::Z * -2.0, Vec3::ONE), (vec3(30.0, 0.0, 5.0), Vec3::ONE)]);
    let bent = game.shape(two_parts, default());
    game.join_level(bent);
    game.insert(wall, Occluder);
    game.settle();
    assert_eq!(explain(&mut game, bent).fate, Fate::OccludedByPolygons);
}

#[test]
fn it_says_why_a_wall_is_no_occluder() {
    let mut game = debug_game();
    let WalledOff { wall, cube, .. } = game.walled_off();
    let [prop, glass, opted_out, door] = [0.1, 3.0, 3.0, 3.0].map(|size| game.wall([0.0, 0.0, 2.0], Vec3::splat(size)));
    game.paint(glass, Color::WHITE.with_alpha(0.5).into());
    game.insert(opted_out, NeverOccludes);
    game.insert(door, Occluder);
    assert_eq!(explain(&mut game, glass).not_occluding, Some(NotOccluding::Building));

    game.settle();
    for (entity, reason) in [
        (wall, None),
        (door, None),
        (cube, Some(NotOccluding::NotInLevel)),
        (prop, Some(NotOccluding::TooSmall)),
        (glass, Some(NotOccluding::NotOpaque)),
        (opted_out, Some(NotOccluding::OptedOut)),
    ] {
        assert_eq!(explain(&mut game, entity).not_occluding, reason);
    }
}

#[test]
fn a_click_selects_what_is_under_the_cursor_and_sees_through_walls_with_boxes_on() {
    let mut game = debug_game();
    let WalledOff { wall, cube, .. } = game.walled_off();
    let window = game.window();
    debug(&mut game).set(Switch::Panel, false);
    debug(&mut game).set(Switch::Inspect, true);
    game.edit::<Window>(window).set_cursor_position(Some(WINDOW_SIZE.as_vec2() / 2.0));

    for (boxes, expected) in [(false, wall), (true, cube)] {
        debug(&mut game).set(Switch::EntityBoxes, boxes);
        for state in [ButtonState::Pressed, ButtonState::Released] {
            game.world_mut().write_message(MouseButtonInput { button: MouseButton::Left, state, window });
            game.update();
        }
        assert_eq!(debug(&mut game).selected, Some(expected));
    }
}

/// Bevy panics if a plugin is added twice, and both versions' plugins have one name.
#[test]
fn beside_another_version_of_bevy_egui_it_says_so_and_stays_off() {
    struct OtherEgui;
    impl Plugin for OtherEgui {
        fn build(&self, _: &mut App) {}

        fn name(&self) -> &str {
            std::any::type_name::<bevy_egui::EguiPlugin>()
        }
    }

    let mut game = Game::with_renderer(|app| {
        app.add_plugins((OtherEgui, SightlinePlugin::default(), SightlineDebugPlugin::default()));
    });
    game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    game.update();
    game.assert_one_warning(&["another version"]);
}
