//! Random rooms, lights and cameras, against a ray caster that reads shadows where Bevy's shaders do.
//!
//! The biases and filter sizes here mirror `shadows.wgsl` and `shadow_sampling.wgsl` in `bevy_pbr`. They are written
//! apart from the crate's own copies, so that they check those.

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
    Game, WINDOW_SIZE,
    brute_force::{self, Ray, Triangle},
    looking, orthographic, perspective, pick, random_point, random_point_in,
};

/// How far the filter of a cascade or a spot light reaches, in texels.
const FILTER_TEXELS: f64 = 2.5;

/// The near plane of a local light's shadow map.
const SHADOW_NEAR_PLANE: f64 = 0.1;

/// A point that the camera sees.
#[derive(Clone, Copy)]
struct Receiver {
    point: DVec3,
    normal: DVec3,
}

/// One read of a shadow map, by a [`Receiver`].
struct Lookup {
    /// From the point that is looked up, after the biases and the filter's offset, towards the light.
    to_light: Ray,
    /// How far along that ray a caster can be.
    reach: f64,
    /// The index of the map among the light's `Game::caster_lists`.
    map: usize,
}

/// A number from -1 to 1. It is mostly one of the extremes, which are what a margin must cover.
fn random_signed(random: &mut Rng) -> f64 {
    if random.u8(..4) == 0 { random.f64() * 2.0 - 1.0 } else { f64::from(random.u8(..2)) * 2.0 - 1.0 }
}

/// An offset of up to one along each of two axes.
fn filter_offset(random: &mut Rng, u: DVec3, v: DVec3) -> DVec3 {
    u * random_signed(random) + v * random_signed(random)
}

/// A lookup in the receiver's cascade, and one in the next where the two are blended.
fn cascade_lookups(game: &Game, light: Entity, camera: Entity, receiver: Receiver, random: &mut Rng) -> Vec<Lookup> {
    let config = game.get::<CascadeShadowConfig>(light);
    let eye = game.get::<GlobalTransform>(camera);
    let depth = (receiver.point.as_vec3() - eye.translation()).dot(*eye.forward());
    let Some(first) = config.bounds.iter().position(|&bound| depth < bound) else { return Vec::new() };
    let is_blending = depth >= config.bounds[first] * (1.0 - config.overlap_proportion);
    let cascades = &game.get::<Cascades>(light).cascades[&camera];

    let settings = game.get::<DirectionalLight>(light);
    let transform = game.get::<GlobalTransform>(light);
    let direction = transform.back().as_dvec3();
    let mut lookups = Vec::new();
    for (map, cascade) in cascades.iter().enumerate().skip(first).take(1 + usize::from(is_blending)) {
        let texel = f64::from(cascade.texel_size);
        let biased = receiver.point
            + receiver.normal * (f64::from(settings.shadow_normal_bias) * SQRT_2 * texel)
            + direction * f64::from(settings.shadow_depth_bias);
        let offset = filter_offset(random, transform.right().as_dvec3(), transform.up().as_dvec3());
        let origin = biased + offset * FILTER_TEXELS * texel;

        let clip = cascade.clip_from_world.project_point3(origin.as_vec3());
        if clip.abs().max_element() < 1.0 && clip.z > 0.0 {
            lookups.push(Lookup { to_light: Ray { origin, direction }, reach: 1e6, map });
        }
    }
    lookups
}

/// A lookup in a point light's cube map, if the receiver is in its range.
fn point_light_lookup(game: &Game, light: Entity, receiver: Receiver, random: &mut Rng) -> Option<Lookup> {
    let settings = game.get::<PointLight>(light);
    let position = game.get::<GlobalTransform>(light).translation().as_dvec3();
    let from_light = receiver.point - position;

    // A texel grows with the depth along the face's axis, so this is its size at a depth of one.
    let texel = 2.0 / game.world().resource::<PointLightShadowMap>().size as f64;
    let depth = from_light.abs().max_element();
    let biased = receiver.point + receiver.normal * (f64::from(settings.shadow_normal_bias) * SQRT_2 * texel * depth)
        - from_light.normalize() * f64::from(settings.shadow_depth_bias);
    // The filter reaches a fixed angle, and each of its samples reads the texels around it.
    let (u, v) = from_light.normalize().any_orthonormal_pair();
    let origin = biased + filter_offset(random, u, v) * depth * (0.0026 + 0.9 * texel);

    // Bevy's faces look along +X, -X, +Y, -Y, -Z and +Z.
    let direction = position - origin;
    let axis = direction.abs().max_position();
    let map = axis * 2 + usize::from((direction[axis] > 0.0) != (axis == 2));
    let reach = 1.0 - SHADOW_NEAR_PLANE / direction[axis].abs();
    let is_in_range = from_light.length() < settings.range.into();
    is_in_range.then_some(Lookup { to_light: Ray { origin, direction }, reach, map })
}

