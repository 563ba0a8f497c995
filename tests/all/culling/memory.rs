//! Long runs that must end with the memory that they had early on. Each has a process of its own, in which no other
//! test allocates.

use bevy::prelude::*;
use bevy_sightline::prelude::*;
use fastrand::Rng;

use crate::support::{Game, WalledOff, in_own_process, live_bytes::live_bytes, looking, pick, random_point};

/// Checks that memory does not grow after the first quarter of the rounds. `round` must leave the world as it found it.
///
/// Over 10,000 frames, a leak of 50 bytes a frame fails.
fn assert_no_growth(game: &mut Game, rounds: usize, mut round: impl FnMut(&mut Game)) {
    let mut bytes_after = |rounds: usize| {
        for _ in 0..rounds {
            round(game);
        }
        game.settle();
        live_bytes()
    };
    let early = bytes_after(rounds / 4);
    let late = bytes_after(rounds - rounds / 4);
    assert!(late < early + 350_000, "grew from {early} to {late} bytes");
}

/// Spawns a chunk of three walls at z = 4, as a level of its own or as part of the game's level.
fn spawn_chunk(game: &mut Game, is_own_level: bool) -> Entity {
    let chunk = if is_own_level {
        game.spawn(StaticLevel)
    } else {
        game.spawn((Transform::IDENTITY, Visibility::Inherited, ChildOf(game.level)))
    };
    for x in [-2.0, 0.0, 2.0] {
        let wall = game.shape(Cuboid::new(2.0, 4.0, 0.2), Transform::from_xyz(x, 0.0, 4.0));
        game.insert(wall, ChildOf(chunk));
    }
    chunk
}

#[test]
fn scene_22_chunks_stream_in_and_out_and_memory_comes_back() {
    in_own_process(|| {
        let mut game = Game::new();
        let WalledOff { camera, cube: hidden, .. } = game.walled_off();
        let behind_chunk = game.cube([0.0, 0.0, 2.0]);
        let polygons_at_start = game.status().polygons;

        let mut round = 0;
        assert_no_growth(&mut game, 1000, |game| {
            round += 1;
            let chunk = spawn_chunk(game, round % 2 == 0);
            // Chunks stay for more or fewer frames, so that they go at every stage of their builds.
            for _ in 0..round % 3 + 1 {
                game.expect(camera, &[], &[hidden]);
            }
            if round % 5 == 0 {
                game.settle();
                game.expect(camera, &[], &[behind_chunk]);
            }
            game.despawn(chunk);
            game.expect(camera, &[behind_chunk], &[hidden]);
        });
        assert_eq!(game.status().polygons, polygons_at_start);
        assert_eq!(game.status().meshes, 1);
    });
}

/// The plugin does no culling there, so whatever it queued for its systems would never be taken.
#[test]
fn a_server_with_minimal_plugins_does_not_grow() {
    in_own_process(|| {
        let mut app = App::new();
        app.add_plugins((MinimalPlugins, SightlinePlugin::default()));
        let level = app.world_mut().spawn(StaticLevel).id();
        let mut bytes_after = |frames: usize| {
            for _ in 0..frames {
                let spawned: Vec<_> =
                    (0..100).map(|_| app.world_mut().spawn((Transform::IDENTITY, ChildOf(level))).id()).collect();
                app.update();
                for entity in spawned {
                    app.world_mut().despawn(entity);
                }
            }
            live_bytes()
        };
        let early = bytes_after(100);
        let late = bytes_after(1000);
        assert!(late < early + 50_000, "grew from {early} to {late} bytes");
    });
}

/// Spawns, changes or despawns one of the entities, or resizes the window.
fn edit_at_random(game: &mut Game, entities: &mut Vec<Entity>, random: &mut Rng) {
    let position = random_point(random, 4.0);
    let transform = Transform::from_translation(position);
    let entity = pick(random, entities);
    match random.u8(..12) {
        0..3 => entities.push(game.shape(Cuboid::from_size(position.abs()), transform)),
        3 => entities.push(game.spawn((PointLight { shadow_maps_enabled: random.bool(), ..default() }, transform))),
        4 => entities.push(game.directional_light(position)),
        5 => {
            let camera = Camera { order: entities.len() as isize, ..default() };
            entities.push(game.spawn((Camera3d::default(), camera, looking(position, Vec3::ZERO))));
        }
        6 => _ = game.join_level(entity),
        7 => game.insert(entity, (Occluder, transform)),
        8 => _ = game.paint(entity, StandardMaterial { alpha_mode: AlphaMode::Blend, ..default() }),
        9 => game.resize(random.u32(..90), random.u32(..70)),
        10 if entities.len() > 1 => game.despawn(entities.swap_remove(random.usize(..entities.len()))),
        _ => game.insert(entity, transform),
    }
}

/// Edits a game that draws in every frame, and clears it up after each round of frames.
fn soak(frames: usize) {
    const FRAMES_PER_ROUND: usize = 50;
    let mut game = Game::drawing(64, 48);
    let mut random = Rng::with_seed(1);
    game.walled_off();
    assert_no_growth(&mut game, frames / FRAMES_PER_ROUND, |game| {
        let mut entities = vec![game.cube(Vec3::Z)];
        for _ in 1..FRAMES_PER_ROUND {
            edit_at_random(game, &mut entities, &mut random);
            game.update();
        }

        for entity in entities {
            game.despawn(entity);
        }
        game.resize(64, 48);
        game.update();
    });
}

#[test]
fn scene_29_ten_thousand_frames_of_spawning_and_despawning() {
    in_own_process(|| soak(10_000));
}

#[test]
#[ignore = "it takes a minute"]
fn a_hundred_thousand_frames_of_spawns_edits_and_resizes() {
    in_own_process(|| soak(100_000));
}
