//! Long runs that must end with the memory that they had early on.

use bevy::prelude::*;
use bevy_sightline::prelude::*;

use crate::support::{Game, is_alone, live_bytes::live_bytes, looking, random_point};

/// `round` must leave the world as it found it. A leak of 50 bytes a frame fails over 10,000 frames.
fn assert_flat(game: &mut Game, rounds: usize, mut round: impl FnMut(&mut Game)) {
    let [early, late] = [rounds / 4, rounds - rounds / 4].map(|rounds| {
        (0..rounds).for_each(|_| round(game));
        game.settle();
        live_bytes()
    });
    assert!(late < early + 350_000, "grew from {early} to {late} bytes");
}

#[test]
fn scene_22_chunks_stream_in_and_out_and_memory_comes_back() {
    if !is_alone() {
        return;
    }
    let mut game = Game::new();
    let [camera, _, hidden] = game.walled_off();
    let (cube, level) = (game.cube([0.0, 0.0, 2.0]), game.level);
    let (start, mut count) = (game.status(), 0);
    assert_flat(&mut game, 1000, |game| {
        count += 1;
        // In turn a part of the level and a level of its own, and kept for more or fewer frames.
        let chunk = if count % 2 == 0 {
            game.spawn(StaticLevel)
        } else {
            game.spawn((Transform::IDENTITY, Visibility::Inherited, ChildOf(level)))
        };
        for x in [-2.0, 0.0, 2.0] {
            let wall = game.shape(Cuboid::new(2.0, 4.0, 0.2), Transform::from_xyz(x, 0.0, 4.0));
            game.insert(wall, ChildOf(chunk));
        }
        (0..count % 3 + 1).for_each(|_| game.expect(camera, &[], &[hidden]));
        if count % 5 == 0 {
            game.settle();
            game.expect(camera, &[], &[cube]);
        }
        game.despawn(chunk);
        game.expect(camera, &[cube], &[hidden]);
    });
    assert_eq!((game.status().polygons, game.status().meshes), (start.polygons, 1));
}

#[test]
fn a_server_with_minimal_plugins_does_not_grow() {
    if !is_alone() {
        return;
    }
    let mut app = App::new();
    app.add_plugins((MinimalPlugins, SightlinePlugin::default()));
    let level = app.world_mut().spawn(StaticLevel).id();
    let [early, late] = [100, 1000].map(|frames| {
        for _ in 0..frames {
            let spawned: Vec<_> =
                (0..100).map(|_| app.world_mut().spawn((Transform::IDENTITY, ChildOf(level))).id()).collect();
            app.update();
            spawned.into_iter().for_each(|entity| _ = app.world_mut().despawn(entity));
        }
        live_bytes()
    });
    assert!(late < early + 50_000, "grew from {early} to {late} bytes");
}

fn soak(frames: usize) {
    let (mut game, mut random) = (Game::drawing(64, 48), fastrand::Rng::with_seed(1));
    game.walled_off();
    assert_flat(&mut game, frames / 50, |game| {
        let mut things = vec![game.cube(Vec3::Z)];
        for _ in 0..49 {
            let (at, thing) = (random_point(&mut random, 4.0), things[random.usize(..things.len())]);
            match random.u8(..12) {
                0..3 => things.push(game.shape(Cuboid::from_size(at.abs()), Transform::from_translation(at))),
                3 => things.push(game.spawn((
                    PointLight { shadow_maps_enabled: random.bool(), ..default() },
                    Transform::from_translation(at),
                ))),
                4 => things.push(
                    game.spawn((DirectionalLight { shadow_maps_enabled: true, ..default() }, looking(at, Vec3::ZERO))),
                ),
                5 => things.push(game.spawn((
                    Camera3d::default(),
                    Camera { order: things.len() as isize, ..default() },
                    looking(at, Vec3::ZERO),
                ))),
                6 => _ = game.join_level(thing),
                7 => game.insert(thing, (Occluder, Transform::from_translation(at))),
                8 => _ = game.paint(thing, StandardMaterial { alpha_mode: AlphaMode::Blend, ..default() }),
                9 => game.resize(random.u32(..90), random.u32(..70)),
                10 if things.len() > 1 => game.despawn(things.swap_remove(random.usize(..things.len()))),
                _ => game.insert(thing, Transform::from_translation(at)),
            }
            game.update();
        }
        things.into_iter().for_each(|thing| game.despawn(thing));
        game.resize(64, 48);
        game.update();
    });
}

#[test]
fn scene_29_ten_thousand_frames_of_spawning_and_despawning() {
    if is_alone() {
        soak(10_000);
    }
}

#[test]
#[ignore = "it takes a minute"]
fn a_hundred_thousand_frames_of_spawns_edits_and_resizes() {
    if is_alone() {
        soak(100_000);
    }
}
