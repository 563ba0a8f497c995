//! The software renderer's shadow maps against rays, and what they keep against a game that has kept nothing.

use bevy::{
    camera::visibility::RenderLayers,
    light::{DirectionalLightShadowMap, NotShadowCaster},
    prelude::*,
};
use bevy_sightline::SoftwareCamera;
use fastrand::Rng;

use super::lighting::{assert_shadows_near_rays, yard};
use crate::support::{Game, atlas, looking, random_point};

#[test]
fn maps_of_all_three_lights_are_within_their_filter_of_rays() {
    let (mut game, camera, _) = yard(10.0);
    game.insert(camera, SoftwareCamera::default());
    // The spot light's map spans 150 degrees.
    game.insert_resource(DirectionalLightShadowMap { size: 4096 });
    let place = Vec3::new(-4.0, 9.0, -2.0);
    for kind in 0..3 {
        let light = game.spawn(looking(place, if kind == 2 { place.with_y(0.0) + 0.01 } else { Vec3::ZERO }));
        let (shadow_maps_enabled, range, intensity) = (true, 200.0, 1e8);
        match kind {
            0 => game.insert(light, DirectionalLight { shadow_maps_enabled, ..default() }),
            1 => game.insert(light, PointLight { shadow_maps_enabled, range, intensity, ..default() }),
            _ => game.insert(
                light,
                SpotLight { shadow_maps_enabled, range, intensity, inner_angle: 1.25, outer_angle: 1.3, ..default() },
            ),
        }
        assert!(assert_shadows_near_rays(&mut game, camera, place.extend(f32::from(kind > 0)), 3.0) > 300);
        game.despawn(light);
    }
}

struct Set {
    game: Game,
    camera: Entity,
    things: Vec<Entity>,
    lights: [Entity; 2],
    random: Rng,
}

impl Set {
    fn new(seed: u64) -> Self {
        let (mut game, camera, things) = yard(10.0);
        game.insert(camera, SoftwareCamera::default());
        let lights = [game.directional_light([0.62, 0.72, 0.31]), game.point_light([1.0, 4.0, 0.0], 20.0)];
        Self { game, camera, things, lights, random: Rng::with_seed(seed) }
    }

    fn edit(&mut self, kind: usize) {
        let Self { game, random, .. } = self;
        let (thing, point) = (self.things[random.usize(1..self.things.len())], random_point(random, 3.0));
        let holed = |stripe: u32| atlas(false, move |texel| (texel.x / stripe).is_multiple_of(2));
        match kind {
            0 => game.edit::<Transform>(thing).translation = point.with_y(1.5),
            1 => game.insert(thing, Visibility::Hidden),
            2 => game.insert(thing, NotShadowCaster),
            3 => game.insert(thing, RenderLayers::layer(3)),
            4 => game.despawn(self.things.swap_remove(1)),
            5 => self.things.push(game.cube(point.with_y(2.0))),
            6 => {
                let mesh = game.add(Sphere::new(0.7));
                game.insert(thing, Mesh3d(mesh));
                game.update();
                let mesh = game.get::<Mesh3d>(thing).0.clone();
                game.replace(&mesh, Cuboid::new(2.0, 0.1, 0.1));
            }
            7 => {
                let image = game.add(holed(16));
                let alpha_mode = AlphaMode::Mask(0.5);
                game.paint(
                    thing,
                    StandardMaterial { base_color_texture: Some(image.clone()), alpha_mode, ..default() },
                );
                game.update();
                game.replace(&image, holed(4));
            }
            8 => game.insert(self.lights[random.usize(..2)], looking(point.with_y(5.0), Vec3::ZERO)),
            _ => game.insert(self.camera, looking(vec3(point.x * 3.0, 6.0, 8.0), point)),
        }
    }
}

#[test]
fn kept_pages_show_what_fresh_ones_would_after_any_edit() {
    for seed in 0..2 {
        let (mut kept, mut random) = (Set::new(seed), Rng::with_seed(seed));
        let mut kinds: Vec<usize> = (0..12).collect();
        random.shuffle(&mut kinds);
        kept.game.update();
        for done in 1..=kinds.len() {
            kept.edit(kinds[done - 1]);
            // With no camera at work, its edits draw no page.
            let mut fresh = Set::new(seed);
            fresh.game.edit::<Camera>(fresh.camera).is_active = false;
            kinds[..done].iter().for_each(|&kind| fresh.edit(kind));
            fresh.game.edit::<Camera>(fresh.camera).is_active = true;
            assert!(kept.game.picture() == fresh.game.picture(), "seed {seed}, after {:?}", &kinds[..done]);
        }
    }
}
