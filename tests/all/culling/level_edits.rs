//! Levels that change. A level's tree is rebuilt in the background, so for a while it holds polygons that have gone.

use std::time::{Duration, Instant};

use bevy::prelude::*;
use bevy_sightline::prelude::*;
use fastrand::Rng;

use crate::support::{Game, WalledOff, merged_boxes, random_point};

/// Sets the entity's x, but marks its `Transform` as changed only if it differs.
fn slide_to(game: &mut Game, entity: Entity, x: f32) {
    if game.get::<Transform>(entity).translation.x != x {
        game.edit::<Transform>(entity).translation.x = x;
    }
}

/// Checks that the cube of [`Game::walled_off`] is kept exactly when the wall, at this x, has moved clear of it. Either
/// answer passes while the wall's edge is near the cube.
#[track_caller]
fn assert_culling_follows_wall(game: &Game, camera: Entity, cube: Entity, wall_x: f32) {
    let is_at_edge = (wall_x - 10.0).abs() < 0.5;
    assert!(is_at_edge || game.sees(camera, cube) == (wall_x > 10.0), "with the wall at {wall_x}");
}

#[test]
fn scene_13_an_edited_wall_stops_hiding_at_once() {
    let mut game = Game::new();
    let [left, right] = [-3.0, 3.0].map(|x| game.shape(Cuboid::new(6.0, 20.0, 0.2), Transform::from_xyz(x, 0.0, 0.0)));
    game.join_level(left);
    game.join_level(right);
    let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    let behind_left = game.cube([-4.0, 0.0, -3.0]);
    let behind_right = game.cube([4.0, 0.0, -3.0]);
    let above_window = game.cube([-4.0, 3.5, -3.0]);
    game.settle();
    game.expect(camera, &[], &[behind_left, behind_right]);

    // The left wall's mesh gets a window.
    let mesh = game.get::<Mesh3d>(left).0.clone();
    let with_window = merged_boxes([-6.0, 6.0].map(|y| (Vec3::Y * y, vec3(6.0, 10.0, 0.2))));
    game.replace(&mesh, with_window);
    game.expect(camera, &[behind_left], &[behind_right]);
    assert!(!game.status().ready);
    game.settle();
    game.expect(camera, &[behind_left], &[behind_right, above_window]);

    // That mesh is removed, and comes back.
    game.world_mut().resource_mut::<Assets<Mesh>>().remove(&mesh);
    game.expect(camera, &[above_window], &[behind_right]);
    game.replace(&mesh, Cuboid::new(6.0, 20.0, 0.2));
    game.settle();
    game.expect(camera, &[left], &[behind_left]);

    // The right wall gets another mesh.
    let small = game.add(Cuboid::from_length(0.1));
    game.insert(right, Mesh3d(small));
    game.expect(camera, &[behind_right], &[behind_left]);
}

#[test]
fn a_gltf_level_that_loads_later_is_covered_and_can_be_reloaded() {
    const PATIENCE: Duration = Duration::from_secs(60);
    let mut game = Game::new();
    let file: Handle<Gltf> = game.world().resource::<AssetServer>().load("keep.glb");
    let start = Instant::now();
    let scene = loop {
        game.update();
        if let Some(gltf) = game.world().resource::<Assets<Gltf>>().get(&file) {
            break gltf.scenes[0].clone();
        }
        assert!(start.elapsed() < PATIENCE, "the file never loaded");
    };

    let camera = game.camera([0.0, 1.7, 10.0], [0.0, 1.7, 0.0]);
    let in_hall = game.cube([0.0, 1.0, 0.0]);
    let outside = game.cube([-5.5, 1.0, -40.0]);
    game.insert(game.level, WorldAssetRoot(scene));
    for _ in 0..2 {
        let earlier_builds = game.status().builds;
        let start = Instant::now();
        while game.status().builds == earlier_builds || !game.status().ready {
            game.expect(camera, &[in_hall], &[]);
            assert!(start.elapsed() < PATIENCE, "the level never loaded");
        }
        game.settle();
        game.expect(camera, &[in_hall], &[outside]);

        // Most of the keep's meshes are props, and the triangles of the rest merge into fewer polygons.
        let status = game.status();
        assert!(status.tree_meshes > 100 && status.tree_meshes * 4 < status.meshes, "{status:?}");
        assert!(status.polygons < status.triangles, "{status:?}");
        game.world().resource::<AssetServer>().reload("keep.glb");
    }
}