/// A lookup in a spot light's map, if the receiver is in its range and well inside its cone.
fn spot_light_lookup(game: &Game, light: Entity, receiver: Receiver, random: &mut Rng) -> Option<Lookup> {
    let settings = game.get::<SpotLight>(light);
    let transform = game.get::<GlobalTransform>(light);
    let position = transform.translation().as_dvec3();
    let back = transform.back().as_dvec3();
    let outer_angle = f64::from(settings.outer_angle);
    let from_light = receiver.point - position;
    let is_in_cone = from_light.angle_between(-back) < outer_angle * 0.9;
    if !is_in_cone {
        return None;
    }

    let map_size = game.world().resource::<DirectionalLightShadowMap>().size as f64;
    let texel = 2.0 * outer_angle.tan() / map_size * from_light.dot(-back);
    let biased = receiver.point + receiver.normal * (f64::from(settings.shadow_normal_bias) * SQRT_2 * texel)
        - from_light.normalize() * f64::from(settings.shadow_depth_bias);
    let (u, v) = from_light.normalize().any_orthonormal_pair();
    let origin = biased + filter_offset(random, u, v) * FILTER_TEXELS * texel;

    let direction = position - origin;
    let reach = 1.0 - SHADOW_NEAR_PLANE / direction.dot(back);
    let is_in_range = from_light.length() < settings.range.into();
    let is_in_map = direction.angle_between(back) < outer_angle;
    (is_in_range && is_in_map).then_some(Lookup { to_light: Ray { origin, direction }, reach, map: 0 })
}

/// Random lookups that Bevy's shaders could make for this receiver and light.
fn random_lookups(game: &Game, light: Entity, camera: Entity, receiver: Receiver, random: &mut Rng) -> Vec<Lookup> {
    let entity = game.world().entity(light);
    if entity.contains::<DirectionalLight>() {
        cascade_lookups(game, light, camera, receiver, random)
    } else if entity.contains::<PointLight>() {
        Vec::from_iter(point_light_lookup(game, light, receiver, random))
    } else {
        Vec::from_iter(spot_light_lookup(game, light, receiver, random))
    }
}

/// Whether the triangle's cull mode lets it be drawn from this direction.
fn is_drawn(triangle: &Triangle, to_viewer: DVec3) -> bool {
    let facing = if triangle.normal().dot(to_viewer) > 0.0 { Face::Front } else { Face::Back };
    triangle.material.cull_mode != Some(facing)
}

/// Builds rooms with props. Some walls are gone, shortened, of glass, drawn from inside, or cast no shadow.
fn build_rooms(game: &mut Game, random: &mut Rng) {
    let rooms = game.closed_rooms(3, pick(random, &[0.05, 0.2, 0.4]));
    let parts = game.get::<Children>(game.level).to_vec();
    // The first part is the floor, which stays as it is.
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
        let center = pick(random, &rooms) + random_point(random, 4.0) * vec3(1.0, 0.5, 1.0) + Vec3::Y * 2.0;
        game.block(center, random_point(random, 0.6).abs() + 0.05);
    }
}

/// One seed's rooms, with lights and a camera that move.
struct Scene {
    game: Game,
    random: Rng,
    camera: Entity,
    lights: Vec<Entity>,
    triangles: Vec<Triangle>,
}

impl Scene {
    fn new(seed: u64) -> Self {
        let mut game = Game::new();
        let mut random = Rng::with_seed(seed);
        build_rooms(&mut game, &mut random);

        // The coarser a map is, the farther its biases and filter reach.
        let size = [64, 256, 1024][seed as usize % 3];
        game.insert_resource(DirectionalLightShadowMap { size: size * 2 });
        game.insert_resource(PointLightShadowMap { size });

        let directional_light = game.directional_light(Vec3::ONE);
        let cascades = CascadeShadowConfigBuilder { first_cascade_far_bound: 3.0, maximum_distance: 30.0, ..default() };
        game.insert(directional_light, cascades.build());
        let mut lights = vec![directional_light];
        for _ in 0..3 {
            lights.push(game.point_light(Vec3::ZERO, 5.0 + random.f32() * 15.0));
            lights.push(game.spot_light(Vec3::ONE, Vec3::ZERO, 20.0));
        }

        let camera = game.camera(Vec3::ONE, Vec3::ZERO);
        game.settle();
        let triangles = brute_force::triangles(&mut game);
        Self { game, random, camera, lights, triangles }
    }

