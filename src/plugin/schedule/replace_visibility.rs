//! Takes Bevy's own visibility checks out of the schedule, at the start of the first frame.
//!
//! It cannot be done sooner. Removing a system initialises all the others in its schedule, which must wait until every
//! plugin has been built.

use bevy::{
    camera::visibility::VisibilitySystems,
    ecs::{component::ComponentId, entity_disabling::DefaultQueryFilters},
    light::SimulationLightSystems,
    prelude::*,
};

use super::ordering::replace_system;
use crate::{
    bevy_compat::app::schedule::{
        check_dir_light_mesh_visibility, check_point_light_mesh_visibility, check_visibility_cpu_culling,
        check_visibility_ranges,
    },
    plugin::{
        common::sets::SightlineSystems,
        index::{self, EntityIndex},
        level::{self, Levels},
        materials::custom_types::CustomMaterialTypes,
        warmup::PipelineWarmup,
    },
};

/// Which of Bevy's checks were there to replace. Our sets run only in place of those.
#[derive(Resource, Default)]
struct ReplacedSystems {
    cameras: bool,
    shadows: bool,
}

/// Puts our sets where Bevy's checks are, and has those removed in the first frame.
pub fn build(app: &mut App) {
    // Each set is ordered before the system that it replaces, so what a game orders after that system follows ours.
    let cameras = (SightlineSystems::Update, SightlineSystems::CullCameras.after(check_visibility_ranges))
        .chain()
        .in_set(VisibilitySystems::CheckVisibility)
        .before(check_visibility_cpu_culling)
        .run_if(|replaced: Res<ReplacedSystems>| replaced.cameras);
    let shadows = SightlineSystems::CullShadows
        .in_set(SimulationLightSystems::CheckLightVisibility)
        .after(SimulationLightSystems::UpdateLightFrusta)
        .after(VisibilitySystems::CheckVisibility)
        .before(VisibilitySystems::MarkNewlyHiddenEntitiesInvisible)
        .before(check_dir_light_mesh_visibility)
        .before(check_point_light_mesh_visibility)
        .run_if(|replaced: Res<ReplacedSystems>| replaced.shadows);

    app.init_resource::<ReplacedSystems>()
        .init_resource::<CustomMaterialTypes>()
        .configure_sets(PostUpdate, (cameras, shadows))
        .add_systems(First, replace_visibility_systems.run_if(run_once));
}

/// Removes Bevy's checks, and finishes the set-up that must wait for all other plugins.
fn replace_visibility_systems(world: &mut World) {
    let camera_sets = [SightlineSystems::Update.intern(), SightlineSystems::CullCameras.intern()];
    // `Assets<Mesh>` is looked for first, so that Bevy's check stays in an app in which our systems could not run.
    let cameras =
        world.contains_resource::<Assets<Mesh>>() && replace_system(world, check_visibility_cpu_culling, &camera_sets);
    if !cameras {
        error!("SightlinePlugin is off: it needs Bevy's MeshPlugin and CameraPlugin, which are in DefaultPlugins.");
        return;
    }

    // An app without Bevy's lights has neither of these checks, and then only cameras are culled.
    let shadow_sets = [SightlineSystems::CullShadows.intern()];
    let directional = replace_system(world, check_dir_light_mesh_visibility, &shadow_sets);
    let local = replace_system(world, check_point_light_mesh_visibility, &shadow_sets);
    world.insert_resource(ReplacedSystems { cameras, shadows: directional || local });

    let material_types = CustomMaterialTypes::from_type_registry(world);
    world.insert_resource(material_types);

    // The observers fill queues, so they wait until it is certain that our systems run and empty them.
    index::observe_entities(world);
    level::observe_hierarchy(world);
    observe_disabling(world);
    observe_custom_materials(world);
}

/// Has an entity classified again when it gains or loses a custom material.
fn observe_custom_materials(world: &mut World) {
    fn mark_dirty<E: EntityEvent>(event: On<E>, mut index: ResMut<EntityIndex>) {
        index.mark_dirty(event.event_target());
    }

    let types = world.resource::<CustomMaterialTypes>();
    let components: Vec<ComponentId> = types.iter().map(|material| material.component_id).collect();
    for component in components {
        // These components are known only at run time, so the observers watch them by id.
        world.spawn(Observer::new(mark_dirty::<Add>).with_component(component));
        world.spawn(Observer::new(mark_dirty::<Remove>).with_component(component));
    }
}

/// Has an entity looked at again when it is disabled or enabled. Bevy's `Disabled`, and a game's own components of that
/// kind, take an entity out of every query.
fn observe_disabling(world: &mut World) {
    fn mark_dirty<E: EntityEvent>(
        event: On<E>,
        mut index: ResMut<EntityIndex>,
        mut levels: ResMut<Levels>,
        warmup: Res<PipelineWarmup>,
    ) {
        let entity = event.event_target();
        index.mark_dirty(entity);
        levels.mark_subtree_dirty(entity);
        warmup.mark_outdated(entity);
    }

    let components: Vec<ComponentId> = world.resource::<DefaultQueryFilters>().disabling_ids().collect();
    for component in components {
        world.spawn(Observer::new(mark_dirty::<Add>).with_component(component));
        world.spawn(Observer::new(mark_dirty::<Remove>).with_component(component));
    }
}
