//! Finds the members that have moved, or whose meshes have been edited.

use bevy::{ecs::system::SystemParam, platform::collections::HashSet, prelude::*};

use crate::plugin::{
    common::change_detection::ComponentChange,
    level::{
        membership::{members::Levels, placement::MembershipParams, rebuilt_meshes::RebuiltMeshes, roots::TreeId},
        opacity::solid_parts::SolidPartCache,
        reasons::NotOccluding,
        shapes::ShapeCache,
    },
};

impl Levels {
    #[inline]
    pub(super) fn handle_entity_change(
        &mut self,
        change: &ComponentChange<Mesh3d, GlobalTransform>,
        moved_trees: &HashSet<TreeId>,
    ) {
        let Some(member) = self.member(change.entity) else { return };
        let (is_restless, is_prop) = (member.motion.is_dynamic(), member.source == Err(NotOccluding::TooSmall));
        let may_have_moved = change.second_changed && !moved_trees.contains(&member.tree);
        if (is_restless && change.second_changed) || (is_prop && may_have_moved) {
            self.record_motion(change.entity, false);
        }
        if change.first_changed || (may_have_moved && !is_restless) {
            self.dirty.push(change.entity);
        }
    }

    fn handle_mesh_edit(&mut self, mesh: AssetId<Mesh>, scene: &MembershipParams) {
        for entity in self.mesh_users.take(mesh) {
            if scene.mesh_handles.get(entity).is_ok_and(|handle| handle.id() == mesh) {
                self.record_motion(entity, true);
                self.dirty.push(entity);
            }
        }
    }
}

#[derive(SystemParam)]
pub struct MeshEdits<'w, 's> {
    events: MessageReader<'w, 's, AssetEvent<Mesh>>,
    rebuilt: RebuiltMeshes<'w, 's>,
}

impl MeshEdits<'_, '_> {
    /// Has the members whose mesh assets have changed reviewed in this update.
    pub(super) fn mark_affected_members(
        &mut self,
        levels: &mut Levels,
        scene: &MembershipParams,
        shapes: &mut ShapeCache,
        solids: &mut SolidPartCache,
    ) {
        if self.events.is_empty() {
            return;
        }
        let mut gone = HashSet::new();
        let mut leaving = HashSet::new();
        for event in self.events.read() {
            if let Some(mesh) = shapes.invalidate(event) {
                levels.handle_mesh_edit(mesh, scene);
            }
            leaving.extend(ShapeCache::pending_extraction(event, &scene.mesh_assets));
            if let AssetEvent::Removed { id } = *event {
                gone.insert(id);
            }
        }
        levels.dirty.extend(&levels.loading);
        if !leaving.is_empty() {
            for &mesh in leaving.difference(&self.rebuilt.find_rebuilt(&leaving, levels.frame)) {
                shapes.copy_before_extraction(mesh, &scene.mesh_assets);
            }
        }
        if !gone.is_empty() {
            solids.remove_where(|(mesh, _)| gone.contains(mesh));
        }
    }
}
