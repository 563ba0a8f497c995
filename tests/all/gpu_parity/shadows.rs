//! Shadows and local lights, compared with stock Bevy.

use bevy::{
    light::{FogVolume, ShadowFilteringMethod, VolumetricFog, VolumetricLight, cluster::GlobalClusterSettings},
    prelude::*,
};
use bevy_sightline::prelude::*;
use fastrand::Rng;

use crate::support::{ParityTest, Run, random_point};

/// Four rooms in an open yard, half of them roofed, with props. A door leads from the first to the
/// second, and there is a gap at the corner of the third. The things are the door and the lights.
fn house(run: &mut Run) {
    let mut random = Rng::with_seed(1);
    run.wall([4.0, -0.2, 4.0], [60.0, 0.4, 60.0]);
    run.wall([8.0, 3.2, 4.0], [8.4, 0.4, 16.4]);
    for (x, z) in [(-4.0, 4.0), (12.0, 4.0)] {
        run.wall([x, 1.5, z], [0.4, 3.0, 16.4]);
        run.wall([z, 1.5, x], [16.4, 3.0, 0.4]);
    }
    run.wall([4.0, 1.5, -2.5], [0.4, 3.0, 3.0]);
    run.wall([4.0, 1.5, 6.5], [0.4, 3.0, 11.0]);
    run.wall([-1.0, 1.5, 4.0], [6.0, 3.0, 0.4]);
    run.wall([8.0, 1.5, 4.0], [8.0, 3.0, 0.4]);
    for _ in 0..150 {
        let at = random_point(&mut random, 10.0) * vec3(1.0, 0.06, 1.0) + vec3(4.0, 0.7, 4.0);
        run.block(at, random_point(&mut random, 0.4).abs() + 0.1);
    }
    let door = run.block([4.0, 1.5, 0.0], [0.4, 3.0, 2.2]);
    run.insert(door, Occluder);
    run.things = vec![
        door,
        run.point_light([9.0, 2.4, 0.5], 12.0),
        run.spot_light([11.0, 2.5, -2.0], [4.0, 0.0, 1.0], 14.0),
        run.point_light([8.0, 2.4, 8.0], 12.0),
        run.point_light([-1.0, 2.4, 8.0], 9.0),
        run.directional_light([0.62, 0.72, 0.31]),
    ];
    run.look([-2.0, 1.6, 0.0], [4.0, 1.2, 0.0]);
}

/// The door opens, the camera walks through it, comes back, and goes round the corner.
fn walk(test: &mut ParityTest) {
    let path = [[-2.0, 0.0], [1.0, 0.0], [7.0, 0.3], [8.0, -2.0], [2.0, 0.0], [3.0, 2.5], [2.8, 6.0], [-2.0, 9.0]]
        .map(|[x, z]| vec3(x, 1.6, z));
    let (mut draws, mut lamps_culled) = ([0; 2], 0);
    for frame in 0..24u8 {
        let (leg, share) = (usize::from(frame / 4), f32::from(frame % 4) / 4.0);
        test.change(|run| {
            let door = run.things[0];
            run.edit::<Transform>(door).translation.y = 1.5 - f32::from(frame.saturating_sub(1)).min(3.0);
            run.look(path[leg].lerp(path[leg + 1], share), path[leg + 1].lerp(path[leg + 2], share) - Vec3::Y * 0.5);
        });
        test.frame();
        for (draws, run) in draws.iter_mut().zip([&test.stock, &test.ours]) {
            let lights = run.things[1..].iter().filter(|&&light| run.sees(run.camera, light));
            *draws += lights.map(|&light| run.caster_lists(light, run.camera).concat().len()).sum::<usize>();
        }
        lamps_culled += test.ours.world().resource::<SightlineStats>().shadows.lamps_culled;
    }
    assert!(draws[1] * 3 < draws[0] * 2 && lamps_culled > 0, "{draws:?} draws, {lamps_culled} local_lights culled");
}

