//! Looks for changes made after culling, such as a wall that is despawned in `Last`. If there is one that
//! the lists rest on, this frame's lists are made again with nothing but Bevy's own tests.

use bevy::{
    app::MainScheduleOrder,
    camera::{
        primitives::{Aabb, Sphere},
        visibility::{SetViewVisibility, VisibleEntities},
    },
    ecs::{
        schedule::{ScheduleLabel, SingleThreadedExecutor},
        system::SystemChangeTick,
    },
    light::{update_point_light_frusta, update_spot_light_frusta},
    prelude::*,
};

use crate::plugin::{
    common::change_detection::{TickRange, for_each_change},
    culling::{
        camera::cull::cull_cameras,
        lights::{clusters::collapse_to_single_cluster, cull::visible_clusterables},
        shadows::cull::cull_shadow_casters,
        view::CameraViews,
        visibility_snapshot::{CullingStage, VisibilitySnapshot},
    },
    index::{EntityIndex, world_bounds},
    level::{BlockedOccluders, BlockedReason, OccluderSurfaces, UsedOccluder, UsedOccluders},
    materials::custom_types::CustomMaterialTypes,
    warmup::{
        PipelineWarmup,
        software_states::{SoftwareRasterStates, store_raster_states},
    },
};

/// It runs after `Last`.
#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
struct BeforeExtraction;

pub fn build(app: &mut App) {
    let mut schedule = Schedule::new(BeforeExtraction);
    // The software renderer makes its own check, just before it draws.
    let is_due =
        |views: Res<CameraViews>, warmup: Res<PipelineWarmup>| warmup.has_gpu_renderer || !views.late_changes_checked;
    schedule
        .set_executor(SingleThreadedExecutor::new())
        .add_systems((handle_late_changes.run_if(is_due), store_raster_states, reset_culling_stage).chain());
    app.init_resource::<SoftwareRasterStates>().add_schedule(schedule);
}

/// After every plugin has added its own schedules.
pub fn finish(app: &mut App) {
    if let Some(mut order) = app.world_mut().get_resource_mut::<MainScheduleOrder>() {
        order.labels.push(BeforeExtraction.intern());
    }
}

fn reset_culling_stage(mut earlier: ResMut<VisibilitySnapshot>) {
    earlier.stage = CullingStage::BeforeCulling;
}

pub fn handle_late_changes(world: &mut World) {
    let Some(mut views) = world.get_resource_mut::<CameraViews>() else { return };
    views.late_changes_checked = true;
    let used: Vec<_> = world.resource_mut::<UsedOccluders>().0.drain().collect();
    let Ok(changes) = world.run_system_cached_with(find_late_changes, &used[..]) else { return };
    world.resource_mut::<UsedOccluders>().0.borrow_local_mut().extend(used);
    let mut index = world.resource_mut::<EntityIndex>();
    changes.moved.into_iter().for_each(|entity| index.record_late_move(entity));
    if changes.invalidates_lists {
        rebuild_lists_without_occlusion(world);
    }
}

#[derive(Default)]
struct LateChanges {
    moved: Vec<Entity>,
    invalidates_lists: bool,
}

fn find_late_changes(
    InRef(used): InRef<[UsedOccluder]>,
    views: Res<CameraViews>,
    index: Res<EntityIndex>,
    surfaces: OccluderSurfaces,
    blocked: Res<BlockedOccluders>,
    ticks: SystemChangeTick,
    boxes: Query<(Entity, Ref<GlobalTransform>, Ref<Aabb>), With<ViewVisibility>>,
    lamps: Query<(Entity, Ref<GlobalTransform>), (With<Sphere>, Or<(With<PointLight>, With<SpotLight>)>)>,
    transforms: Query<Ref<GlobalTransform>>,
    (entities, material_types): (Query<EntityRef>, Res<CustomMaterialTypes>),
) -> LateChanges {
    let (mut changes, since) = (LateChanges::default(), TickRange::since(index.updated_at, &ticks));
    let mut note_move = |entity, matters: bool| {
        if matters || index.moves_after_culling(entity) {
            changes.moved.push(entity);
            changes.invalidates_lists |= !index.moves_after_culling(entity);
        }
    };
    for_each_change(&boxes, since, |change| {
        let bounds = index.occludable.bounds_of(change.entity).filter(|_| index.is_occludable(change.entity));
        note_move(change.entity, bounds.is_some_and(|bounds| bounds != world_bounds(change.second, change.first)));
    });
    // One that was spawned since is in no list, as in stock Bevy.
    let has_moved = |transform: &Ref<GlobalTransform>| {
        since.contains(transform.last_changed()) && !since.contains(transform.added())
    };
    lamps.iter().filter(|(_, transform)| has_moved(transform)).for_each(|(lamp, _)| note_move(lamp, true));
    for view in views.cameras.values().filter(|view| !view.is_frozen) {
        if transforms.get(view.entity).is_ok_and(|transform| transform.affine() != view.pose.world_from_view) {
            note_move(view.entity, true);
            if view.is_3d {
                blocked.record(view.entity, BlockedReason::CameraMovesLate);
            }
        }
    }
    let mut has_lost_a_wall = false;
    let is_repainted = |wall: &UsedOccluder| {
        wall.has_custom_material()
            && entities.get(wall.entity).is_ok_and(|wall| material_types.has_changed(wall, since))
    };
    for wall in used.iter().filter(|wall| !surfaces.is_unchanged(wall, since) || is_repainted(wall)) {
        has_lost_a_wall = true;
        blocked.record(wall.entity, BlockedReason::ChangedLate);
        note_move(wall.entity, transforms.get(wall.entity).is_ok_and(|transform| *transform != wall.transform));
    }
    changes.invalidates_lists |= has_lost_a_wall;
    // With no camera culled by occlusion, the lists are stock Bevy's already.
    changes.invalidates_lists &= views.cameras.values().any(|view| view.settings.occlusion);
    changes
}

/// A mesh that was despawned late is left out. Stock Bevy, which still lists it, may draw it once more or
/// lose all of its batch.
fn rebuild_lists_without_occlusion(world: &mut World) {
    let has_culled_lamps = world.resource::<CameraViews>().cameras.values().any(|view| !view.culled_lights.is_empty());
    world.resource_mut::<VisibilitySnapshot>().stage = CullingStage::RebuildingLists;
    // Each fails only where the game has left out the plugin that it belongs to.
    _ = world.run_system_cached(cull_cameras);
    _ = world.run_system_cached(mark_listed_lights_visible);
    _ = world.run_system_cached(update_point_light_frusta);
    _ = world.run_system_cached(update_spot_light_frusta);
    _ = world.run_system_cached(cull_shadow_casters);
    if has_culled_lamps {
        _ = world.run_system_cached(collapse_to_single_cluster);
    }
    world.resource_mut::<VisibilitySnapshot>().stage = CullingStage::AfterCulling;
}

fn mark_listed_lights_visible(
    views: Res<CameraViews>,
    lists: Query<&VisibleEntities>,
    mut visibilities: Query<&mut ViewVisibility>,
) {
    for &lamp in lists.iter_many(views.cameras.keys()).flat_map(visible_clusterables) {
        visibilities.get_mut(lamp).into_iter().for_each(|mut visibility| visibility.set_visible());
    }
}
