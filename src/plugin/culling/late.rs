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

use super::{
    cameras::cull_cameras,
    clusters::cluster_all_lamps,
    earlier::{Earlier, Stage},
    lamps::lamps_in,
    shadows::find_casters,
    view::Views,
};
use crate::plugin::{
    changes::{Since, for_each_change},
    index::{EntityIndex, world_bounds},
    level::{BlockedOccluders, Blocker, Surfaces, UsedWall, UsedWalls},
    material_types::MaterialTypes,
    software_draws::{SoftwareDraws, keep_reports},
    warmup::Warmup,
};

/// It runs after `Last`.
#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
struct BeforeExtraction;

pub(super) fn build(app: &mut App) {
    let mut schedule = Schedule::new(BeforeExtraction);
    // The software renderer makes its own check, just before it draws.
    let is_due = |views: Res<Views>, warmup: Res<Warmup>| warmup.has_renderer || !views.is_revised;
    schedule
        .set_executor(SingleThreadedExecutor::new())
        .add_systems((revise.run_if(is_due), keep_reports, end_frame).chain());
    app.init_resource::<SoftwareDraws>().add_schedule(schedule);
}

/// After every plugin has added its own schedules.
pub(super) fn finish(app: &mut App) {
    if let Some(mut order) = app.world_mut().get_resource_mut::<MainScheduleOrder>() {
        order.labels.push(BeforeExtraction.intern());
    }
}

fn end_frame(mut earlier: ResMut<Earlier>) {
    earlier.stage = Stage::BeforeCulling;
}

pub fn revise(world: &mut World) {
    let Some(mut views) = world.get_resource_mut::<Views>() else { return };
    views.is_revised = true;
    let used: Vec<_> = world.resource_mut::<UsedWalls>().0.drain().collect();
    let Ok(changes) = world.run_system_cached_with(find_changes, &used[..]) else { return };
    world.resource_mut::<UsedWalls>().0.borrow_local_mut().extend(used);
    let mut index = world.resource_mut::<EntityIndex>();
    changes.moved.into_iter().for_each(|entity| index.note_late_move(entity));
    if changes.void_the_lists {
        list_as_stock(world);
    }
}

#[derive(Default)]
struct Changes {
    moved: Vec<Entity>,
    void_the_lists: bool,
}

fn find_changes(
    InRef(used): InRef<[UsedWall]>,
    views: Res<Views>,
    index: Res<EntityIndex>,
    surfaces: Surfaces,
    blocked: Res<BlockedOccluders>,
    ticks: SystemChangeTick,
    boxes: Query<(Entity, Ref<GlobalTransform>, Ref<Aabb>), With<ViewVisibility>>,
    lamps: Query<(Entity, Ref<GlobalTransform>), (With<Sphere>, Or<(With<PointLight>, With<SpotLight>)>)>,
    transforms: Query<Ref<GlobalTransform>>,
    (entities, material_types): (Query<EntityRef>, Res<MaterialTypes>),
) -> Changes {
    let (mut changes, since) = (Changes::default(), Since::tick(index.updated_at, &ticks));
    let mut note_move = |entity, matters: bool| {
        if matters || index.moves_late(entity) {
            changes.moved.push(entity);
            changes.void_the_lists |= !index.moves_late(entity);
        }
    };
    for_each_change(&boxes, since, |change| {
        let bounds = index.occludable.bounds_of(change.entity).filter(|_| index.is_occludable(change.entity));
        note_move(change.entity, bounds.is_some_and(|bounds| bounds != world_bounds(change.second, change.first)));
    });
    // One that was spawned since is in no list, as in stock Bevy.
    let has_moved =
        |transform: &Ref<GlobalTransform>| since.holds(transform.last_changed()) && !since.holds(transform.added());
    lamps.iter().filter(|(_, transform)| has_moved(transform)).for_each(|(lamp, _)| note_move(lamp, true));
    for view in views.cameras.values().filter(|view| !view.is_frozen) {
        if transforms.get(view.entity).is_ok_and(|transform| transform.affine() != view.pose.world_from_view) {
            note_move(view.entity, true);
            if view.is_3d {
                blocked.note(view.entity, Blocker::CameraMovesLate);
            }
        }
    }
    let mut has_lost_a_wall = false;
    let is_repainted = |wall: &UsedWall| {
        wall.is_custom() && entities.get(wall.entity).is_ok_and(|wall| material_types.has_changed(wall, since))
    };
    for wall in used.iter().filter(|wall| !surfaces.is_unchanged(wall, since) || is_repainted(wall)) {
        has_lost_a_wall = true;
        blocked.note(wall.entity, Blocker::ChangedLate);
        note_move(wall.entity, transforms.get(wall.entity).is_ok_and(|transform| *transform != wall.transform));
    }
    changes.void_the_lists |= has_lost_a_wall;
    // With no camera culled by occlusion, the lists are stock Bevy's already.
    changes.void_the_lists &= views.cameras.values().any(|view| view.settings.occlusion);
    changes
}

/// A mesh that was despawned late is left out. Stock Bevy, which still lists it, may draw it once more or
/// lose all of its batch.
fn list_as_stock(world: &mut World) {
    let has_culled_lamps = world.resource::<Views>().cameras.values().any(|view| !view.culled_lamps.is_empty());
    world.resource_mut::<Earlier>().stage = Stage::ListingAgain;
    // Each fails only where the game has left out the plugin that it belongs to.
    _ = world.run_system_cached(cull_cameras);
    _ = world.run_system_cached(mark_listed_lamps);
    _ = world.run_system_cached(update_point_light_frusta);
    _ = world.run_system_cached(update_spot_light_frusta);
    _ = world.run_system_cached(find_casters);
    if has_culled_lamps {
        _ = world.run_system_cached(cluster_all_lamps);
    }
    world.resource_mut::<Earlier>().stage = Stage::AfterCulling;
}

fn mark_listed_lamps(views: Res<Views>, lists: Query<&VisibleEntities>, mut visibilities: Query<&mut ViewVisibility>) {
    for &lamp in lists.iter_many(views.cameras.keys()).flat_map(lamps_in) {
        visibilities.get_mut(lamp).into_iter().for_each(|mut visibility| visibility.set_visible());
    }
}
