//! Levels that change.

use bevy::prelude::*;
use bevy_sightline::prelude::*;

use crate::support::{Game, merged, random_point};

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
fn a_lift_causes_next_to_no_builds_and_hides_as_an_occluder_does() {
    let mut game = Game::new();
    let [camera, lift, cube] = game.walled_off();
    game.wall([0.0, -50.0, 0.0], [9.0, 1.0, 9.0]);
    game.settle();
    let (builds, mut ready) = (game.status().builds, 0);
    for frame in 0..600 {
        // 64 steps a second, at 144 frames.
        let x = (frame * 64 / 144 % 80) as f32 * 0.3;
        if game.get::<Transform>(lift).translation.x != x {
            game.edit::<Transform>(lift).translation.x = x;
        }
        game.update();
        assert!(game.sees(camera, cube) == (x > 10.0) || frame < 8 || (x - 10.0).abs() < 0.5, "frame {frame}");
        ready += usize::from(game.status().ready);
    }
    assert!(game.status().builds <= builds + 4 && ready > 500, "{:?}, ready {ready} times", game.status());
    assert_eq!(game.status().tree_meshes, 1);
    (0..130).for_each(|_| game.update());
    game.settle();
    assert_eq!(game.status().tree_meshes, 2);
}

#[test]
fn a_wall_that_slides_on_a_moving_ship_stops_hiding_at_once() {
    let mut game = Game::new();
    let [camera, wall, cube] = game.walled_off();
    (0..2000u16).for_each(|index| _ = game.wall([f32::from(index), -40.0, 0.0], Vec3::ONE));
    let level = game.level;
    [camera, cube].into_iter().for_each(|entity| _ = game.join_level(entity));
    game.insert(cube, NeverOccludes);
    game.settle();
    for frame in 0..24u8 {
        game.insert(
            level,
            Transform::from_xyz(f32::from(frame) * 7.0, 0.0, 0.0)
                .with_rotation(Quat::from_rotation_y(f32::from(frame))),
        );
        let is_open = frame % 8 == 3;
        let x = if is_open { 30.0 } else { 0.0 };
        if game.get::<Transform>(wall).translation.x != x {
            game.edit::<Transform>(wall).translation.x = x;
        }
        game.update();
        let [eye, target] = [camera, cube].map(|entity| game.get::<GlobalTransform>(entity).translation());
        let hit = game.run_system(move |level: LevelQuery| {
            level.cast_ray(Ray3d::new(eye, Dir3::new(target - eye).unwrap()), 99.0)
        });
        assert_eq!(hit.map(|hit| hit.entity), Some(if is_open { cube } else { wall }), "frame {frame}");
        assert!(if is_open { game.sees(camera, cube) } else { frame > 3 || !game.sees(camera, cube) }, "frame {frame}");
    }
}

#[test]
fn a_level_is_not_ready_between_two_edits_and_their_build() {
    let mut game = Game::new();
    let [camera, wall, cube] = game.walled_off();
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

#[test]
fn walls_far_from_their_root_hide_what_is_behind_them_and_never_themselves() {
    let (mut game, mut random) = (Game::new(), fastrand::Rng::with_seed(1));
    let (level, far) = (game.level, vec3(10_000.0, 3000.0, 10_000.0));
    let root = Transform::from_rotation(Quat::from_rotation_y(0.3));
    let root = root.with_translation(-(root * far));
    game.insert(level, root);
    let places: Vec<_> =
        (0..40u8).map(|step| far + Vec3::X * f32::from(step) * 5.0 + random_point(&mut random, 0.5)).collect();
    let walls: Vec<_> = places.iter().map(|&place| game.wall(place, [4.0, 4.0, 0.2])).collect();
    let cubes: Vec<_> = places.iter().map(|&place| game.cube(root * (place - Vec3::Z))).collect();
    let camera = game.camera(Vec3::ONE, Vec3::ZERO);
    game.settle();
    for turned in [0.0, 0.7] {
        let root = Transform::from_rotation(Quat::from_rotation_y(0.3 + turned));
        let root = root.with_translation(-(root * far));
        game.insert(level, root);
        for ((&wall, &cube), &place) in walls.iter().zip(&cubes).zip(&places) {
            game.edit::<Transform>(cube).translation = root * (place - Vec3::Z);
            game.insert(
                camera,
                Transform::from_translation(root * (place + Vec3::Z * 1.1)).with_rotation(root.rotation),
            );
            game.expect(camera, &[wall], &[cube]);
        }
    }
    // Squarely, their boxes are flat on screen.
    game.insert(level, Transform::from_translation(-far));
    for (&wall, &place) in walls.iter().zip(&places) {
        game.insert(camera, Transform::from_translation(place - far + Vec3::Z * 1.1));
        game.expect(camera, &[wall], &[]);
    }
    assert_eq!(game.status().builds, 1);
}

#[test]
fn walls_hide_under_a_far_pivot_and_with_their_global_transforms_written() {
    let mut game = Game::new();
    let (level, turn) = (game.level, Quat::from_rotation_y(0.7));
    game.insert(level, Transform::from_rotation(turn));
    let pivot = game.spawn((
        Transform::from_xyz(1000.0, 0.0, 300.0).with_rotation(turn.inverse()),
        Visibility::Inherited,
        ChildOf(level),
    ));
    let wall = game.block(-(turn * vec3(1000.0, 0.0, 300.0)), [20.0, 20.0, 0.2]);
    game.insert(wall, ChildOf(pivot));
    let (camera, cube) = (game.camera([0.0, 0.0, 8.0], Vec3::ZERO), game.cube([0.0, 0.0, -3.0]));
    game.settle();
    game.expect(camera, &[wall], &[cube]);
    assert_eq!(game.status().tree_meshes, 1);

    // As a floating origin does it.
    let written = |z| GlobalTransform::from(Transform::from_xyz(0.0, 0.0, z).with_scale(vec3(20.0, 20.0, 0.2)));
    game.insert(wall, written(-5.0));
    game.expect(camera, &[wall, cube], &[]);
    game.insert(wall, written(2.0));
    game.settle();
    game.expect(camera, &[wall], &[cube]);
    assert_eq!(game.status().tree_meshes, 1);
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
