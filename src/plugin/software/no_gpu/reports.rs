//! Of the systems that extract to the render world, runs those that a game has added to write back to the main world
//! (a loading screen waits on one, for instance), and those that copy custom materials.

use bevy::{
    ecs::schedule::{ScheduleBuildSettings, SingleThreadedExecutor, SystemKey},
    platform::collections::HashSet,
    prelude::*,
    render::{
        MainWorld, RenderApp,
        erased_render_asset::{AssetExtractionSystems, ExtractedAssets},
        sync_world::TemporaryRenderEntity,
    },
};

use super::sets::{initialize, members, run, writes};

#[derive(Resource, Default)]
struct BevysOwn(HashSet<SystemKey>);

/// While the render world has this, extraction is of materials alone.
#[derive(Resource)]
pub struct OnlyMaterials;

pub fn note_bevys_own(app: &mut App) {
    let Some(render_app) = app.get_sub_app_mut(RenderApp) else { return };
    let systems = render_app.get_schedule(ExtractSchedule).into_iter().flat_map(|all| all.graph().systems.iter());
    let keys = systems.map(|(key, ..)| key).collect();
    render_app.insert_resource(BevysOwn(keys));
}

#[derive(Default)]
struct Chosen {
    reports: Vec<SystemKey>,
    materials: Vec<SystemKey>,
}

pub fn replace_extraction(world: &mut World) {
    let Some(mut all) = world.resource_mut::<Schedules>().remove(ExtractSchedule) else { return };
    let extract = move |world: &mut World, mut chosen: Local<Option<Chosen>>| {
        let chosen = chosen.get_or_insert_with(|| choose(&mut all, world));
        let keys = if world.contains_resource::<OnlyMaterials>() { &chosen.materials } else { &chosen.reports };
        run(&mut all, keys, world);
    };
    let mut ours = Schedule::new(ExtractSchedule);
    ours.set_build_settings(ScheduleBuildSettings { auto_insert_apply_deferred: false, ..default() })
        .set_executor(SingleThreadedExecutor::new())
        .add_systems((extract, despawn_temporary_entities).chain());
    world.add_schedule(ours);
}

fn choose(all: &mut Schedule, world: &mut World) -> Chosen {
    let (own, of_assets) =
        (world.remove_resource::<BevysOwn>().unwrap_or_default(), members(all, AssetExtractionSystems));
    let keys: Vec<_> = all.graph().systems.iter().map(|(key, ..)| key).collect();
    let mut chosen = Chosen::default();
    for key in keys.into_iter().filter(|key| of_assets.contains(key) || !own.0.contains(key)) {
        let access = initialize(all, key, world);
        if !of_assets.contains(&key) {
            chosen.reports.extend(writes::<MainWorld>(&access, world).then_some(key));
        } else if !writes::<ExtractedAssets<MeshMaterial3d<StandardMaterial>>>(&access, world) {
            chosen.materials.push(key);
        }
    }
    chosen
}

fn despawn_temporary_entities(mut commands: Commands, temporary: Query<Entity, With<TemporaryRenderEntity>>) {
    temporary.iter().for_each(|entity| commands.entity(entity).despawn());
}
