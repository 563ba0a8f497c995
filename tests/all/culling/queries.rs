use bevy::{diagnostic::DiagnosticsStore, math::bounding::Aabb3d, prelude::*};
use bevy_sightline::{RayHit, prelude::*};

use crate::support::{Game, brute_force, random_point};

fn cast(game: &mut Game, rays: Vec<Ray3d>) -> Vec<Option<RayHit>> {
    game.run_system(move |level: LevelQuery| {
        rays.iter().map(|&ray| level.cast_ray(ray, f32::INFINITY)).collect::<Vec<_>>()
    })
}

#[test]
fn rays_match_brute_force_before_during_and_after_builds() {
    let (mut game, mut random) = (Game::new(), fastrand::Rng::with_seed(1));
    let level = game.level;
    game.insert(
        level,
        Transform::from_xyz(1.0, 2.0, 3.0)
            .with_rotation(Quat::from_rotation_y(0.5))
            .with_scale(Vec3::new(1.0, 0.7, 1.3)),
    );
    let ball = game.shape(Sphere::new(3.0).mesh().ico(8).unwrap(), default());
    game.join_level(ball);
    let mut parts = Vec::new();
    for index in 0..120 {
        parts.push(game.wall(
            random_point(&mut random, 12.0),
            if index % 2 == 0 { Vec3::splat(0.4) } else { random_point(&mut random, 6.0) },
        ));
        game.edit::<Transform>(parts[index]).rotation = Quat::from_scaled_axis(random_point(&mut random, 3.0));
    }
    game.insert(parts[1], Occluder);
    game.insert(parts[3], Visibility::Hidden);

    let mut hit_count = 0;
    for round in 0..4 {
        if round % 2 == 0 {
            parts
                .iter()
                .step_by(5)
                .for_each(|&part| game.edit::<Transform>(part).translation += random_point(&mut random, 3.0));
            game.update();
        } else {
            game.settle();
        }
        let triangles = brute_force::triangles(&mut game);
        let rays: Vec<_> = (0..400)
            .map(|_| Ray3d::new(random_point(&mut random, 14.0), Dir3::new(random_point(&mut random, 1.0)).unwrap()))
            .collect();
        for (ray, found) in rays.clone().into_iter().zip(cast(&mut game, rays)) {
            match (found, brute_force::hits(&triangles, ray.origin.into(), ray.direction.as_dvec3()).first()) {
                (None, None) => {}
                (Some(found), Some(&(triangle, distance))) => {
                    let [a, b, c] = triangle.corners;
                    assert!(found.entity == triangle.entity && (f64::from(found.distance) - distance).abs() < 1e-3);
                    assert!(
                        found.normal.as_dvec3().dot((b - a).cross(c - a).normalize()).abs() > 0.9999
                            && found.normal.dot(*ray.direction) < 0.0
                    );
                    assert!(found.point.distance(ray.get_point(distance as f32)) < 1e-3);
                    hit_count += 1;
                }
                (found, expected) => panic!("{found:?} is not {:?}", expected.map(|hit| hit.1)),
            }
        }
    }
    assert!(hit_count > 300);
}

#[test]
fn no_ray_slips_out_of_a_closed_mesh_at_an_edge_or_a_vertex() {
    for mesh in [Sphere::new(5.0).mesh().ico(6).unwrap(), Cuboid::from_length(8.0).into()] {
        let mut game = Game::new();
        let centre = Vec3::new(40.0, -7.0, 13.0);
        let shell = game.shape(mesh, Transform::from_translation(centre));
        game.join_level(shell);
        game.settle();
        let corners = brute_force::triangles(&mut game)
            .into_iter()
            .map(|triangle| triangle.corners.map(|corner| corner.as_vec3()));
        let targets: Vec<Vec3> = corners.flat_map(|[a, b, c]| [a, a.midpoint(b), b.lerp(c, 0.3)]).collect();
        for origin in [centre, centre + Vec3::new(0.3, 1.1, -2.0)] {
            let rays = targets.iter().map(|&target| Ray3d::new(origin, Dir3::new(target - origin).unwrap())).collect();
            assert!(
                cast(&mut game, rays)
                    .iter()
                    .zip(&targets)
                    .all(|(hit, &target)| hit.is_some_and(|hit| hit.point.distance(target) < 1e-3))
            );
        }
    }
}

#[test]
fn line_of_sight_reach_and_filters() {
    let mut game = Game::new();
    let [_, wall, _] = game.walled_off();
    game.run_system(move |level: LevelQuery| {
        let (front, back) = (Vec3::Z * 5.0, Vec3::Z * -5.0);
        assert!(!level.line_of_sight(front, back) && level.line_of_sight(front, front));
        // The cube between these two is not in the level, and a point on the wall sees the room.
        assert!(
            level.line_of_sight(-Vec3::Z, back)
                && level.line_of_sight(Vec3::Z * 0.1, front)
                && level.line_of_sight(front, Vec3::Z * 0.1)
        );
        let ray = Ray3d::new(front, Dir3::NEG_Z);
        assert!(
            level.cast_ray(ray, 4.8).is_none() && level.cast_ray(ray, 5.0).is_some_and(|hit| hit.normal == Vec3::Z)
        );
        assert!(level.cast_ray_filtered(ray, 100.0, |entity| entity != wall).is_none());
        assert!(level.cast_ray(Ray3d::new(Vec3::NAN, Dir3::X), f32::NAN).is_none());
    });
}

#[test]
fn a_game_can_ask_what_a_camera_sees_and_read_the_figures() {
    let mut game = Game::new();
    let [camera, wall, cube] = game.walled_off();
    game.run_system(move |sight: CameraSight| {
        assert!(sight.sees_entity(camera, wall) && !sight.sees_entity(camera, cube) && !sight.sees_entity(wall, wall));
        let sees = |z: f32| sight.sees_box(camera, Aabb3d::new(Vec3::Z * z, Vec3::ONE));
        assert_eq!([sees(20.0), sees(8.0), sees(0.0), sees(-2.0)], [false, true, true, false]);
    });
    let latest = |path| game.world().resource::<DiagnosticsStore>().get(&path).unwrap().value();
    assert_eq!(
        [latest(SightlineStats::VISIBLE), latest(SightlineStats::OCCLUDED), latest(SightlineStats::OCCLUDER_POLYGONS)],
        [Some(1.0); 3]
    );
}
