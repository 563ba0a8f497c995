//! Keeps the meshes that occlude from outside a tree: those marked `Occluder`, and the dynamic members. Each is drawn
//! through its shape's own tree, where it stands in each frame.

use bevy::{
    ecs::{entity::EntityHashSet, system::SystemParam},
    prelude::*,
};

use crate::plugin::level::{
    components::Occluder,
    diagnostics::blocked::{BlockedOccluders, BlockedReason},
    membership::{members::Levels, placement::MembershipParams},
    opacity::solid_parts::SolidPartCache,
    reasons::NotOccluding,
    shapes::ShapeCache,
};

/// The most dynamic members that occlude without being marked `Occluder`.
const MAX_DYNAMIC_OCCLUDERS: usize = 1024;

/// The meshes that have `Occluder`, in a level or not.
#[derive(SystemParam)]
pub struct MarkedOccluders<'w, 's> {
    meshes: Query<'w, 's, (Entity, &'static Mesh3d), With<Occluder>>,
}

impl MarkedOccluders<'_, '_> {
    /// Has the shape, the solid part and the own tree of each made, if they are missing.
    pub(super) fn prepare(
        &self,
        scene: &MembershipParams,
        shapes: &mut ShapeCache,
        solid_parts: &mut SolidPartCache,
        blocked: &BlockedOccluders,
    ) {
        for (entity, mesh) in &self.meshes {
            // An edited mesh is read again here, so it never occludes as it was.
            match scene.read_shape(entity, mesh, shapes) {
                Ok(shape) => {
                    let opacity = scene.evaluate_opacity(entity, mesh.id(), shape, solid_parts);
                    // Asking for the tree builds it, or starts its build.
                    opacity.shape.tree();
                }
                Err(NotOccluding::Loading) => blocked.record(entity, BlockedReason::Mesh(NotOccluding::Loading)),
                // Reading the mesh has warned of any other fault.
                Err(_) => {}
            }
        }
    }
}

impl Levels {
    /// Has the dynamic members reviewed that have been still for long enough, which sends them back to their trees.
    pub(super) fn settle_dynamic_members(&mut self) {
        let frame = self.frame;
        let mut dynamic_members = std::mem::take(&mut self.dynamic_members);
        dynamic_members.retain(|&entity| {
            // An entity that has left its level, or has settled already, drops out of the list.
            let Some(member) = self.member_mut(entity).filter(|member| member.motion.is_dynamic()) else {
                return false;
            };
            let has_settled = member.motion.try_settle(frame);
            if has_settled {
                self.mark_dirty(entity);
            }
            !has_settled
        });
        self.dynamic_members = dynamic_members;
    }

    /// Chooses the dynamic members that occlude in this frame. Adds the levels of those whose own trees are still being
    /// built to `waiting_levels`.
    pub(super) fn select_dynamic_occluders(
        &mut self,
        scene: &MembershipParams,
        shapes: &ShapeCache,
        blocked: &BlockedOccluders,
        waiting_levels: &mut EntityHashSet,
    ) {
        // Only those count that would be in a tree if they stood still. A prop is none of them.
        let members = self.dynamic_members.iter().filter_map(|&entity| Some((entity, self.member(entity)?)));
        let candidates = members.filter(|(_, member)| member.source == Err(NotOccluding::Moving));

        let mut occluders = Vec::new();
        for (rank, (entity, member)) in candidates.enumerate() {
            if rank >= MAX_DYNAMIC_OCCLUDERS {
                // One stands for all that are past the limit, which may be very many.
                blocked.record(entity, BlockedReason::Mesh(NotOccluding::Moving));
                break;
            }
            // Its own tree would be out of date as soon as it was built, so none is asked for.
            if member.motion.vertices_changed_in(self.frame) {
                blocked.record(entity, BlockedReason::Mesh(NotOccluding::Moving));
                continue;
            }

            let Ok(mesh) = scene.mesh_handles.get(entity) else { continue };
            let Some(shape) = shapes.get(mesh.id()) else { continue };
            if shape.tree_without_stalling().is_some() {
                occluders.push(entity);
            } else {
                waiting_levels.insert(member.level);
            }
        }
        self.dynamic_occluders = occluders;
    }
}
