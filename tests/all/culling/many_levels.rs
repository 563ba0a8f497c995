//! Games with no root entity, which put `StaticLevel` on each wall. Small levels share one tree.

use bevy::prelude::*;
use bevy_sightline::{CameraStats, prelude::*};
use fastrand::Rng;

use crate::support::{Custom, Game, WalledOff, custom, looking, random_point, random_point_in};

/// What a camera culled in one frame, and the work that it took.
#[derive(Debug, PartialEq)]
struct ViewCounts {
    visible: usize,
    occluded: usize,
    nodes_tested: usize,
    occluder_polygons: usize,
}

/// The counts for twenty views of rooms with props.
fn tour_rooms(has_level_per_wall: bool) -> Vec<ViewCounts> {
    let mut game = Game::new();
    let mut random = Rng::with_seed(1);
    game.closed_rooms(5, 0.4);
    if has_level_per_wall {
        game.split_level();
    }
    for _ in 0..500 {
        game.cube(random_point_in(&mut random, vec3(16.0, 1.5, 16.0), vec3(18.0, 1.0, 18.0)));
    }
    let camera = game.camera(Vec3::Y, Vec3::X);
    game.settle();

    let mut views = Vec::new();
    for _ in 0..20 {
        let eye = random_point(&mut random, 16.0).with_y(1.5) + vec3(16.0, 0.0, 16.0);
        game.insert(camera, looking(eye, [16.0, 1.0, 16.0]));
        game.update();
        let CameraStats { visible, occluded, nodes_tested, occluder_polygons, .. } = game.camera_stats(camera);
        views.push(ViewCounts { visible, occluded, nodes_tested, occluder_polygons });
    }
    views
}

#[test]
fn a_level_on_each_wall_culls_what_one_root_does_with_the_same_work() {
    let with_one_root = tour_rooms(false);
    assert_eq!(tour_rooms(true), with_one_root);
    assert!(with_one_root.iter().map(|view| view.occluded).sum::<usize>() > 2000);
}

/// The levels share a tree, whose figures and builds must not show in each one's status.
#[test]
fn each_level_has_its_own_figures_and_hears_nothing_of_the_others() {
    // A wall of small blocks fills the view.
    let mut game = Game::new();
    for x in -8..8 {
        for y in -5..5 {
            game.wall([x as f32 * 0.5, y as f32 * 0.5, 0.0], Vec3::splat(0.5));
        }
    }
    let camera = game.camera([0.0, 0.0, 4.0], Vec3::ZERO);
    let cube = game.cube([0.0, 0.0, -3.0]);
    let walls = game.split_level();
    game.settle();
    game.expect(camera, &[], &[cube]);

    let before = game.get::<LevelStatus>(walls[0]).clone();
    assert!(before.ready && before.polygons > 0);
    assert_eq!([before.meshes, before.tree_meshes, before.triangles], [1, 1, 12]);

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
    let WalledOff { camera, wall: door, cube } = game.walled_off();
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
    game.run_frames(130);
    game.settle();
    game.expect(camera, &[door], &[cube]);
    let ray = Ray3d::new(Vec3::Z * 8.0, Dir3::NEG_Z);
    assert_eq!(game.run_system(move |level: LevelQuery| level.cast_ray(ray, 99.0)).unwrap().entity, door);

    game.despawn(door);
    game.expect(camera, &[cube], &[]);
}

#[test]
fn many_levels_get_one_warning_that_names_the_material() {
    let mut game = Game::without_renderer(|app| {
        app.add_plugins((SightlinePlugin::default(), MaterialPlugin::<Custom>::default()));
    });
    game.closed_rooms(3, 0.4);
    let material = game.add::<Custom>(custom(default()));
    for wall in game.split_level() {
        game.swap_material(wall, &material);
    }
    game.settle();
    game.assert_one_warning(&["SolidMaterialPlugin::<ExtendedMaterial<StandardMaterial, Plain>>", "27 levels"]);
}

/// Such a wall has no parent, unlike the meshes below a root.
#[test]
fn a_wall_that_is_its_own_level_reports_a_new_material() {
    let mut game = Game::new();
    let wall = game.block(Vec3::ZERO, [20.0, 20.0, 0.2]);
    game.insert(wall, StaticLevel);
    game.settle();
    assert!(game.get::<LevelStatus>(wall).shortfalls.is_empty());

    game.paint(wall, StandardMaterial { alpha_mode: AlphaMode::Add, ..default() });
    game.settle();
    assert_eq!(game.get::<LevelStatus>(wall).shortfalls.len(), 1);
}
