//! Random rooms, lights and cameras, against a ray caster that reads shadows where Bevy's shaders do.

use std::f64::consts::SQRT_2;

use bevy::{
    light::{
        CascadeShadowConfig, CascadeShadowConfigBuilder, Cascades, DirectionalLightShadowMap, NotShadowCaster,
        PointLightShadowMap,
    },
    math::{DVec2, DVec3},
    prelude::*,
    render::render_resource::Face,
};
use bevy_sightline::prelude::*;
use fastrand::Rng;

use crate::support::{
    Game,
    brute_force::{self, Triangle},
    looking, random_point,
};

/// The way from the light to one texel that a seen point reads, and the list that is drawn there.
struct Tap {
    point: DVec3,
    to_light: DVec3,
    /// In lengths of `to_light`.
    reach: f64,
    list: usize,
}

fn signed(random: &mut Rng) -> f64 {
    // Mostly the extremes, which are what a margin must cover.
    if random.u8(..4) == 0 { random.f64() * 2.0 - 1.0 } else { f64::from(random.u8(..2)) * 2.0 - 1.0 }
}

fn taps(game: &Game, light: Entity, camera: Entity, point: DVec3, normal: DVec3, random: &mut Rng) -> Vec<Tap> {
    let (entity, transform) = (game.world().entity(light), game.get::<GlobalTransform>(light));
    let (position, back) = (transform.translation().as_dvec3(), transform.back().as_dvec3());
    let mut aside = |u: DVec3, v: DVec3| u * signed(random) + v * signed(random);
    if let Some(directional_light) = entity.get::<DirectionalLight>() {
        let (config, eye) = (game.get::<CascadeShadowConfig>(light), game.get::<GlobalTransform>(camera));
        let depth = (point.as_vec3() - eye.translation()).dot(*eye.forward());
        let Some(first) = config.bounds.iter().position(|&bound| depth < bound) else { return Vec::new() };
        let is_blending = depth >= config.bounds[first] * (1.0 - config.overlap_proportion);
        let cascades = game.get::<Cascades>(light).cascades[&camera].iter().enumerate();
        let tap = |(list, cascade): (usize, &bevy::light::cascade::Cascade)| {
            let texel = f64::from(cascade.texel_size);
            let point = point
                + normal * (f64::from(directional_light.shadow_normal_bias) * SQRT_2 * texel)
                + back * f64::from(directional_light.shadow_depth_bias);
            let point = point + aside(transform.right().as_dvec3(), transform.up().as_dvec3()) * 2.5 * texel;
            let clip = cascade.clip_from_world.project_point3(point.as_vec3());
            (clip.abs().max_element() < 1.0 && clip.z > 0.0).then_some(Tap { point, to_light: back, reach: 1e6, list })
        };
        return cascades.skip(first).take(1 + usize::from(is_blending)).filter_map(tap).collect();
    }

    let offset = point - position;
    let (u, v) = offset.normalize().any_orthonormal_pair();
    let (range, point) = match (entity.get::<PointLight>(), entity.get::<SpotLight>()) {
        (Some(point_light), _) => {
            let (texel, depth) =
                (2.0 / game.world().resource::<PointLightShadowMap>().size as f64, offset.abs().max_element());
            let biased = point + normal * (f64::from(point_light.shadow_normal_bias) * SQRT_2 * texel * depth)
                - offset.normalize() * f64::from(point_light.shadow_depth_bias);
            (point_light.range, biased + aside(u, v) * depth * (0.0026 + 0.9 * texel))
        }
        (_, Some(spot)) if offset.angle_between(-back) < f64::from(spot.outer_angle) * 0.9 => {
            let size = game.world().resource::<DirectionalLightShadowMap>().size as f64;
            let texel = 2.0 * f64::from(spot.outer_angle).tan() / size * offset.dot(-back);
            let biased = point + normal * (f64::from(spot.shadow_normal_bias) * SQRT_2 * texel)
                - offset.normalize() * f64::from(spot.shadow_depth_bias);
            (spot.range, biased + aside(u, v) * 2.5 * texel)
        }
        _ => return Vec::new(),
    };
    let to_light = position - point;
    let axis = to_light.abs().max_position();
    // Bevy's faces look along +X, -X, +Y, -Y, -Z and +Z.
    let list =
        if entity.contains::<SpotLight>() { 0 } else { axis * 2 + usize::from((to_light[axis] > 0.0) != (axis == 2)) };
    let depth = if entity.contains::<SpotLight>() { to_light.dot(back) } else { to_light[axis].abs() };
    let is_in_map = !entity.contains::<SpotLight>()
        || to_light.angle_between(back) < f64::from(game.get::<SpotLight>(light).outer_angle);
    Vec::from_iter((offset.length() < range.into() && is_in_map).then_some(Tap {
        point,
        to_light,
        reach: 1.0 - 0.1 / depth,
        list,
    }))
}

fn normal_of(triangle: &Triangle) -> DVec3 {
    let [a, b, c] = triangle.corners;
    (b - a).cross(c - a).normalize()
}

fn is_drawn(triangle: &Triangle, to_viewer: DVec3) -> bool {
    triangle.material.cull_mode != Some(if normal_of(triangle).dot(to_viewer) > 0.0 { Face::Front } else { Face::Back })
}

