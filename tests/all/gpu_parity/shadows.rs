//! Shadows and lamps, filmed beside stock Bevy.

use bevy::{
    light::{FogVolume, ShadowFilteringMethod, VolumetricFog, VolumetricLight, cluster::GlobalClusterSettings},
    prelude::*,
};
use bevy_sightline::prelude::*;
use fastrand::Rng;

use crate::support::{
    film::{Film, Take},
    game::random_point,
};

/// Four rooms in an open yard, half of them roofed, with props. A door leads from the first to the
/// second, and there is a gap at the corner of the third. The things are the door and the lights.
fn house(take: &mut Take) {
    let mut random = Rng::with_seed(1);
    take.wall([4.0, -0.2, 4.0], [60.0, 0.4, 60.0]);
    take.wall([8.0, 3.2, 4.0], [8.4, 0.4, 16.4]);
    for (x, z) in [(-4.0, 4.0), (12.0, 4.0)] {
        take.wall([x, 1.5, z], [0.4, 3.0, 16.4]);
        take.wall([z, 1.5, x], [16.4, 3.0, 0.4]);
    }
    take.wall([4.0, 1.5, -2.5], [0.4, 3.0, 3.0]);
    take.wall([4.0, 1.5, 6.5], [0.4, 3.0, 11.0]);
    take.wall([-1.0, 1.5, 4.0], [6.0, 3.0, 0.4]);
    take.wall([8.0, 1.5, 4.0], [8.0, 3.0, 0.4]);
    for _ in 0..150 {
        let at = random_point(&mut random, 10.0) * vec3(1.0, 0.06, 1.0) + vec3(4.0, 0.7, 4.0);
        take.block(at, random_point(&mut random, 0.4).abs() + 0.1);
    }
    let door = take.block([4.0, 1.5, 0.0], [0.4, 3.0, 2.2]);
    take.insert(door, Occluder);
    take.things = vec![
        door,
        take.lamp([9.0, 2.4, 0.5], 12.0),
        take.spot([11.0, 2.5, -2.0], [4.0, 0.0, 1.0], 14.0),
        take.lamp([8.0, 2.4, 8.0], 12.0),
        take.lamp([-1.0, 2.4, 8.0], 9.0),
        take.sun([0.62, 0.72, 0.31]),
    ];
    take.look([-2.0, 1.6, 0.0], [4.0, 1.2, 0.0]);
}

/// The door opens, the camera walks through it, comes back, and goes round the corner.
fn walk(film: &mut Film) {
    let path = [[-2.0, 0.0], [1.0, 0.0], [7.0, 0.3], [8.0, -2.0], [2.0, 0.0], [3.0, 2.5], [2.8, 6.0], [-2.0, 9.0]]
        .map(|[x, z]| vec3(x, 1.6, z));
    let (mut draws, mut lamps_culled) = ([0; 2], 0);
    for frame in 0..24u8 {
        let (leg, share) = (usize::from(frame / 4), f32::from(frame % 4) / 4.0);
        film.change(|take| {
            let door = take.things[0];
            take.edit::<Transform>(door).translation.y = 1.5 - f32::from(frame.saturating_sub(1)).min(3.0);
            take.look(path[leg].lerp(path[leg + 1], share), path[leg + 1].lerp(path[leg + 2], share) - Vec3::Y * 0.5);
        });
        film.frame();
        for (draws, take) in draws.iter_mut().zip([&film.stock, &film.ours]) {
            let lights = take.things[1..].iter().filter(|&&light| take.sees(take.camera, light));
            *draws += lights.map(|&light| take.caster_lists(light, take.camera).concat().len()).sum::<usize>();
        }
        lamps_culled += film.ours.world().resource::<SightlineStats>().shadows.lamps_culled;
    }
    assert!(draws[1] * 3 < draws[0] * 2 && lamps_culled > 0, "{draws:?} draws, {lamps_culled} lamps culled");
}