#[test]
fn a_walk_past_corners_and_through_a_door_is_stock_bevys_with_each_filter_and_with_fog() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    test.change(house);
    test.settle();
    for filter in [ShadowFilteringMethod::Hardware2x2, ShadowFilteringMethod::Temporal, ShadowFilteringMethod::Gaussian]
    {
        test.change(|run| run.game.insert(run.camera, filter));
        walk(&mut test);
    }
    let clear = test.settle();
    test.change(|run| {
        run.game.insert(run.camera, VolumetricFog { step_count: 16, jitter: 0.05, ..default() });
        run.spawn((FogVolume::default(), Transform::from_scale(Vec3::splat(40.0))));
        for light in run.things.clone().split_off(1) {
            run.insert(light, VolumetricLight);
        }
    });
    assert!(test.settle() != clear);
    walk(&mut test);
}

#[test]
fn soft_shadows_are_stock_bevys() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    test.change(house);
    let sharp = test.settle();
    test.change(|run| {
        let (point_light, directional_light) = (run.things[1], run.things[5]);
        run.edit::<DirectionalLight>(directional_light).soft_shadow_size = Some(10.0);
        let mut point_light = run.edit::<PointLight>(point_light);
        (point_light.soft_shadows_enabled, point_light.radius) = (true, 0.3);
    });
    assert!(test.settle() != sharp);
    for turn in (0..8u8).map(f32::from) {
        test.change(|run| run.look([turn, 1.6, 0.0], [turn + turn.cos(), 1.3, turn.sin()]));
        test.frame();
    }
}

#[test]
fn a_local_light_lights_in_the_frame_in_which_its_door_opens() {
    for clusters_on_the_gpu in [true, false] {
        let Some(mut test) = ParityTest::new(|_| {}) else { return };
        test.change(|run| {
            if !clusters_on_the_gpu {
                run.world_mut().resource_mut::<GlobalClusterSettings>().gpu_clustering = None;
            }
            run.wall([0.0, 0.0, -24.0], [60.0, 60.0, 0.4]);
            let door = run.block(Vec3::ZERO, [30.0, 30.0, 0.4]);
            run.insert(door, Occluder);
            run.things = vec![
                door,
                run.spawn((PointLight { range: 8.0, ..default() }, Transform::from_xyz(-6.0, 0.0, -21.0))),
                run.spot_light([6.0, 0.0, -20.0], [6.0, 0.0, -24.0], 8.0),
            ];
        });
        test.settle();
        assert!(!test.ours.keeps(1) && !test.ours.keeps(2));
        test.change(|run| run.game.edit::<Transform>(run.things[0]).translation.y = 40.0);
        let first = test.frame();
        assert!(first == test.settle());
        assert!(first.get_pixel(71, 54)[0] > 200 && first.get_pixel(120, 54)[0] > 200, "they light the wall");
    }
}

/// Some samples are on the wall in pixels whose centres are past its vanishing line. Those are shaded where the wall's
/// plane runs on behind the camera, and so read the shadows there.
#[test]
fn an_edge_on_wall_keeps_the_shadows_behind_the_camera() {
    let Some(mut test) = ParityTest::new(|_| {}) else { return };
    test.change(|run| {
        run.wall([1.0006, 0.0, -3.25], [2.0, 4.0, 5.5]);
        run.wall([0.0, 0.0, -7.0], [40.0, 40.0, 0.5]);
        run.directional_light([-1.0, 1.0, 0.0]);
        run.block([-6.0, 6.0, 1.9], [4.0, 4.0, 2.2]);
        run.look(Vec3::ZERO, Vec3::NEG_Z);
    });
    test.settle();
    // A pixel is 1/130 of a radian, and the vanishing line goes across one.
    for step in 0..24u8 {
        test.change(|run| run.look(Vec3::ZERO, [-f32::from(step) / 24.0 / 130.0, 0.0, -1.0]));
        test.frame();
    }
}