/// The change may be to any ancestor of the wall, and not only to the wall itself.
#[test]
fn a_wall_that_moves_or_leaves_stops_hiding_at_once() {
    let mut game = Game::new();
    let WalledOff { camera, wall, cube } = game.walled_off();
    let level = game.level;
    let group = game.spawn((Transform::IDENTITY, Visibility::Inherited));
    let changes: [&dyn Fn(&mut Game); 5] = [
        &|game| game.edit::<Transform>(wall).translation.x = 12.0,
        &|game| game.edit::<Transform>(group).translation.x = 12.0,
        &|game| game.remove::<ChildOf>(group),
        &|game| game.remove::<StaticLevel>(level),
        &|game| game.despawn(group),
    ];
    for change in changes {
        // Undo the change before.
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
    let WalledOff { camera, wall, cube } = game.walled_off();
    let level = game.level;
    let second_level = game.spawn(StaticLevel);

    // A tree is in its root's space, so moving the root needs no build.
    for step in 0..50u8 {
        let x = f32::from(step) * 0.4;
        game.insert(level, Transform::from_xyz(x, 0.0, 0.0).with_rotation(Quat::from_rotation_x(x * 0.01)));
        game.update();
        assert!(game.status().ready);
        assert_culling_follows_wall(&game, camera, cube, x);
    }
    assert_eq!(game.status().builds, 1);

    // Neither level hides the cube alone.
    game.insert(level, Transform::from_xyz(9.95, 0.0, 0.0));
    game.expect(camera, &[cube], &[]);
    let other = game.block([-9.95, 0.0, 0.0], [20.0, 20.0, 0.2]);
    game.insert(other, ChildOf(second_level));
    game.settle();
    game.expect(camera, &[wall, other], &[cube]);
}

#[test]
fn a_mesh_that_never_rests_does_not_keep_its_level_building() {
    let mut game = Game::new();
    let WalledOff { camera, cube, .. } = game.walled_off();
    let moving = game.wall([0.0, 0.0, 3.0], Vec3::ONE);
    for step in 0..30u8 {
        game.edit::<Transform>(moving).translation.x = f32::from(step) * 0.1;
        game.expect(camera, &[moving], &[cube]);
    }
    assert!(game.status().ready);
    assert_eq!(game.status().builds, 1);
}

/// A mesh that moves in `FixedUpdate` rests between its steps, and each rest could start a build.
#[test]
fn a_lift_causes_next_to_no_builds_and_hides_as_an_occluder_does() {
    let mut game = Game::new();
    let WalledOff { camera, wall: lift, cube } = game.walled_off();
    game.wall([0.0, -50.0, 0.0], [9.0, 1.0, 9.0]);
    game.settle();

    let earlier_builds = game.status().builds;
    let mut ready_frames = 0;
    for frame in 0..600 {
        // The lift takes 64 steps a second, and the game draws 144 frames.
        let x = (frame * 64 / 144 % 80) as f32 * 0.3;
        slide_to(&mut game, lift, x);
        game.update();
        // It takes a few frames to be recognised as a moving occluder.
        if frame >= 8 {
            assert_culling_follows_wall(&game, camera, cube, x);
        }
        ready_frames += usize::from(game.status().ready);
    }
    assert!(game.status().builds <= earlier_builds + 4, "{:?}", game.status());
    assert!(ready_frames > 500, "ready {ready_frames} times");
    assert_eq!(game.status().tree_meshes, 1);

    // It goes back into the tree once it has been still for long enough.
    game.run_frames(130);
    game.settle();
    assert_eq!(game.status().tree_meshes, 2);
}

/// Every mesh's `GlobalTransform` changes in every frame, and the one that moves within the level must be found.
#[test]
fn a_wall_that_slides_on_a_moving_ship_stops_hiding_at_once() {
    let mut game = Game::new();
    let WalledOff { camera, wall, cube } = game.walled_off();
    for index in 0..2000u16 {
        game.wall([f32::from(index), -40.0, 0.0], Vec3::ONE);
    }
    game.join_level(camera);
    game.join_level(cube);
    game.insert(cube, NeverOccludes);
    game.settle();

    for frame in 0..24u8 {
        let time = f32::from(frame);
        game.insert(game.level, Transform::from_xyz(time * 7.0, 0.0, 0.0).with_rotation(Quat::from_rotation_y(time)));
        let is_open = frame % 8 == 3;
        slide_to(&mut game, wall, if is_open { 30.0 } else { 0.0 });
        game.update();

        let [eye, target] = [camera, cube].map(|entity| game.get::<GlobalTransform>(entity).translation());
        let ray = Ray3d::new(eye, Dir3::new(target - eye).unwrap());
        let hit = game.run_system(move |level: LevelQuery| level.cast_ray(ray, 99.0));
        assert_eq!(hit.map(|hit| hit.entity), Some(if is_open { cube } else { wall }), "frame {frame}");

        // Once the wall has moved, it need not occlude again at once.
        if is_open {
            assert!(game.sees(camera, cube), "frame {frame}");
        } else if frame <= 3 {
            assert!(!game.sees(camera, cube), "frame {frame}");
        }
    }
}

/// A game that waits for `ready` must find the level occluding in the very frame in which it is set.
#[test]
fn a_level_is_not_ready_between_two_edits_and_their_build() {
    let mut game = Game::new();
    let WalledOff { camera, wall, cube } = game.walled_off();
    let mesh = game.add(Cuboid::default());
    for step in [0.1, 0.2] {
        game.insert(wall, Mesh3d(mesh.clone()));
        game.replace(&mesh, Cuboid::from_length(1.0 + step));
        game.update();
        assert!(!game.status().ready);
    }
    while !game.status().ready {
        game.update();
    }
    assert!(!game.sees(camera, cube));
}

/// Far from its root, a wall's polygons in the tree and its box in the world are rounded differently.
#[test]
fn walls_far_from_their_root_hide_what_is_behind_them_and_never_themselves() {
    const FAR: Vec3 = vec3(10_000.0, 3000.0, 10_000.0);
    // The root is turned, and placed so that the walls are near the world's origin.
    let turned_root = |angle: f32| {
        let turn = Transform::from_rotation(Quat::from_rotation_y(angle));
        turn.with_translation(-(turn * FAR))
    };

    let mut game = Game::new();
    let mut random = Rng::with_seed(1);
    let level = game.level;
    let root = turned_root(0.3);
    game.insert(level, root);
    let positions: Vec<_> =
        (0..40u8).map(|step| FAR + Vec3::X * f32::from(step) * 5.0 + random_point(&mut random, 0.5)).collect();
    let walls: Vec<_> = positions.iter().map(|&position| game.wall(position, [4.0, 4.0, 0.2])).collect();
    let cubes: Vec<_> = positions.iter().map(|&position| game.cube(root * (position - Vec3::Z))).collect();
    let camera = game.camera(Vec3::ONE, Vec3::ZERO);
    game.settle();

    for extra_turn in [0.0, 0.7] {
        let root = turned_root(0.3 + extra_turn);
        game.insert(level, root);
        for ((&wall, &cube), &position) in walls.iter().zip(&cubes).zip(&positions) {
            game.edit::<Transform>(cube).translation = root * (position - Vec3::Z);
            let eye = root * (position + Vec3::Z * 1.1);
            game.insert(camera, Transform::from_translation(eye).with_rotation(root.rotation));
            game.expect(camera, &[wall], &[cube]);
        }
    }

    // With no turn, the front of a wall's box is at the same depth as the wall.
    game.insert(level, Transform::from_translation(-FAR));
    for (&wall, &position) in walls.iter().zip(&positions) {
        game.insert(camera, Transform::from_translation(position - FAR + Vec3::Z * 1.1));
        game.expect(camera, &[wall], &[]);
    }
    assert_eq!(game.status().builds, 1);
}

/// In both cases the wall's `GlobalTransform` is not exactly the product of the `Transform`s above it.
#[test]
fn walls_hide_under_a_far_pivot_and_with_their_global_transforms_written() {
    const PIVOT: Vec3 = vec3(1000.0, 0.0, 300.0);
    let mut game = Game::new();
    let turn = Quat::from_rotation_y(0.7);
    game.insert(game.level, Transform::from_rotation(turn));
    let pivot = Transform::from_translation(PIVOT).with_rotation(turn.inverse());
    let pivot = game.spawn((pivot, Visibility::Inherited, ChildOf(game.level)));
    let wall = game.block(-(turn * PIVOT), [20.0, 20.0, 0.2]);
    game.insert(wall, ChildOf(pivot));
    let camera = game.camera([0.0, 0.0, 8.0], Vec3::ZERO);
    let cube = game.cube([0.0, 0.0, -3.0]);
    game.settle();
    game.expect(camera, &[wall], &[cube]);
    assert_eq!(game.status().tree_meshes, 1);

    // A floating origin writes `GlobalTransform` directly.
    let written = |z| GlobalTransform::from(Transform::from_xyz(0.0, 0.0, z).with_scale(vec3(20.0, 20.0, 0.2)));
    game.insert(wall, written(-5.0));
    game.expect(camera, &[wall, cube], &[]);
    game.insert(wall, written(2.0));
    game.settle();
    game.expect(camera, &[wall], &[cube]);
    assert_eq!(game.status().tree_meshes, 1);
}

/// Each edit adds to the old tree, which could grow deep and full of fragments.
#[test]
fn the_tree_stays_good_after_thousands_of_edits() {
    let mut game = Game::new();
    let mut random = Rng::with_seed(1);
    let walls: Vec<_> = (0..300).map(|_| game.wall(random_point(&mut random, 40.0), [4.0, 3.0, 0.3])).collect();
    game.settle();
    let fresh = game.status();

    // The level drifts along, as a streamed one does.
    for edit in 0..3000 {
        game.edit::<Transform>(walls[edit % 300]).translation = random_point(&mut random, 40.0) + Vec3::X * edit as f32;
        if edit % 4 == 0 {
            game.settle();
            let edited = game.status();
            assert!(edited.polygons < fresh.polygons * 2, "{edited:?} after {fresh:?}");
            assert!(edited.depth < fresh.depth + 25, "{edited:?} after {fresh:?}");
        }
    }
}
