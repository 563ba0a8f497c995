//! Games with no root entity, which put `StaticLevel` on each wall.

use bevy::prelude::*;
use bevy_sightline::prelude::*;
use fastrand::Rng;

use crate::support::{Custom, Game, Plain, looking, random_point};

/// A wall of small blocks that fills the view of a camera at z = 4, and a cube behind it.
fn blocks(game: &mut Game) -> [Entity; 2] {
    for (x, y) in (-8..8).flat_map(|x| (-5..5).map(move |y| (x, y))) {
        game.wall([x as f32 * 0.5, y as f32 * 0.5, 0.0], Vec3::splat(0.5));
    }
    [game.camera([0.0, 0.0, 4.0], Vec3::ZERO), game.cube([0.0, 0.0, -3.0])]
}

#[test]
fn a_level_on_each_wall_culls_what_one_root_does_with_the_same_work() {
    let [one_root, each_wall] = [false, true].map(|is_split| {
        let (mut game, mut random) = (Game::new(), Rng::with_seed(1));
        game.closed_rooms(5, 0.4);
        if is_split {
            game.split_level();
        }
        for _ in 0..500 {
            game.cube(random_point(&mut random, 1.0) * vec3(18.0, 1.0, 18.0) + vec3(16.0, 1.5, 16.0));
        }
        let camera = game.camera(Vec3::Y, Vec3::X);
        game.settle();
        let views = (0..20).map(|_| {
            let eye = random_point(&mut random, 16.0).with_y(1.5) + vec3(16.0, 0.0, 16.0);
            game.insert(camera, looking(eye, [16.0, 1.0, 16.0]));
            game.update();
            let stats = game.world().resource::<SightlineStats>().camera(camera).unwrap();
            [stats.visible, stats.occluded, stats.nodes_tested, stats.occluder_polygons]
        });
        views.collect::<Vec<_>>()
    });
    assert_eq!(each_wall, one_root);
    assert!(one_root.iter().map(|view| view[1]).sum::<usize>() > 2000);
}

#[test]
fn each_level_has_its_own_figures_and_hears_nothing_of_the_others() {
    let mut game = Game::new();
    let [camera, cube] = blocks(&mut game);
    let walls = game.split_level();
    game.settle();
    game.expect(camera, &[], &[cube]);
    let before = game.get::<LevelStatus>(walls[0]).clone();
    assert!(before.ready && before.polygons > 0);
    assert_eq!((before.meshes, before.tree_meshes, before.triangles), (1, 1, 12));

    let new = game.block([0.0, 0.0, -9.0], Vec3::splat(2.0));
    game.insert(new, StaticLevel);
    game.update();
    assert!(!game.get::<LevelStatus>(new).ready);
    game.settle();
    assert_eq!(game.get::<LevelStatus>(walls[0]), &before);
}

#[test]
fn a_level_that_moves_out_of_the_shared_tree_occludes_where_it_is() {
    let mut game = Game::new();
    let [camera, door, cube] = game.walled_off();
    for x in 0..12 {
        game.wall([x as f32 * 2.0, 0.0, -40.0], Vec3::ONE);
    }
    game.split_level();
    game.settle();
    game.expect(camera, &[door], &[cube]);

    game.edit::<Transform>(door).translation.x = 30.0;
    game.expect(camera, &[cube], &[]);
    game.settle();
    let builds = game.get::<LevelStatus>(door).builds;
    for x in [0.0, 30.0, 1.0] {
        game.edit::<Transform>(door).translation.x = x;
        game.update();
        assert_eq!(game.sees(camera, cube), x == 30.0);
    }
    assert_eq!(game.get::<LevelStatus>(door).builds, builds, "moving it again rebuilds nothing");

    // It goes back once it has been still for long enough.
    (0..130).for_each(|_| game.update());
    game.settle();
    game.expect(camera, &[door], &[cube]);
    let ray = Ray3d::new(Vec3::Z * 8.0, Dir3::NEG_Z);
    assert_eq!(game.run_system(move |level: LevelQuery| level.cast_ray(ray, 99.0)).unwrap().entity, door);
    game.despawn(door);
    game.expect(camera, &[cube], &[]);
}

#[test]
fn many_levels_get_one_warning_that_names_the_material() {
    let mut game =
        Game::with(false, |app| _ = app.add_plugins((SightlinePlugin::default(), MaterialPlugin::<Custom>::default())));
    game.closed_rooms(3, 0.4);
    let material = game.add::<Custom>(Custom { base: default(), extension: Plain {} });
    for wall in game.split_level() {
        game.remove::<MeshMaterial3d<StandardMaterial>>(wall);
        game.insert(wall, MeshMaterial3d(material.clone()));
    }
    game.settle();
    let warnings = game.warnings();
    let remedy = "SolidMaterialPlugin::<ExtendedMaterial<StandardMaterial, Plain>>";
    assert!(matches!(&warnings[..], [only] if only.contains(remedy) && only.contains("27 levels")), "{warnings:?}");
}