#[test]
fn a_walk_past_corners_and_through_a_door_is_stock_bevys_with_each_filter_and_with_fog() {
    let Some(mut film) = Film::new(|_| {}) else { return };
    film.change(house);
    film.settle();
    for filter in [ShadowFilteringMethod::Hardware2x2, ShadowFilteringMethod::Temporal, ShadowFilteringMethod::Gaussian]
    {
        film.change(|take| take.game.insert(take.camera, filter));
        walk(&mut film);
    }
    let clear = film.settle();
    film.change(|take| {
        take.game.insert(take.camera, VolumetricFog { step_count: 16, jitter: 0.05, ..default() });
        take.spawn((FogVolume::default(), Transform::from_scale(Vec3::splat(40.0))));
        for light in take.things.clone().split_off(1) {
            take.insert(light, VolumetricLight);
        }
    });
    assert!(film.settle() != clear);
    walk(&mut film);
}

#[test]
fn soft_shadows_are_stock_bevys() {
    let Some(mut film) = Film::new(|_| {}) else { return };
    film.change(house);
    let sharp = film.settle();
    film.change(|take| {
        let (lamp, sun) = (take.things[1], take.things[5]);
        take.edit::<DirectionalLight>(sun).soft_shadow_size = Some(10.0);
        let mut lamp = take.edit::<PointLight>(lamp);
        (lamp.soft_shadows_enabled, lamp.radius) = (true, 0.3);
    });
    assert!(film.settle() != sharp);
    for turn in (0..8u8).map(f32::from) {
        film.change(|take| take.look([turn, 1.6, 0.0], [turn + turn.cos(), 1.3, turn.sin()]));
        film.frame();
    }
}

#[test]
fn a_lamp_lights_in_the_frame_in_which_its_door_opens() {
    for clusters_on_the_gpu in [true, false] {
        let Some(mut film) = Film::new(|_| {}) else { return };
        film.change(|take| {
            if !clusters_on_the_gpu {
                take.world_mut().resource_mut::<GlobalClusterSettings>().gpu_clustering = None;
            }
            take.wall([0.0, 0.0, -24.0], [60.0, 60.0, 0.4]);
            let door = take.block(Vec3::ZERO, [30.0, 30.0, 0.4]);
            take.insert(door, Occluder);
            take.things = vec![
                door,
                take.spawn((PointLight { range: 8.0, ..default() }, Transform::from_xyz(-6.0, 0.0, -21.0))),
                take.spot([6.0, 0.0, -20.0], [6.0, 0.0, -24.0], 8.0),
            ];
        });
        film.settle();
        assert!(!film.ours.keeps(1) && !film.ours.keeps(2));
        film.change(|take| take.game.edit::<Transform>(take.things[0]).translation.y = 40.0);
        let first = film.frame();
        assert!(first == film.settle());
        assert!(first.get_pixel(71, 54)[0] > 200 && first.get_pixel(120, 54)[0] > 200, "they light the wall");
    }
}

/// Some samples are on the wall in pixels whose centres are past its vanishing line. Those are shaded where the wall's
/// plane runs on behind the camera, and so read the shadows there.
#[test]
fn an_edge_on_wall_keeps_the_shadows_behind_the_camera() {
    let Some(mut film) = Film::new(|_| {}) else { return };
    film.change(|take| {
        take.wall([1.0006, 0.0, -3.25], [2.0, 4.0, 5.5]);
        take.wall([0.0, 0.0, -7.0], [40.0, 40.0, 0.5]);
        take.sun([-1.0, 1.0, 0.0]);
        take.block([-6.0, 6.0, 1.9], [4.0, 4.0, 2.2]);
        take.look(Vec3::ZERO, Vec3::NEG_Z);
    });
    film.settle();
    // A pixel is 1/130 of a radian, and the vanishing line goes across one.
    for step in 0..24u8 {
        film.change(|take| take.look(Vec3::ZERO, [-f32::from(step) / 24.0 / 130.0, 0.0, -1.0]));
        film.frame();
    }
}
