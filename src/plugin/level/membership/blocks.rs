//! Finds small meshes that touch each other and so make up something large, such as a wall of blocks.
//!
//! A *group* is a connected set of candidates whose boxes touch. A breadth-first search of the octree finds it.

use bevy::{ecs::entity::EntityHashSet, prelude::*};

use super::{
    members::{BlockStatus, Levels},
    roots::TreeId,
};
use crate::{geometry::Bounds, plugin::index::EntityIndex, time_slicing::is_slice_expired};

/// Props that happen to touch come in smaller groups than this.
const MIN_BLOCKS_PER_GROUP: usize = 16;
/// A group is large if it spans this many times a prop's size, in two directions.
const MIN_GROUP_SPAN: f32 = 2.0;
/// Blocks touch across a gap of this share of their size.
const MAX_RELATIVE_GAP: f32 = 0.02;
/// No further group is searched in a frame once this many candidates have been visited.
const MAX_VISITS_PER_FRAME: usize = 1 << 17;

/// What is known of a group once it has been searched.
struct GroupExtent {
    /// A box around all of its meshes.
    bounds: Bounds,
    /// One of them touches a mesh that is a block already.
    touches_a_block: bool,
}

impl Levels {
    /// Works through the candidates that are new or have moved. Returns those, and their neighbours, that are blocks.
    ///
    /// Candidates for which there is no time are left for the next frame.
    pub fn find_blocks(&mut self, index: &EntityIndex) -> Vec<Entity> {
        let mut blocks = Vec::new();
        let mut visited = EntityHashSet::new();
        let mut group = Vec::new();
        while visited.len() < MAX_VISITS_PER_FRAME
            && !is_slice_expired()
            && let Some(first) = self.block_candidates.pop()
        {
            // The list may hold entities that have since gone, stopped being candidates, or joined an earlier group.
            let Some(member) = self.member(first) else { continue };
            if member.block_status != BlockStatus::Candidate || !visited.insert(first) {
                continue;
            }

            group.clear();
            group.push(first);
            let extent = self.grow_group(&mut group, member.tree, &mut visited, index);
            // A group that touches a block extends something that is large already, so it needs no size of its own.
            if extent.touches_a_block || (group.len() >= MIN_BLOCKS_PER_GROUP && self.is_large_group(extent.bounds)) {
                blocks.extend(&group);
            }
        }

        // A visited candidate that stayed in the list would have its whole group searched again in a later frame.
        self.block_candidates.retain(|entity| !visited.contains(entity));
        blocks
    }

    /// Adds to `group` every unvisited candidate of `tree` that touches one of its meshes, directly or not.
    fn grow_group(
        &self,
        group: &mut Vec<Entity>,
        tree: TreeId,
        visited: &mut EntityHashSet,
        index: &EntityIndex,
    ) -> GroupExtent {
        let mut extent = GroupExtent { bounds: Bounds::EMPTY, touches_a_block: false };

        // The group is its own queue: the meshes from `next` on have yet to be searched around.
        let mut next = 0;
        while let Some(&entity) = group.get(next) {
            next += 1;
            let Some(bounds) = index.occludable.bounds_of(entity) else { continue };
            extent.bounds = extent.bounds.union(bounds);

            // The gap is a share of the box's longest side, in world units.
            let reach = bounds.grown(bounds.half_size().max_element() * 2.0 * MAX_RELATIVE_GAP);
            let visit_neighbor = |neighbor| {
                // The octree also holds meshes that are in no level, or in another tree.
                let Some(member) = self.member(neighbor).filter(|member| member.tree == tree) else { return };
                match member.block_status {
                    BlockStatus::Block => extent.touches_a_block = true,
                    BlockStatus::Candidate if visited.insert(neighbor) => group.push(neighbor),
                    _ => {}
                }
            };
            index.occludable.search(|other| other.overlaps(reach), visit_neighbor);
        }
        extent
    }

    /// Whether a group with these bounds is wide enough, along at least two axes, to hide something.
    fn is_large_group(&self, bounds: Bounds) -> bool {
        let min_span = Vec3A::splat(MIN_GROUP_SPAN * self.min_occluder_size);
        // A row of blocks is wide along only one axis, and hides next to nothing.
        let wide_axes = (bounds.half_size() * 2.0).cmpge(min_span);
        wide_axes.bitmask().count_ones() >= 2
    }
}
