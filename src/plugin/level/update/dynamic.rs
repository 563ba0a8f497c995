//! Follows the members that keep moving.

use bevy::ecs::entity::EntityHashSet;

use crate::plugin::level::{
    diagnostics::blocked::{BlockedOccluders, BlockedReason},
    membership::{members::Levels, placement::MembershipParams},
    reasons::NotOccluding,
    shapes::ShapeCache,
};

/// The most restless meshes that hide things without being marked `Occluder`.
const MAX_DYNAMIC_OCCLUDERS: usize = 1024;

impl Levels {
    /// Sends the restless members that have been still for long enough back to their trees.
    pub(super) fn settle_dynamic_members(&mut self) {
        let (mut restless, frame) = (std::mem::take(&mut self.dynamic_members), self.frame);
        restless.retain(|&entity| {
            let Some(member) = self.member_mut(entity).filter(|member| member.motion.is_dynamic()) else {
                return false;
            };
            let is_calm = member.motion.try_settle(frame);
            self.dirty.extend(is_calm.then_some(entity));
            !is_calm
        });
        self.dynamic_members = restless;
    }

    /// Returns the levels of those whose own trees are still being built.
    pub(super) fn select_dynamic_occluders(
        &mut self,
        scene: &MembershipParams,
        shapes: &ShapeCache,
        blocked: &BlockedOccluders,
    ) -> EntityHashSet {
        let (mut movers, mut unready) = (Vec::new(), EntityHashSet::new());
        let members = self.dynamic_members.iter().filter_map(|&entity| Some((entity, self.member(entity)?)));
        for (rank, (entity, member)) in
            members.filter(|(_, member)| member.source == Err(NotOccluding::Moving)).enumerate()
        {
            if rank >= MAX_DYNAMIC_OCCLUDERS || member.motion.vertices_changed_in(self.frame) {
                blocked.record(entity, BlockedReason::Mesh(NotOccluding::Moving));
                // One stands for all that are past the limit, which may be very many.
                if rank >= MAX_DYNAMIC_OCCLUDERS {
                    break;
                }
                continue;
            }
            let Some(shape) = scene.mesh_handles.get(entity).ok().and_then(|mesh| shapes.get(mesh.id())) else {
                continue;
            };
            match shape.tree_without_stalling() {
                Some(_) => movers.push(entity),
                None => _ = unready.insert(member.level),
            }
        }
        self.dynamic_occluders = movers;
        unready
    }
}
