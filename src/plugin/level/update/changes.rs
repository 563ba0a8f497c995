//! Finds the members that have changed, and marks them as dirty.
//!
//! Observers report the components that come and go. Change ticks show what has moved, and asset events which meshes
//! have been edited.

use bevy::{
    ecs::system::SystemParam,
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    platform::collections::HashSet,
    prelude::*,
};

use crate::plugin::{
    common::change_detection::{ComponentChange, TickRange, for_each_change},
    level::components::PossibleMember,
    level::{
        components::{NeverOccludes, Occluder, StaticLevel},
        membership::{members::Levels, placement::MembershipParams, rebuilt_meshes::RebuiltMeshes, roots::TreeId},
        opacity::solid_parts::SolidPartCache,
        reasons::NotOccluding,
        shapes::ShapeCache,
    },
};

/// Has each entity reviewed that may have changed level, or that gains or loses a component which a review reads.
pub fn observe_hierarchy(world: &mut World) {
    type Hierarchy = (ChildOf, StaticLevel);
    type MembershipComponents =
        (Mesh3d, MeshMaterial3d<StandardMaterial>, Occluder, NeverOccludes, SkinnedMesh, MeshMorphWeights);

    // A new parent replaces the old `ChildOf`, which `Insert` reports and `Add` does not.
    world.add_observer(|event: On<Insert, Hierarchy>, mut levels: ResMut<Levels>| {
        levels.mark_subtree_dirty(event.entity)
    });
    world.add_observer(|event: On<Remove, Hierarchy>, mut levels: ResMut<Levels>| {
        levels.mark_subtree_dirty(event.entity)
    });

    world.add_observer(|event: On<Add, MembershipComponents>, mut levels: ResMut<Levels>| {
        levels.mark_dirty(event.entity)
    });
    world.add_observer(|event: On<Remove, MembershipComponents>, mut levels: ResMut<Levels>| {
        levels.mark_dirty(event.entity)
    });
}

/// Finds the members that have moved, or have been given another mesh.
#[derive(SystemParam)]
pub struct MemberMoves<'w, 's> {
    meshes: Query<'w, 's, (Entity, Ref<'static, Mesh3d>, Ref<'static, GlobalTransform>), PossibleMember>,
}

impl MemberMoves<'_, '_> {
    /// Marks those members as dirty, and records their motion. `moved_trees` are those whose roots have moved in this
    /// frame.
    pub(super) fn mark_affected_members(&self, since: TickRange, levels: &mut Levels, moved_trees: &HashSet<TreeId>) {
        // Below a moving root, every mesh's transform changes. If all roots move, no member is looked at for that, and
        // the dynamic ones are all taken to have moved.
        let all_trees_moved = moved_trees.len() == levels.trees.len();
        if all_trees_moved {
            for entity in levels.dynamic_members.clone() {
                levels.record_motion(entity, false);
            }
        }
        if levels.trees.is_empty() {
            return;
        }

        for_each_change(&self.meshes, since, |change| {
            let mesh_changed = change.first_changed;
            // A changed `Mesh3d` needs a review whether or not the root has moved.
            if mesh_changed || !all_trees_moved {
                levels.handle_entity_change(&change, moved_trees);
            }
        });
    }
}

/// Finds the members whose mesh assets have been edited, and keeps the shapes in step with the assets.
#[derive(SystemParam)]
pub struct MeshEdits<'w, 's> {
    events: MessageReader<'w, 's, AssetEvent<Mesh>>,
    rebuilt: RebuiltMeshes<'w, 's>,
}

impl MeshEdits<'_, '_> {
    /// Marks those members as dirty, and drops all that was worked out from the old meshes.
    pub(super) fn mark_affected_members(
        &mut self,
        levels: &mut Levels,
        scene: &MembershipParams,
        shapes: &mut ShapeCache,
        solid_parts: &mut SolidPartCache,
    ) {
        if self.events.is_empty() {
            return;
        }

        let mut removed = HashSet::new();
        let mut leaving_for_gpu = HashSet::new();
        for event in self.events.read() {
            // A mesh that had not been read has no users but those in `loading`, which are marked below.
            if let Some(mesh) = shapes.invalidate(event) {
                levels.handle_mesh_edit(mesh, scene);
            }
            if let Some(mesh) = ShapeCache::pending_extraction(event, &scene.mesh_assets) {
                leaving_for_gpu.insert(mesh);
            }
            if let AssetEvent::Removed { id } = *event {
                removed.insert(id);
            }
        }

        // Any of the events may be of a mesh that a member is waiting for.
        levels.dirty.extend(&levels.loading);

        // This is the last chance to copy a mesh whose data leaves the main world, in case it joins a level later.
        if !leaving_for_gpu.is_empty() {
            let rebuilt = self.rebuilt.find_rebuilt(&leaving_for_gpu, levels.frame);
            for &mesh in leaving_for_gpu.difference(&rebuilt) {
                shapes.copy_before_extraction(mesh, &scene.mesh_assets);
            }
        }
        if !removed.is_empty() {
            solid_parts.remove_where(|(mesh, _)| removed.contains(mesh));
        }
    }
}

impl Levels {
    /// Takes in a change to an entity's `Mesh3d` or `GlobalTransform`, if it is a member.
    #[inline]
    fn handle_entity_change(
        &mut self,
        change: &ComponentChange<Mesh3d, GlobalTransform>,
        moved_trees: &HashSet<TreeId>,
    ) {
        let &ComponentChange { entity, first_changed: mesh_changed, second_changed: transform_changed, .. } = change;
        let Some(member) = self.member(entity) else { return };
        let is_dynamic = member.motion.is_dynamic();
        let is_prop = member.source == Err(NotOccluding::TooSmall);

        // Below a moving root a changed transform tells nothing, and the checks of drift find what has moved.
        let may_have_moved = transform_changed && !moved_trees.contains(&member.tree);

        // The motion of a member that has a source is recorded by its review, if it has in fact moved.
        if (is_dynamic && transform_changed) || (is_prop && may_have_moved) {
            self.record_motion(entity, false);
        }
        // A dynamic member is in no tree, so its moves need no review.
        if mesh_changed || (may_have_moved && !is_dynamic) {
            self.mark_dirty(entity);
        }
    }

    /// Marks the users of an edited mesh as dirty, and records that their vertices have changed.
    fn handle_mesh_edit(&mut self, mesh: AssetId<Mesh>, scene: &MembershipParams) {
        for entity in self.mesh_users.take(mesh) {
            if scene.uses_mesh(entity, mesh) {
                self.record_motion(entity, true);
                self.mark_dirty(entity);
            }
        }
    }
}