/// Rooms with some walls gone, shortened, of glass, one-sided or casting no shadow, and props.
fn build(game: &mut Game, random: &mut Rng) {
    let rooms = game.closed_rooms(3, [0.05, 0.2, 0.4][random.usize(..3)]);
    let parts = game.get::<Children>(game.level).to_vec();
    for &part in &parts[1..] {
        match random.u8(..14) {
            0 | 1 => game.despawn(part),
            2 | 3 => game.edit::<Transform>(part).scale *= 1.0 - random.f32().powi(2) * 0.5,
            4 => _ = game.paint(part, Color::WHITE.with_alpha(0.5).into()),
            5 => _ = game.paint(part, StandardMaterial { cull_mode: Some(Face::Front), ..default() }),
            6 => game.insert(part, NotShadowCaster),
            7 => game.insert(part, Occluder),
            _ => {}
        }
    }
    for _ in 0..120 {
        let at = rooms[random.usize(..rooms.len())] + random_point(random, 4.0) * vec3(1.0, 0.5, 1.0) + Vec3::Y * 2.0;
        game.block(at, random_point(random, 0.6).abs() + 0.05);
    }
}

#[test]
fn every_seen_point_keeps_its_shadow_and_its_light() {
    let (mut shaded, mut dropped, mut behind_walls, mut lamps_culled) = (0, 0, 0, 0);
    for seed in 0..8 {
        let (mut game, mut random) = (Game::new(), Rng::with_seed(seed));
        build(&mut game, &mut random);
        // Coarse maps have lookups that stray far.
        let size = [64, 256, 1024][seed as usize % 3];
        game.insert_resource(DirectionalLightShadowMap { size: size * 2 })
            .insert_resource(PointLightShadowMap { size });
        let mut lights = vec![game.directional_light(Vec3::ONE)];
        game.insert(
            lights[0],
            CascadeShadowConfigBuilder { first_cascade_far_bound: 3.0, maximum_distance: 30.0, ..default() }.build(),
        );
        for _ in 0..3 {
            lights.extend([
                game.point_light(Vec3::ZERO, 5.0 + random.f32() * 15.0),
                game.spot_light(Vec3::ONE, Vec3::ZERO, 20.0),
            ]);
        }
        let camera = game.camera(Vec3::ONE, Vec3::ZERO);
        game.settle();
        let triangles = brute_force::triangles(&mut game);

        for frame in 0..12 {
            let mut place = || {
                let at = random_point(&mut random, 1.0) * vec3(11.5, 1.2, 11.5) + vec3(8.0, 1.5, 8.0);
                looking(at, at + random_point(&mut random, 1.0) - Vec3::Y * 0.3)
            };
            lights.iter().chain([&camera]).for_each(|&entity| game.insert(entity, place()));
            let projection = match frame % 6 {
                0 => OrthographicProjection { scale: 0.01, ..OrthographicProjection::default_3d() }.into(),
                _ => Projection::from(PerspectiveProjection { fov: 0.4 + random.f32() * 1.2, ..default() }),
            };
            game.insert(camera, projection);
            game.update();
            let counts = game.world().resource::<SightlineStats>().shadows;
            (dropped, behind_walls) = (dropped + counts.out_of_sight, behind_walls + counts.behind_walls);
            lamps_culled += counts.lamps_culled;

            for _ in 0..250 {
                // Half of them on the viewport's rim, where shadows come in from outside.
                let rim = DVec2::new(signed(&mut random), random.f64() * 2.0 - 1.0);
                let ndc = [rim, rim.yx(), random_point(&mut random, 1.0).xy().into()][random.usize(..4).min(2)];
                let (origin, direction) =
                    brute_force::ray(&game, camera, (ndc * 0.998 + 1.0) * DVec2::new(320.0, 180.0));
                for (surface, distance) in brute_force::hits(&triangles, origin, direction) {
                    if !is_drawn(surface, -direction) {
                        continue;
                    }
                    for &light in &lights {
                        for tap in
                            taps(&game, light, camera, origin + direction * distance, normal_of(surface), &mut random)
                        {
                            let blocks = |triangle: &&Triangle| {
                                is_drawn(triangle, tap.to_light)
                                    && triangle
                                        .hit(tap.point, tap.to_light)
                                        .is_some_and(|distance| distance < tap.reach)
                                    && game.world().get::<NotShadowCaster>(triangle.entity).is_none()
                            };
                            let blockers: Vec<_> =
                                triangles.iter().filter(blocks).map(|triangle| triangle.entity).collect();
                            if !game.sees(camera, light) {
                                assert!(!blockers.is_empty(), "a light is lost with seed {seed}, in frame {frame}");
                            } else if !blockers.is_empty() {
                                let list = game.caster_lists(light, camera)[tap.list];
                                assert!(
                                    blockers.iter().any(|blocker| list.contains(blocker)),
                                    "a shadow is lost with seed {seed}, in frame {frame}"
                                );
                                shaded += 1;
                            }
                        }
                    }
                    if surface.material.alpha_mode == AlphaMode::Opaque {
                        break;
                    }
                }
            }
        }
    }
    let counts = [shaded, dropped, behind_walls, lamps_culled];
    assert!(shaded > 10_000 && dropped > 5000 && behind_walls > 500 && lamps_culled > 60, "{counts:?}");
}
