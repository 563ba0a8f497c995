//! Looks for changes made after culling, such as a wall that is despawned in `Last`. If there is one that
//! the lists rest on, this frame's lists are made again with nothing but Bevy's own tests.

use bevy::{
    camera::primitives::{Aabb, Sphere},
    ecs::system::SystemChangeTick,
    prelude::*,
};

use super::rebuild::rebuild_lists_without_occlusion;
use crate::plugin::{
    common::change_detection::{TickRange, for_each_change},
    culling::view::CameraViews,
    index::{EntityIndex, world_bounds},
    level::{BlockedOccluders, BlockedReason, OccluderSurfaces, UsedOccluder, UsedOccluders},
    materials::custom_types::CustomMaterialTypes,
};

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
