//! What a game can ask the plugin: rays through the level, what a camera sees, and diagnostics.

use bevy::{diagnostic::DiagnosticsStore, math::bounding::Aabb3d, prelude::*};
use bevy_sightline::{RayHit, prelude::*};
use fastrand::Rng;

use crate::support::{
    Game, WalledOff,
    brute_force::{self, Triangle},
    random_point, random_rotation,
};

/// Casts rays of unlimited length through the level.
fn cast_rays(game: &mut Game, rays: Vec<Ray3d>) -> Vec<Option<RayHit>> {
    game.run_system(move |level: LevelQuery| -> Vec<_> {
        rays.iter().map(|&ray| level.cast_ray(ray, f32::INFINITY)).collect()
    })
}

/// Checks what a ray found against its first hit among the triangles.
#[track_caller]
fn assert_matches_brute_force(ray: Ray3d, found: Option<RayHit>, triangles: &[Triangle]) {
    let exact_ray = brute_force::Ray { origin: ray.origin.into(), direction: ray.direction.as_dvec3() };
    let expected = exact_ray.hits(triangles).first().copied();
    assert_eq!(found.is_some(), expected.is_some(), "{found:?} is not {:?}", expected.map(|hit| hit.distance));
    let Some((found, expected)) = found.zip(expected) else { return };

    assert_eq!(found.entity, expected.triangle.entity);
    assert!((f64::from(found.distance) - expected.distance).abs() < 1e-3);
    assert!(found.point.distance(ray.get_point(expected.distance as f32)) < 1e-3);
    assert!(found.normal.as_dvec3().dot(expected.triangle.normal()).abs() > 0.9999);
    assert!(found.normal.dot(*ray.direction) < 0.0, "the normal faces the ray");
}

/// Rays must be right for meshes that are in the tree, that have left it, and that were never large enough for it.
#[test]
fn rays_match_brute_force_before_during_and_after_builds() {
    let mut game = Game::new();
    let mut random = Rng::with_seed(1);
    let root = Transform {
        translation: vec3(1.0, 2.0, 3.0),
        rotation: Quat::from_rotation_y(0.5),
        scale: vec3(1.0, 0.7, 1.3),
    };
    game.insert(game.level, root);
    let ball = game.shape(Sphere::new(3.0).mesh().ico(8).unwrap(), default());
    game.join_level(ball);

    let mut blocks = Vec::new();
    for index in 0..120 {
        let center = random_point(&mut random, 12.0);
        let size = if index % 2 == 0 { Vec3::splat(0.4) } else { random_point(&mut random, 6.0) };
        let block = game.wall(center, size);
        game.edit::<Transform>(block).rotation = random_rotation(&mut random, 3.0);
        blocks.push(block);
    }
    game.insert(blocks[1], Occluder);
    game.insert(blocks[3], Visibility::Hidden);

    let mut hit_count = 0;
    for is_settled in [false, true, false, true] {
        if is_settled {
            game.settle();
        } else {
            for &block in blocks.iter().step_by(5) {
                game.edit::<Transform>(block).translation += random_point(&mut random, 3.0);
            }
            game.update();
        }

        let triangles = brute_force::triangles(&mut game);
        let rays: Vec<_> = (0..400)
            .map(|_| Ray3d::new(random_point(&mut random, 14.0), Dir3::new(random_point(&mut random, 1.0)).unwrap()))
            .collect();
        for (&ray, found) in rays.iter().zip(cast_rays(&mut game, rays.clone())) {
            hit_count += usize::from(found.is_some());
            assert_matches_brute_force(ray, found, &triangles);
        }
    }
    assert!(hit_count > 300);
}

/// Two triangles that round differently along their shared edge could both miss a ray.
#[test]
fn no_ray_slips_out_of_a_closed_mesh_at_an_edge_or_a_vertex() {
    for mesh in [Sphere::new(5.0).mesh().ico(6).unwrap(), Cuboid::from_length(8.0).into()] {
        let mut game = Game::new();
        let center = vec3(40.0, -7.0, 13.0);
        let shell = game.shape(mesh, Transform::from_translation(center));
        game.join_level(shell);
        game.settle();

        let mut targets = Vec::new();
        for triangle in brute_force::triangles(&mut game) {
            let [a, b, c] = triangle.corners.map(|corner| corner.as_vec3());
            targets.extend([a, a.midpoint(b), b.lerp(c, 0.3)]);
        }
        for origin in [center, center + vec3(0.3, 1.1, -2.0)] {
            let rays = targets.iter().map(|&target| Ray3d::new(origin, Dir3::new(target - origin).unwrap())).collect();
            for (hit, &target) in cast_rays(&mut game, rays).iter().zip(&targets) {
                assert!(hit.is_some_and(|hit| hit.point.distance(target) < 1e-3), "{hit:?} on the way to {target}");
            }
        }
    }
}

#[test]
fn line_of_sight_reach_and_filters() {
    let mut game = Game::new();
    let wall = game.walled_off().wall;
    game.run_system(move |level: LevelQuery| {
        let front = Vec3::Z * 5.0;
        let back = Vec3::Z * -5.0;
        let on_wall = Vec3::Z * 0.1;
        assert!(!level.line_of_sight(front, back));
        assert!(level.line_of_sight(front, front));
        assert!(level.line_of_sight(-Vec3::Z, back), "the cube between them is not in the level");
        assert!(level.line_of_sight(on_wall, front) && level.line_of_sight(front, on_wall));

        // The wall is 4.9 units along this ray.
        let ray = Ray3d::new(front, Dir3::NEG_Z);
        assert!(level.cast_ray(ray, 4.8).is_none());
        assert!(level.cast_ray(ray, 5.0).is_some_and(|hit| hit.normal == Vec3::Z));
        assert!(level.cast_ray_filtered(ray, 100.0, |entity| entity != wall).is_none());
        assert!(level.cast_ray(Ray3d::new(Vec3::NAN, Dir3::X), f32::NAN).is_none());
    });
}

#[test]
fn a_game_can_ask_what_a_camera_sees_and_read_the_figures() {
    let mut game = Game::new();
    let WalledOff { camera, wall, cube } = game.walled_off();
    game.run_system(move |sight: CameraSight| {
        assert!(sight.sees_entity(camera, wall));
        assert!(!sight.sees_entity(camera, cube));
        assert!(!sight.sees_entity(wall, wall), "the wall is no camera");

        let sees_box_at = |z: f32| sight.sees_box(camera, Aabb3d::new(Vec3::Z * z, Vec3::ONE));
        assert!(!sees_box_at(20.0), "it is behind the camera");
        assert!(sees_box_at(8.0), "it is around the camera");
        assert!(sees_box_at(0.0), "it reaches through the wall");
        assert!(!sees_box_at(-2.0), "it is behind the wall");
    });

    let diagnostics = game.world().resource::<DiagnosticsStore>();
    for path in [SightlineStats::VISIBLE, SightlineStats::OCCLUDED, SightlineStats::OCCLUDER_POLYGONS] {
        assert_eq!(diagnostics.get(&path).unwrap().value(), Some(1.0), "{path}");
    }
}
