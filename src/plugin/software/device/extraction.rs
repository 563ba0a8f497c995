//! Replaces the render app's `ExtractSchedule` with one that runs only two kinds of its systems.
//!
//! The first are those that a game has added to write back to the main world: a loading screen may wait on one. The
//! second are those of Bevy that copy custom materials.

use bevy::{
    ecs::schedule::{ScheduleBuildSettings, SingleThreadedExecutor, SystemKey},
    platform::collections::HashSet,
    prelude::*,
    render::{MainWorld, RenderApp, sync_world::TemporaryRenderEntity},
};

use super::systems::{initialize_system, run_systems, systems_in_set, writes_resource};
use crate::bevy_compat::render_app::{ExtractedStandardMaterials, MATERIAL_EXTRACTION_SET};

/// The extract systems that Bevy's own plugins added while they were built.
#[derive(Resource, Default)]
struct BuiltinExtractSystems(HashSet<SystemKey>);

/// While the render world has this, extraction copies materials. Otherwise it runs the game's systems.
#[derive(Resource)]
pub struct ExtractMaterialsOnly;

/// The extract systems that still run.
#[derive(Default)]
struct SelectedExtractSystems {
    main_world_writers: Vec<SystemKey>,
    material_extractors: Vec<SystemKey>,
}

/// Takes all extract systems that the render app has so far to be Bevy's.
pub fn record_builtin_extract_systems(app: &mut App) {
    let Some(render_app) = app.get_sub_app_mut(RenderApp) else { return };
    let systems = render_app.get_schedule(ExtractSchedule).into_iter().flat_map(all_systems).collect();
    render_app.insert_resource(BuiltinExtractSystems(systems));
}

/// Swaps the render world's `ExtractSchedule` for one that owns it, and runs some of its systems.
pub fn replace_extraction(render: &mut World) {
    let Some(mut original) = render.resource_mut::<Schedules>().remove(ExtractSchedule) else { return };

    // The systems are chosen in the first run, because some can be initialised only while `MainWorld` is there.
    let run_selected = move |render: &mut World, mut selected: Local<Option<SelectedExtractSystems>>| {
        let selected = selected.get_or_insert_with(|| select_extract_systems(&mut original, render));
        let systems = if render.contains_resource::<ExtractMaterialsOnly>() {
            &selected.material_extractors
        } else {
            &selected.main_world_writers
        };
        run_systems(&mut original, systems, render);
    };

    // The original schedule lives on in the closure, and is never built.
    let mut replacement = Schedule::new(ExtractSchedule);
    replacement
        .set_build_settings(ScheduleBuildSettings { auto_insert_apply_deferred: false, ..default() })
        .set_executor(SingleThreadedExecutor::new())
        .add_systems((run_selected, despawn_temporary_entities).chain());
    render.add_schedule(replacement);
}

/// Finds and initialises the systems that are to run.
fn select_extract_systems(schedule: &mut Schedule, render: &mut World) -> SelectedExtractSystems {
    let BuiltinExtractSystems(builtin) = render.remove_resource().unwrap_or_default();
    let material_systems = systems_in_set(schedule, MATERIAL_EXTRACTION_SET);
    // The keys are copied out, since initialising a system borrows the whole schedule.
    let systems: Vec<_> = all_systems(schedule).collect();

    let mut selected = SelectedExtractSystems::default();
    for system in systems {
        if material_systems.contains(&system) {
            // The software renderer reads `StandardMaterial`s from the main world.
            let access = initialize_system(schedule, system, render);
            if !writes_resource::<ExtractedStandardMaterials>(&access, render) {
                selected.material_extractors.push(system);
            }
        } else if !builtin.contains(&system) {
            // A system of the game's that only reads the main world would feed rendering that never happens.
            let access = initialize_system(schedule, system, render);
            if writes_resource::<MainWorld>(&access, render) {
                selected.main_world_writers.push(system);
            }
        }
    }
    selected
}

fn all_systems(schedule: &Schedule) -> impl Iterator<Item = SystemKey> {
    schedule.graph().systems.iter().map(|(key, ..)| key)
}

/// Bevy does this at the end of its `Render` schedule, which does not run.
fn despawn_temporary_entities(mut commands: Commands, temporary: Query<Entity, With<TemporaryRenderEntity>>) {
    for entity in &temporary {
        commands.entity(entity).despawn();
    }
}
