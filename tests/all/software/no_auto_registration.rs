//! A game that is built without Bevy's `reflect_auto_register`, so that its type registry holds only what plugins
//! register by hand. A lookup by reflected name then finds nothing, and says nothing.

use std::any::TypeId;

use bevy::{
    anti_alias::smaa::Smaa,
    app::PanicHandlerPlugin,
    light::{RectLight, VolumetricLight},
    post_process::{bloom::Bloom, dof::DepthOfField},
    prelude::*,
};
use bevy_sightline::prelude::*;

use crate::{common::headless, support::*};

/// Leaves the registry as `App::new` does without the feature. It must be the first plugin.
struct EmptyRegistry;

impl Plugin for EmptyRegistry {
    fn build(&self, app: &mut App) {
        app.insert_resource(AppTypeRegistry::default());
    }
}

fn game(draws: bool, size: UVec2) -> Game {
    let mut plugins = headless::plugins(RendererChoice::Software, size).add_before::<PanicHandlerPlugin>(EmptyRegistry);
    if !draws {
        plugins = plugins.disable::<SoftwareRenderPlugin>();
    }
    Game::with_plugins(plugins, |app| _ = app.add_plugins(SightlinePlugin::default()))
}

fn is_registered<T: 'static>(game: &Game) -> bool {
    game.world().resource::<AppTypeRegistry>().read().contains(TypeId::of::<T>())
}

#[test]
fn a_blended_wall_hides_nothing_from_depth_of_field() {
    let mut game = game(false, UVec2::new(640, 360));
    assert!(!is_registered::<DepthOfField>(&game));

    let WalledOff { camera, wall, cube } = game.walled_off();
    game.paint(wall, flat(Color::WHITE, AlphaMode::Blend));
    game.expect(camera, &[wall], &[cube]);
    game.insert(camera, DepthOfField::default());
    game.expect(camera, &[wall, cube], &[]);
    game.remove::<DepthOfField>(camera);
    game.expect(camera, &[wall], &[cube]);
}

#[test]
fn a_scene_that_is_supported_is_drawn_with_no_warning() {
    let mut game = game(true, UVec2::splat(8));
    let camera = game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    game.backdrop(0.0, flat(RED, AlphaMode::Opaque));
    game.directional_light(Vec3::ONE);
    game.point_light(Vec3::Z, 5.0);
    assert_eq!(count_pixels(&game.screenshot(), RED), 64);

    game.insert(camera, (Bloom::NATURAL, DistanceFog::default()));
    game.update();
    game.assert_no_warnings();
}

#[test]
fn each_of_bevys_components_that_is_left_out_is_named_once() {
    let mut game = game(true, UVec2::splat(8));
    let camera = game.camera([0.0, 0.0, 5.0], Vec3::ZERO);
    game.insert(camera, (DepthOfField::default(), Smaa::default()));
    for _ in 0..2 {
        game.spawn((DirectionalLight::default(), VolumetricLight));
        game.spawn(RectLight::default());
        game.update();
    }

    let warnings = game.warnings();
    for name in ["DepthOfField", "Smaa", "VolumetricLight", "RectLight"] {
        assert_eq!(warnings.iter().filter(|line| line.contains(name)).count(), 1, "{name} in {warnings:?}");
    }
    // To register them would put them into the game's saved scenes.
    assert!(!is_registered::<VolumetricLight>(&game) && !is_registered::<Smaa>(&game));
}
