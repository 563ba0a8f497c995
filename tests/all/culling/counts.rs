//! The figures of `CameraStats`, against the lists of frustum culling alone.

use std::any::TypeId;

use bevy::{
    camera::visibility::{NoCpuCulling, RenderLayers, VisibilityRange, VisibleEntities},
    prelude::*,
};
use bevy_sightline::prelude::*;
use fastrand::Rng;

use crate::support::{Game, flat, looking, random_point_in};

fn listed_meshes(game: &Game, camera: Entity) -> usize {
    game.get::<VisibleEntities>(camera).len(TypeId::of::<Mesh3d>())
}

/// A mesh that stock Bevy would not list either must not be counted as occluded.
#[test]
fn occluded_is_what_occlusion_removes_from_stock_bevys_list() {
    let mut game = Game::new();
    game.closed_rooms(5, 0.4);
    let mut random = Rng::with_seed(1);
    let mut random_position = || random_point_in(&mut random, vec3(16.0, 1.5, 16.0), vec3(18.0, 1.0, 18.0));
    let props: Vec<_> = (0..3000).map(|_| game.cube(random_position())).collect();
    for &prop in props.iter().step_by(3) {
        game.edit::<Transform>(prop).look_at(random_position(), Vec3::Y);
    }
    let camera = game.camera(Vec3::Y, Vec3::X);
    let frustum_camera = game.camera(Vec3::Y, Vec3::X);
    game.insert(frustum_camera, CullingSettings::FRUSTUM_ONLY);
    game.settle();

    let changes: [fn(&mut Game, Entity); 6] = [
        |_, _| {},
        |game, prop| game.insert(prop, Visibility::Hidden),
        |game, prop| game.insert(prop, RenderLayers::layer(1)),
        |game, prop| game.insert(prop, VisibilityRange::abrupt(0.0, 12.0)),
        |game, prop| game.insert(prop, NoCpuCulling),
        |game, prop| _ = game.paint(prop, flat(Color::WHITE, AlphaMode::Blend)),
    ];
    let mut total_occluded = 0;
    for (index, change) in changes.into_iter().enumerate() {
        // Each change goes to its own tenth of the props.
        for &prop in props.iter().skip(index).step_by(10) {
            change(&mut game, prop);
        }
        for _ in 0..6 {
            let view = looking(random_position(), random_position());
            game.insert(camera, view);
            game.insert(frustum_camera, view);
            game.update();

            let kept = listed_meshes(&game, camera);
            let in_frustum = listed_meshes(&game, frustum_camera);
            let stats = game.camera_stats(camera);
            assert_eq!(stats.visible, kept, "change {index}");
            assert_eq!(stats.occluded, in_frustum - kept, "change {index}");
            total_occluded += stats.occluded;
        }
    }
    assert!(total_occluded > 10_000);
}

/// The plugin cannot cull such meshes, and without a warning it would seem to do nothing.
#[test]
fn a_game_whose_meshes_all_have_no_cpu_culling_gets_one_warning() {
    let mut game = Game::new();
    let camera = game.walled_off().camera;
    for x in 0..100 {
        let cube = game.cube([x as f32 * 0.01, 0.0, -5.0]);
        game.insert(cube, NoCpuCulling);
    }
    game.settle();
    assert_eq!(game.camera_stats(camera).occluded, 1);
    game.assert_one_warning(&["100 of the game's 102 meshes have NoCpuCulling"]);
}
