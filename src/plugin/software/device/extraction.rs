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

use super::systems::{initialize_system, run_systems, systems_in_set, writes_resource};

#[derive(Resource, Default)]
struct BuiltinExtractSystems(HashSet<SystemKey>);

/// While the render world has this, extraction is of materials alone.
#[derive(Resource)]
pub struct ExtractMaterialsOnly;

pub fn record_builtin_extract_systems(app: &mut App) {
    let Some(render_app) = app.get_sub_app_mut(RenderApp) else { return };
    let systems = render_app.get_schedule(ExtractSchedule).into_iter().flat_map(|all| all.graph().systems.iter());
    let keys = systems.map(|(key, ..)| key).collect();
    render_app.insert_resource(BuiltinExtractSystems(keys));
}

#[derive(Default)]
struct SelectedExtractSystems {
    main_world_writers: Vec<SystemKey>,
    material_extractors: Vec<SystemKey>,
}

pub fn replace_extraction(world: &mut World) {
    let Some(mut all) = world.resource_mut::<Schedules>().remove(ExtractSchedule) else { return };
    let extract = move |world: &mut World, mut chosen: Local<Option<SelectedExtractSystems>>| {
        let chosen = chosen.get_or_insert_with(|| select_extract_systems(&mut all, world));
        let keys = if world.contains_resource::<ExtractMaterialsOnly>() {
            &chosen.material_extractors
        } else {
            &chosen.main_world_writers
        };
        run_systems(&mut all, keys, world);
    };
    let mut ours = Schedule::new(ExtractSchedule);
    ours.set_build_settings(ScheduleBuildSettings { auto_insert_apply_deferred: false, ..default() })
        .set_executor(SingleThreadedExecutor::new())
        .add_systems((extract, despawn_temporary_entities).chain());
    world.add_schedule(ours);
}

fn select_extract_systems(all: &mut Schedule, world: &mut World) -> SelectedExtractSystems {
    let (own, of_assets) = (
        world.remove_resource::<BuiltinExtractSystems>().unwrap_or_default(),
        systems_in_set(all, AssetExtractionSystems),
    );
    let keys: Vec<_> = all.graph().systems.iter().map(|(key, ..)| key).collect();
    let mut chosen = SelectedExtractSystems::default();
    for key in keys.into_iter().filter(|key| of_assets.contains(key) || !own.0.contains(key)) {
        let access = initialize_system(all, key, world);
        if !of_assets.contains(&key) {
            chosen.main_world_writers.extend(writes_resource::<MainWorld>(&access, world).then_some(key));
        } else if !writes_resource::<ExtractedAssets<MeshMaterial3d<StandardMaterial>>>(&access, world) {
            chosen.material_extractors.push(key);
        }
    }
    chosen
}

fn despawn_temporary_entities(mut commands: Commands, temporary: Query<Entity, With<TemporaryRenderEntity>>) {
    temporary.iter().for_each(|entity| commands.entity(entity).despawn());
}
