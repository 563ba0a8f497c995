//! Takes Bevy's own checks out of the schedule, at the start of the first frame. Removing a system
//! initializes all the others in its schedule, which must wait until every plugin has had its say.

use bevy::{
    camera::visibility::{VisibilitySystems, check_visibility_cpu_culling, check_visibility_ranges},
    ecs::entity_disabling::DefaultQueryFilters,
    light::{SimulationLightSystems, check_dir_light_mesh_visibility, check_point_light_mesh_visibility},
    prelude::*,
};

use super::ordering::replace_system;
use crate::plugin::{
    common::sets::SightlineSystems,
    index::{self, EntityIndex},
    level::{self, Levels},
    materials::custom_types::CustomMaterialTypes,
    warmup::PipelineWarmup,
};

/// Which of Bevy's checks were there to replace.
#[derive(Resource, Default)]
struct ReplacedSystems {
    cameras: bool,
    shadows: bool,
}

pub fn build(app: &mut App) {
    // Running before a removed system keeps what was ordered after it, after ours.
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

fn replace_visibility_systems(world: &mut World) {
    let heirs = [SightlineSystems::Update.intern(), SightlineSystems::CullCameras.intern()];
    let cameras =
        world.contains_resource::<Assets<Mesh>>() && replace_system(world, check_visibility_cpu_culling, &heirs);
    if !cameras {
        error!("SightlinePlugin is off: it needs Bevy's MeshPlugin and CameraPlugin, which are in DefaultPlugins.");
        return;
    }
    let heirs = [SightlineSystems::CullShadows.intern()];
    let shadows = replace_system(world, check_dir_light_mesh_visibility, &heirs)
        | replace_system(world, check_point_light_mesh_visibility, &heirs);
    world.insert_resource(ReplacedSystems { cameras, shadows });
    let material_types = CustomMaterialTypes::from_type_registry(world);
    world.insert_resource(material_types);
    // Only now is it known that something will empty the queues that these fill.
    index::observe_entities(world);
    level::observe_hierarchy(world);
    observe_disabling(world);
    observe_custom_materials(world);
}

fn observe_custom_materials(world: &mut World) {
    fn reconsider<E: EntityEvent>(event: On<E>, mut index: ResMut<EntityIndex>) {
        index.mark_dirty(event.event_target());
    }
    let components: Vec<_> =
        world.resource::<CustomMaterialTypes>().iter().map(|material| material.component_id).collect();
    for id in components {
        world.spawn(Observer::new(reconsider::<Add>).with_component(id));
        world.spawn(Observer::new(reconsider::<Remove>).with_component(id));
    }
}

/// Bevy's `Disabled`, and a game's own components of that kind, take an entity out of every query.
fn observe_disabling(world: &mut World) {
    fn reconsider<E: EntityEvent>(
        event: On<E>,
        mut index: ResMut<EntityIndex>,
        mut levels: ResMut<Levels>,
        warmup: Res<PipelineWarmup>,
    ) {
        index.mark_dirty(event.event_target());
        levels.mark_subtree_dirty(event.event_target());
        warmup.mark_outdated(event.event_target());
    }
    for id in world.resource::<DefaultQueryFilters>().disabling_ids().collect::<Vec<_>>() {
        world.spawn(Observer::new(reconsider::<Add>).with_component(id));
        world.spawn(Observer::new(reconsider::<Remove>).with_component(id));
    }
}
