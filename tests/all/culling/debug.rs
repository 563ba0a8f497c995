//! The panel's switches, the freeze and the reasons that it gives.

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

use crate::support::{Game, looking, merged, random_point};

fn game() -> Game {
    Game::with(true, |app| _ = app.add_plugins((SightlinePlugin::default(), SightlineDebugPlugin::default())))
}

fn debug(game: &mut Game) -> Mut<'_, SightlineDebug> {
    game.world_mut().resource_mut()
}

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

fn explain(game: &mut Game, entity: Entity) -> Explanation {
    debug(game).selected = Some(entity);
    game.update();
    debug(game).explanation().unwrap().clone()
}

#[test]
fn keys_and_code_switch_the_stages_and_keys_can_be_rebound() {
    let mut game = game();
    let [camera, _, cube] = game.walled_off();
    press(&mut game, KeyCode::F4);
    game.expect(camera, &[cube], &[]);
    debug(&mut game).set(Switch::OcclusionCulling, true);
    game.expect(camera, &[], &[cube]);

    debug(&mut game).keys.insert(Switch::OcclusionCulling, KeyCode::KeyO);
    debug(&mut game).keys.remove(&Switch::FrustumCulling);
    [KeyCode::F2, KeyCode::F4].into_iter().for_each(|key| press(&mut game, key));
    assert_eq!(game.get::<CullingSettings>(camera), &CullingSettings::default());
    press(&mut game, KeyCode::KeyO);
    assert_eq!(game.get::<CullingSettings>(camera), &CullingSettings::FRUSTUM_ONLY);

    game.insert(camera, CullingSettings::default());
    game.update();
    assert!(debug(&mut game).is_on(Switch::OcclusionCulling));
}

#[test]
fn a_frozen_camera_culls_from_where_it_was() {
    let mut game = game();
    let [camera, _, north] = game.walled_off();
    let south = game.cube([0.0, 0.0, 3.0]);
    debug(&mut game).set(Switch::Freeze, true);
    game.insert(camera, looking([0.0, 0.0, -8.0], Vec3::ZERO));
    game.expect(camera, &[south], &[north]);
    debug(&mut game).set(Switch::Freeze, false);
    game.expect(camera, &[north], &[south]);
}

#[test]
fn every_view_changes_the_picture_and_leaves_no_trace() {
    let (mut game, mut random) = (game(), fastrand::Rng::with_seed(1));
    game.camera([0.0, 3.0, 22.0], Vec3::ZERO);
    for _ in 0..40 {
        game.wall(random_point(&mut random, 9.0), [2.0, 2.0, 0.2]);
        game.cube(random_point(&mut random, 9.0));
    }
    debug(&mut game).set(Switch::Panel, false);
    game.settle();
    let plain = game.picture();
    let is_view = |switch: &&Switch| {
        !matches!(switch, Switch::FrustumCulling | Switch::OctreeCulling | Switch::OcclusionCulling | Switch::Inspect)
    };
    for &switch in Switch::ALL.iter().filter(is_view) {
        for on in [true, false] {
            debug(&mut game).set(switch, on);
            // egui takes a frame to measure a window, and a few to fade it in.
            (0..3).for_each(|_| game.update());
            assert_eq!(game.picture() != plain, on, "{switch:?}");
        }
    }
    assert_eq!(game.warnings(), [""; 0]);
}

#[test]
fn it_says_which_stage_decided_and_what_is_in_the_way() {
    let mut game = game();
    let [_, wall, cube] = game.walled_off();
    let explanation = explain(&mut game, cube);
    assert_eq!((explanation.fate, explanation.hidden_by), (Fate::OccludedByBox, vec![wall]));

    let [drawn, outside, hidden, layered, distant, exempt] =
        [3.0, 30.0, 3.0, 3.0, 3.0, -3.0].map(|z| game.cube([0.0, 0.0, z]));
    game.insert(hidden, Visibility::Hidden);
    game.insert(layered, RenderLayers::layer(1));
    game.insert(distant, VisibilityRange::abrupt(0.0, 1.0));
    game.insert(exempt, NeverOccluded);
    let fates = [drawn, outside, hidden, layered, distant, exempt].map(|entity| explain(&mut game, entity).fate);
    assert_eq!(
        fates,
        [Fate::Drawn, Fate::OutsideFrustum, Fate::Hidden, Fate::OtherLayer, Fate::OutOfRange, Fate::DrawnUntested]
    );

    let crowd: Vec<_> = (0..200u8).map(|index| game.cube([f32::from(index) * 0.01, 0.0, -9.0])).collect();
    assert_eq!(explain(&mut game, crowd[0]).fate, Fate::OccludedWithCell);

    // Its box reaches round to the camera's side, but its two faces are hidden or off screen.
    let bent = game.shape(merged([(Vec3::Z * -2.0, Vec3::ONE), (Vec3::new(30.0, 0.0, 5.0), Vec3::ONE)]), default());
    game.join_level(bent);
    game.insert(wall, Occluder);
    game.settle();
    assert_eq!(explain(&mut game, bent).fate, Fate::OccludedByPolygons);
}

#[test]
fn it_says_why_a_wall_is_no_occluder() {
    let mut game = game();
    let [_, wall, cube] = game.walled_off();
    let [prop, glass, opted_out, door] = [0.1, 3.0, 3.0, 3.0].map(|size| game.wall([0.0, 0.0, 2.0], Vec3::splat(size)));
    game.paint(glass, Color::WHITE.with_alpha(0.5).into());
    game.insert(opted_out, NeverOccludes);
    game.insert(door, Occluder);
    assert_eq!(explain(&mut game, glass).not_occluding, Some(NotOccluding::Building));
    game.settle();
    let reasons = [wall, door, cube, prop, glass, opted_out].map(|entity| explain(&mut game, entity).not_occluding);
    assert_eq!(
        reasons,
        [
            None,
            None,
            Some(NotOccluding::NotInLevel),
            Some(NotOccluding::TooSmall),
            Some(NotOccluding::NotOpaque),
            Some(NotOccluding::OptedOut)
        ]
    );
}

#[test]
fn a_click_selects_what_is_under_the_cursor_and_sees_through_walls_with_boxes_on() {
    let mut game = game();
    let ([_, wall, cube], window) = (game.walled_off(), game.window());
    debug(&mut game).set(Switch::Panel, false);
    debug(&mut game).set(Switch::Inspect, true);
    game.edit::<Window>(window).set_cursor_position(Some(Vec2::new(320.0, 180.0)));
    for (boxes, expected) in [(false, wall), (true, cube)] {
        debug(&mut game).set(Switch::EntityBoxes, boxes);
        for state in [ButtonState::Pressed, ButtonState::Released] {
            game.world_mut().write_message(MouseButtonInput { button: MouseButton::Left, state, window });
            game.update();
        }
        assert_eq!(debug(&mut game).selected, Some(expected));
    }
}

#[test]
fn beside_another_version_of_bevy_egui_it_says_so_and_stays_off() {
    struct OtherEgui;
    impl Plugin for OtherEgui {
        fn build(&self, _: &mut App) {}

        fn name(&self) -> &str {
            std::any::type_name::<bevy_egui::EguiPlugin>()
        }
    }
    let mut game = Game::with(true, |app| {
        _ = app.add_plugins((OtherEgui, SightlinePlugin::default(), SightlineDebugPlugin::default()))
    });
    game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    game.update();
    let warnings = game.warnings();
    assert!(matches!(&warnings[..], [only] if only.contains("another version")), "{warnings:?}");
}
