//! Looks for changes made after culling, such as an occluder that is despawned in `Last`.
//!
//! An entity that moves late once is likely to do so again. The index remembers it for some frames, in which culling
//! does not rely on where it is, so its further moves cost no rebuilding.

use bevy::{
    camera::primitives::{Aabb, Sphere},
    ecs::system::{SystemChangeTick, SystemParam},
    prelude::*,
};

use super::rebuild::rebuild_lists_without_occlusion;
use crate::plugin::{
    common::change_detection::{ComponentChange, TickRange, for_each_change},
    culling::{lights::local_light::LocalLightFilter, view::CameraViews},
    index::{EntityIndex, world_bounds},
    level::{BlockedOccluders, BlockedReason, OccluderSurfaces, UsedOccluder, UsedOccluders},
    materials::custom_types::CustomMaterialTypes,
};

/// Makes this frame's lists again if something that they rest on has changed since they were made.
pub fn handle_late_changes(world: &mut World) {
    let Some(mut views) = world.get_resource_mut::<CameraViews>() else { return };
    views.late_changes_checked = true;

    // The occluders are put back afterwards, since a frame with both renderers is checked twice.
    let used_occluders: Vec<_> = world.resource_mut::<UsedOccluders>().0.drain().collect();
    let Ok(changes) = world.run_system_cached_with(find_late_changes, &used_occluders[..]) else { return };
    world.resource_mut::<UsedOccluders>().0.borrow_local_mut().extend(used_occluders);

    let mut index = world.resource_mut::<EntityIndex>();
    for entity in changes.moved {
        index.record_late_move(entity);
    }
    if changes.invalidates_lists {
        rebuild_lists_without_occlusion(world);
    }
}

/// What has changed since culling.
#[derive(Default)]
struct LateChanges {
    /// The entities that the index is to remember as moving late.
    moved: Vec<Entity>,
    invalidates_lists: bool,
}

impl LateChanges {
    /// Notes a changed entity. `has_moved` says that it is no longer where culling took it to be.
    fn record(&mut self, entity: Entity, has_moved: bool, index: &EntityIndex) {
        if index.moves_after_culling(entity) {
            // Nothing rests on where it was, but the index must go on expecting it to move.
            self.moved.push(entity);
        } else if has_moved {
            self.moved.push(entity);
            self.invalidates_lists = true;
        }
    }
}

fn find_late_changes(
    InRef(used_occluders): InRef<[UsedOccluder]>,
    finder: LateChangeFinder,
    ticks: SystemChangeTick,
) -> LateChanges {
    // Culling saw the world as it was when the index was last updated.
    let since_culling = TickRange::since(finder.index.updated_at, &ticks);
    let mut changes = LateChanges::default();
    finder.find_moved_meshes(since_culling, &mut changes);
    finder.find_moved_lights(since_culling, &mut changes);
    finder.find_moved_cameras(&mut changes);
    finder.find_changed_occluders(used_occluders, since_culling, &mut changes);

    // With no camera culled by occlusion, the lists are stock Bevy's already.
    changes.invalidates_lists &= finder.views.cameras.values().any(|view| view.settings.occlusion);
    changes
}

/// Compares the world with what culling saw of it.
#[derive(SystemParam)]
struct LateChangeFinder<'w, 's> {
    views: Res<'w, CameraViews>,
    index: Res<'w, EntityIndex>,
    surfaces: OccluderSurfaces<'w, 's>,
    blocked: Res<'w, BlockedOccluders>,
    material_types: Res<'w, CustomMaterialTypes>,
    boxes: Query<'w, 's, (Entity, Ref<'static, GlobalTransform>, Ref<'static, Aabb>), With<ViewVisibility>>,
    local_lights: Query<'w, 's, (Entity, Ref<'static, GlobalTransform>), (With<Sphere>, LocalLightFilter)>,
    transforms: Query<'w, 's, &'static GlobalTransform>,
    entities: Query<'w, 's, EntityRef<'static>>,
}

impl LateChangeFinder<'_, '_> {
    /// Finds the occludable meshes whose boxes differ from those in the octree.
    fn find_moved_meshes(&self, since_culling: TickRange, changes: &mut LateChanges) {
        let index = &*self.index;
        for_each_change(&self.boxes, since_culling, |change| {
            let ComponentChange { entity, first: transform, second: aabb, .. } = change;
            // The other meshes were culled by the frustum alone, so stock Bevy's lists are as out of date for them.
            let culled_bounds = index.occludable.bounds_of(entity).filter(|_| index.is_occludable(entity));
            // A change tick shows only that a component was written, perhaps with the same value.
            let has_moved = culled_bounds.is_some_and(|bounds| bounds != world_bounds(aabb, transform));
            changes.record(entity, has_moved, index);
        });
    }

    fn find_moved_lights(&self, since_culling: TickRange, changes: &mut LateChanges) {
        for (light, transform) in &self.local_lights {
            // A light that was spawned since is in no list, as in stock Bevy.
            if since_culling.contains(transform.last_changed()) && !since_culling.contains(transform.added()) {
                changes.record(light, true, &self.index);
            }
        }
    }

    fn find_moved_cameras(&self, changes: &mut LateChanges) {
        // A frozen camera is meant to be elsewhere than its pose.
        for view in self.views.cameras.values().filter(|view| !view.is_frozen) {
            let Ok(transform) = self.transforms.get(view.entity) else { continue };
            if transform.affine() != view.pose.world_from_view {
                changes.record(view.entity, true, &self.index);
                if view.is_3d {
                    self.blocked.record(view.entity, BlockedReason::CameraMovesLate);
                }
            }
        }
    }

    /// Finds the occluders that were used in this frame and may no longer occlude what they did.
    fn find_changed_occluders(&self, used: &[UsedOccluder], since_culling: TickRange, changes: &mut LateChanges) {
        for occluder in used {
            let has_changed = !self.surfaces.is_unchanged(occluder, since_culling)
                || self.has_changed_custom_material(occluder, since_culling);
            if !has_changed {
                continue;
            }
            changes.invalidates_lists = true;
            self.blocked.record(occluder.entity, BlockedReason::ChangedLate);

            // Only a move is remembered by the index. Any other change costs a rebuild each time.
            let has_moved =
                self.transforms.get(occluder.entity).is_ok_and(|transform| *transform != occluder.transform);
            changes.record(occluder.entity, has_moved, &self.index);
        }
    }

    fn has_changed_custom_material(&self, occluder: &UsedOccluder, since_culling: TickRange) -> bool {
        if !occluder.has_custom_material() {
            return false;
        }
        self.entities.get(occluder.entity).is_ok_and(|entity| self.material_types.has_changed(entity, since_culling))
    }
}