    /// Puts the lights and the camera in new places, and runs a frame.
    fn rearrange(&mut self, is_orthographic: bool) {
        let Self { game, random, camera, lights, .. } = self;
        for &entity in lights.iter().chain([&*camera]) {
            let position = random_point_in(random, vec3(8.0, 1.5, 8.0), vec3(11.5, 1.2, 11.5));
            let target = position + random_point(random, 1.0) - Vec3::Y * 0.3;
            game.insert(entity, looking(position, target));
        }
        let projection = if is_orthographic { orthographic(0.01) } else { perspective(0.4 + random.f32() * 1.2) };
        game.insert(*camera, projection);
        game.update();
    }

    /// The surfaces that show at a random point of the viewport: any glass, and the opaque surface behind it.
    fn random_receivers(&mut self) -> Vec<Receiver> {
        // Half of the points are near the viewport's rim, where shadows come in from outside.
        let random = &mut self.random;
        let on_rim = DVec2::new(random_signed(random), random.f64() * 2.0 - 1.0);
        let anywhere = random_point(random, 1.0).xy().as_dvec2();
        let ndc = pick(random, &[on_rim, on_rim.yx(), anywhere, anywhere]);
        let pixel = (ndc * 0.998 + 1.0) * (WINDOW_SIZE.as_dvec2() / 2.0);
        let ray = Ray::through_pixel(&self.game, self.camera, pixel);

        let mut receivers = Vec::new();
        for hit in ray.hits(&self.triangles) {
            if !is_drawn(hit.triangle, -ray.direction) {
                continue;
            }
            receivers.push(Receiver { point: ray.point_at(hit.distance), normal: hit.triangle.normal() });
            if hit.triangle.material.alpha_mode == AlphaMode::Opaque {
                break;
            }
        }
        receivers
    }

    /// The entities that would shadow this lookup if nothing were culled.
    fn blockers(&self, lookup: &Lookup) -> Vec<Entity> {
        let blocks = |triangle: &&Triangle| {
            is_drawn(triangle, lookup.to_light.direction)
                && triangle.hit(lookup.to_light).is_some_and(|distance| distance < lookup.reach)
                && self.game.world().get::<NotShadowCaster>(triangle.entity).is_none()
        };
        self.triangles.iter().filter(blocks).map(|triangle| triangle.entity).collect()
    }

    /// Checks that each light lights or shadows the receiver as it would if nothing were culled. Returns how many
    /// lookups of lights that were kept are in shadow.
    fn check_lighting(&mut self, receiver: Receiver, context: &str) -> usize {
        let mut shadowed_lookups = 0;
        for &light in &self.lights {
            for lookup in random_lookups(&self.game, light, self.camera, receiver, &mut self.random) {
                let blockers = self.blockers(&lookup);
                if !self.game.sees(self.camera, light) {
                    assert!(!blockers.is_empty(), "a light is lost with {context}");
                } else if !blockers.is_empty() {
                    // Any one blocker is enough to make the shadow.
                    let casters = self.game.caster_lists(light, self.camera)[lookup.map];
                    assert!(
                        blockers.iter().any(|blocker| casters.contains(blocker)),
                        "a shadow is lost with {context}"
                    );
                    shadowed_lookups += 1;
                }
            }
        }
        shadowed_lookups
    }
}

/// A lookup is not at the point that is shaded, so a margin that is too small would lose a shadow's edge or a leak of
/// light. The counts at the end show that each kind of culling took place.
#[test]
fn every_visible_point_keeps_its_shadow_and_its_light() {
    let mut shadowed_lookups = 0;
    let mut casters_out_of_sight = 0;
    let mut casters_occluded = 0;
    let mut lights_culled = 0;
    for seed in 0..8 {
        let mut scene = Scene::new(seed);
        for frame in 0..12 {
            scene.rearrange(frame % 6 == 0);
            let stats = scene.game.shadow_stats();
            casters_out_of_sight += stats.out_of_sight;
            casters_occluded += stats.behind_walls;
            lights_culled += stats.lamps_culled;

            let context = format!("seed {seed}, in frame {frame}");
            for _ in 0..250 {
                for receiver in scene.random_receivers() {
                    shadowed_lookups += scene.check_lighting(receiver, &context);
                }
            }
        }
    }
    assert!(shadowed_lookups > 10_000, "{shadowed_lookups}");
    assert!(casters_out_of_sight > 5000, "{casters_out_of_sight}");
    assert!(casters_occluded > 500, "{casters_occluded}");
    assert!(lights_culled > 60, "{lights_culled}");
}
