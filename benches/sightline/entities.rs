//! Scenes with many entities, timed beside stock Bevy. The camera has Bevy's default MSAA.

use bevy::prelude::*;

use crate::harness::{Bench, Times, compare, time_frames};

/// Times a scene without and with the plugin, while the camera turns by `turn` radians a frame.
fn side_by_side(turn: f32, fill: impl Fn(&mut Bench)) -> [Times; 2] {
    time_frames(Bench::pair(fill).each_mut(), 40, turn)
}

fn add_ground(bench: &mut Bench) {
    bench.level_block(Vec3::NEG_Y * 0.5, vec3(400.0, 1.0, 400.0));
}

/// A million entities among 2,500 buildings, of which 1% move.
pub fn city() {
    let [stock, ours] = side_by_side(0.2, |bench| {
        bench.build_streets(50);
        bench.scatter(1_000_000, 1000.0, 100);
    });
    compare("the visibility check", stock.check, ours.check);
    compare("App::update", stock.update, ours.update);
}

/// The worst case: 100,000 entities, all in view and all moving, without and with ground to test against.
pub fn open_field() {
    for has_ground in [false, true] {
        let [stock, ours] = side_by_side(0.0, |bench| {
            bench.scatter(100_000, 150.0, 1);
            if has_ground {
                add_ground(bench);
            }
            bench.look_from(vec3(0.0, 200.0, 400.0));
        });
        compare(if has_ground { "App::update, on a level's ground" } else { "App::update" }, stock.update, ours.update);
    }
}

/// Cubes on open ground under a directional light, nearly all in its cascades. The camera is on the ground, or sees
/// them all from above.
pub fn open_ground() {
    for (count, is_overhead) in [(20_000, false), (100_000, false), (20_000, true), (100_000, true)] {
        let [stock, ours] = side_by_side(0.0, |bench| {
            bench.scatter(count, 50.0, usize::MAX);
            add_ground(bench);
            bench.app.world_mut().spawn(crate::common::sun(true));
            bench.look_from(if is_overhead { vec3(0.0, 70.0, 90.0) } else { vec3(0.0, 2.0, 50.0) });
        });
        let suffix = if is_overhead { " from above" } else { "" };
        compare(&format!("App::update, {count}{suffix}"), stock.update, ours.update);
    }
}

/// 50 point and spot lights in view, among 100,000 entities.
pub fn shadow_casters() {
    let [stock, ours] = side_by_side(0.0, |bench| {
        bench.scatter(100_000, 300.0, 100);
        for index in 0..50 {
            let position = bench.random_point(60.0) + vec3(0.0, 5.0, -160.0);
            let transform = Transform::from_translation(position).looking_to(Vec3::NEG_Y, Vec3::X);
            let mut light = bench.app.world_mut().spawn(transform);
            if index % 2 == 0 {
                light.insert(PointLight { shadow_maps_enabled: true, ..default() });
            } else {
                light.insert(SpotLight { shadow_maps_enabled: true, ..default() });
            }
        }
    });
    compare("finding shadow casters", stock.shadows, ours.shadows);
}
