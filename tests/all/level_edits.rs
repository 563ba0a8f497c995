//! Levels that change.

use bevy::prelude::*;
use bevy_sightline::prelude::*;

use crate::game::{Game, merged, random_point};

#[test]
fn scene_13_an_edited_wall_stops_hiding_at_once() {
    let mut game = Game::new();
    let [left, right] = [-3.0, 3.0].map(|x| game.shape(Cuboid::new(6.0, 20.0, 0.2), Transform::from_xyz(x, 0.0, 0.0)));
    game.join_level(left);
    game.join_level(right);
    let (camera, behind_left, behind_right) =
        (game.camera([0.0, 0.0, 8.0], Vec3::ZERO), game.cube([-4.0, 0.0, -3.0]), game.cube([4.0, 0.0, -3.0]));
    let above_window = game.cube([-4.0, 3.5, -3.0]);
    game.settle();
    game.expect(camera, &[], &[behind_left, behind_right]);

    let (mesh, with_window) =
        (game.get::<Mesh3d>(left).0.clone(), merged([-6.0, 6.0].map(|y| (Vec3::Y * y, Vec3::new(6.0, 10.0, 0.2)))));
    game.replace(&mesh, with_window);
    game.expect(camera, &[behind_left], &[behind_right]);
    assert!(!game.status().ready);
    game.settle();
    game.expect(camera, &[behind_left], &[behind_right, above_window]);

    game.world_mut().resource_mut::<Assets<Mesh>>().remove(&mesh);
    game.expect(camera, &[above_window], &[behind_right]);
    game.replace(&mesh, Cuboid::new(6.0, 20.0, 0.2));
    game.settle();
    game.expect(camera, &[left], &[behind_left]);

    let small = game.add(Cuboid::from_length(0.1));
    game.insert(right, Mesh3d(small));
    game.expect(camera, &[behind_right], &[behind_left]);
}

#[test]
fn a_gltf_level_that_loads_later_is_covered_and_can_be_reloaded() {
    let mut game = Game::new();
    let file: Handle<Gltf> = game.world().resource::<AssetServer>().load("keep.glb");
    let start = std::time::Instant::now();
    let scene = loop {
        game.update();
        if let Some(gltf) = game.world().resource::<Assets<Gltf>>().get(&file) {
            break gltf.scenes[0].clone();
        }
        assert!(start.elapsed().as_secs() < 60, "the file never loaded");
    };
    let (level, camera) = (game.level, game.camera([0.0, 1.7, 10.0], [0.0, 1.7, 0.0]));
    let (in_hall, outside) = (game.cube([0.0, 1.0, 0.0]), game.cube([-5.5, 1.0, -40.0]));
    game.insert(level, WorldAssetRoot(scene));
    for _ in 0..2 {
        let (builds, start) = (game.status().builds, std::time::Instant::now());
        while game.status().builds == builds || !game.status().ready {
            game.expect(camera, &[in_hall], &[]);
            assert!(start.elapsed().as_secs() < 60, "the level never loaded");
        }
        game.settle();
        game.expect(camera, &[in_hall], &[outside]);
        let status = game.status();
        assert!(
            status.tree_meshes > 100 && status.tree_meshes * 4 < status.meshes && status.polygons < status.triangles,
            "{status:?}"
        );
        game.world().resource::<AssetServer>().reload("keep.glb");
    }
}

#[test]
fn a_wall_that_moves_or_leaves_stops_hiding_at_once() {
    let mut game = Game::new();
    let [camera, wall, cube] = game.walled_off();
    let (level, group) = (game.level, game.spawn((Transform::IDENTITY, Visibility::Inherited)));
    let changes: [&dyn Fn(&mut Game); 5] = [
        &|game| game.edit::<Transform>(wall).translation.x = 12.0,
        &|game| game.edit::<Transform>(group).translation.x = 12.0,
        &|game| game.remove::<ChildOf>(group),
        &|game| game.remove::<StaticLevel>(level),
        &|game| game.despawn(group),
    ];
    for change in changes {
        game.insert(level, StaticLevel);
        game.insert(group, (ChildOf(level), Transform::IDENTITY));
        game.insert(wall, ChildOf(group));
        game.edit::<Transform>(wall).translation.x = 0.0;
        game.settle();
        game.expect(camera, &[wall], &[cube]);
        change(&mut game);
        game.expect(camera, &[cube], &[]);
    }
}

#[test]
fn scene_22_a_root_moves_and_levels_overlap() {
    let mut game = Game::new();
    let [camera, wall, cube] = game.walled_off();
    let (level, second) = (game.level, game.spawn(StaticLevel));
    for step in 0..50u8 {
        let x = f32::from(step) * 0.4;
        game.insert(level, Transform::from_xyz(x, 0.0, 0.0).with_rotation(Quat::from_rotation_x(x * 0.01)));
        game.update();
        assert!(game.status().ready && (game.sees(camera, cube) == (x > 10.0) || (x - 10.0).abs() < 0.5));
    }
    assert_eq!(game.status().builds, 1);

    // Neither level hides the cube alone.
    game.insert(level, Transform::from_xyz(9.95, 0.0, 0.0));
    game.expect(camera, &[cube], &[]);
    let other = game.block([-9.95, 0.0, 0.0], [20.0, 20.0, 0.2]);
    game.insert(other, ChildOf(second));
    game.settle();
    game.expect(camera, &[wall, other], &[cube]);
}

#[test]
fn a_mesh_that_never_rests_does_not_keep_its_level_building() {
    let mut game = Game::new();
    let [camera, _, cube] = game.walled_off();
    let restless = game.wall([0.0, 0.0, 3.0], Vec3::ONE);
    for step in 0..30u8 {
        game.edit::<Transform>(restless).translation.x = f32::from(step) * 0.1;
        game.expect(camera, &[restless], &[cube]);
    }
    assert!(game.status().ready && game.status().builds == 1);
}

#[test]
fn the_tree_stays_good_after_thousands_of_edits() {
    let (mut game, mut random) = (Game::new(), fastrand::Rng::with_seed(1));
    let walls: Vec<_> = (0..300).map(|_| game.wall(random_point(&mut random, 40.0), [4.0, 3.0, 0.3])).collect();
    game.settle();
    let fresh = game.status();
    // The level drifts along, as a streamed one does.
    for edit in 0..3000 {
        game.edit::<Transform>(walls[edit % 300]).translation = random_point(&mut random, 40.0) + Vec3::X * edit as f32;
        if edit % 4 == 0 {
            game.settle();
            let now = game.status();
            assert!(now.polygons < fresh.polygons * 2 && now.depth < fresh.depth + 25, "{now:?} after {fresh:?}");
        }
    }
}
