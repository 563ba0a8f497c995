//! Seeded random games, edited in every schedule, filmed beside stock Bevy.

use bevy::{
    camera::visibility::{RenderLayers, VisibilityRange},
    ecs::{entity_disabling::Disabled, schedule::ScheduleLabel},
    light::{NotShadowCaster, NotShadowReceiver, cluster::GlobalClusterSettings},
    prelude::*,
};
use bevy_sightline::prelude::*;
use fastrand::Rng;

use crate::{
    film::{Film, Take},
    film_promise::{Custom, Plain},
    game::{flat, looking, random_point},
};

/// Makes the same edits in both takes, since it has the same seed and the same things.
#[derive(Resource)]
struct Director {
    random: Rng,
    is_on: bool,
    walls: Vec<Entity>,
    props: Vec<Entity>,
    lamps: Vec<Entity>,
}

fn material(random: &mut Rng) -> StandardMaterial {
    let color = Color::hsl(random.f32() * 360.0, 0.7, 0.6);
    match random.u8(..8) {
        0 => color.with_alpha(0.4).into(),
        1 => flat(color.with_alpha(0.2), AlphaMode::Mask(0.5)),
        _ => color.into(),
    }
}

/// Nothing is placed twice alike, so that no two surfaces fight for a pixel: who wins is up to Bevy's order of drawing.
fn spot(random: &mut Rng) -> Vec3 {
    random_point(random, 1.0) * vec3(11.0, 1.0, 11.0) + vec3(8.0, 1.5, 8.0)
}

/// Stock Bevy has no one picture for a mesh that is despawned after its check: see `film_promise`.
fn edit<const IS_LATE: bool>(world: &mut World) {
    world.resource_scope(|world, director: Mut<Director>| {
        let Director { random, is_on, walls, props, lamps } = director.into_inner();
        if !*is_on || random.u8(..5) != 0 {
            return;
        }
        let lamp = lamps[random.usize(..lamps.len())];
        let things = if random.u8(..3) == 0 { props } else { walls };
        let place = random.usize(..things.len());
        let (standard, custom) =
            (world.add_asset(material(random)), Custom { base: material(random), extension: Plain {} });
        let custom = world.add_asset::<Custom>(custom);
        let mut thing = world.entity_mut(things[place]);
        match random.u8(..14) {
            0 if !IS_LATE => {
                thing.despawn();
                things.swap_remove(place);
            }
            1 | 2 => thing.get_mut::<Transform>().unwrap().translation += random_point(random, 1.5),
            3 => thing.get_mut::<Visibility>().unwrap().toggle_inherited_hidden(),
            4 => _ = thing.insert(Occluder),
            5 => _ = thing.remove::<MeshMaterial3d<Custom>>().insert(MeshMaterial3d::<StandardMaterial>(standard)),
            6 => _ = thing.remove::<MeshMaterial3d<StandardMaterial>>().insert(MeshMaterial3d(custom)),
            7 => {
                if let Some(handle) = thing.get::<MeshMaterial3d<StandardMaterial>>().cloned() {
                    world.resource_mut::<Assets<StandardMaterial>>().insert(&handle, material(random)).unwrap();
                }
            }
            8 => _ = thing.insert(NotShadowCaster),
            9 => match thing.get_mut::<RenderLayers>() {
                Some(mut layers) => *layers = RenderLayers::layer(random.usize(..2)),
                None => _ = thing.insert(RenderLayers::layer(random.usize(..2))),
            },
            10 => _ = thing.insert((NotShadowReceiver, VisibilityRange::abrupt(0.0, 9.0))),
            11 => {
                _ = thing
                    .remove::<(NotShadowCaster, NotShadowReceiver, RenderLayers, VisibilityRange, Occluder, Disabled)>()
            }
            12 => world.get_mut::<Visibility>(lamp).unwrap().toggle_inherited_hidden(),
            _ => _ = world.entity_mut(lamp).insert(looking(spot(random), spot(random))),
        }
    });
}

fn set_up(take: &mut Take, seed: u64) {
    let mut random = Rng::with_seed(seed);
    // The GPU lists a cluster's lamps in any order, so that stock Bevy differs from itself by rounding.
    take.world_mut().resource_mut::<GlobalClusterSettings>().gpu_clustering = None;
    take.closed_rooms(3, 0.4);
    let mut walls = take.get::<Children>(take.level).to_vec();
    for wall in walls.clone() {
        let mut transform = take.edit::<Transform>(wall);
        transform.scale += random_point(&mut random, 0.05).abs();
        transform.translation += random_point(&mut random, 0.01);
        if random.u8(..4) == 0 {
            transform.scale *= 0.7;
        }
    }
    let props: Vec<_> =
        (0..80).map(|_| take.block(spot(&mut random), random_point(&mut random, 0.6).abs() + 0.1)).collect();
    for &thing in walls.iter().chain(&props) {
        take.paint(thing, Color::hsl(random.f32() * 360.0, 0.7, 0.6).into());
    }
    let mut lamps = vec![take.spot(spot(&mut random), spot(&mut random), 15.0)];
    lamps.extend((0..2).map(|_| take.lamp(spot(&mut random), 10.0)));
    lamps.push(take.spawn((PointLight { range: 4.0, ..default() }, Transform::from_translation(spot(&mut random)))));
    take.sun([0.62, 0.72, 0.31]);
    // The floor stays.
    walls.remove(0);
    take.insert_resource(Director { random, is_on: false, walls, props, lamps });
}

#[test]
fn no_frame_of_a_random_game_differs_from_stock_bevys() {
    let seeds = std::env::var("SIGHTLINE_SEEDS").map_or(2, |seeds| seeds.parse().unwrap());
    let (mut occluded, mut shadows_culled) = (0, 0);
    for seed in 0..seeds {
        let Some(mut film) = Film::new(|app| {
            app.add_plugins(MaterialPlugin::<Custom>::default());
            for schedule in [First.intern(), PreUpdate.intern(), FixedUpdate.intern(), Update.intern()] {
                app.add_systems(schedule, edit::<false>);
            }
            app.add_systems(Last, edit::<true>);
            // Unordered, a system could run before Bevy's check in one take and after it in the other.
            let between =
                edit::<true>.after(bevy::camera::visibility::VisibilitySystems::MarkNewlyHiddenEntitiesInvisible);
            app.add_systems(
                PostUpdate,
                (edit::<false>.before(TransformSystems::Propagate).before(bevy::asset::AssetEventSystems), between),
            );
        }) else {
            return;
        };
        film.change(|take| set_up(take, seed));
        film.settle();
        film.change(|take| take.world_mut().resource_mut::<Director>().is_on = true);
        let (mut random, mut view) = (Rng::with_seed(seed), Transform::IDENTITY);
        for frame in 0..80 {
            if frame % 8 == 0 {
                view = looking(spot(&mut random), spot(&mut random));
            }
            view.translation += view.forward() * 0.3;
            view.rotate_y(0.1);
            film.change(|take| {
                take.game.insert(take.camera, (view, if seed % 2 == 0 { Msaa::Off } else { Msaa::Sample4 }))
            });
            film.try_frame().unwrap_or_else(|fault| panic!("seed {seed}: {fault}"));
            let stats = film.ours.world().resource::<SightlineStats>();
            occluded += stats.camera(film.ours.camera).unwrap().occluded;
            shadows_culled += stats.shadows.out_of_sight;
        }
    }
    assert!(occluded > 1000 && shadows_culled > 1000, "{occluded} occluded, {shadows_culled} casters culled");
}
