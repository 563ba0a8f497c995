//! Finds small meshes that touch each other and so make up something large, such as a wall of blocks.

use bevy::{ecs::entity::EntityHashSet, prelude::*};

use super::members::{BlockStatus, Levels};
use crate::{geometry::Bounds, plugin::index::EntityIndex, time_slicing::is_slice_expired};

/// Props that happen to touch come in smaller groups than this.
const MIN_BLOCKS_PER_GROUP: usize = 16;
/// A group is large if it spans this many times a prop's size, in two directions.
const MIN_GROUP_SPAN: f32 = 2.0;
/// Blocks touch across a gap of this share of their size.
const MAX_RELATIVE_GAP: f32 = 0.02;
/// About the most small meshes that are looked at in a frame.
const MAX_VISITS_PER_FRAME: usize = 1 << 17;

impl Levels {
    /// Takes the small meshes that are new or have moved. Returns those, and their neighbours, that are blocks.
    pub fn find_blocks(&mut self, index: &EntityIndex) -> Vec<Entity> {
        let (mut blocks, mut visited, mut group) = (Vec::new(), EntityHashSet::new(), Vec::new());
        while visited.len() < MAX_VISITS_PER_FRAME
            && !is_slice_expired()
            && let Some(first) = self.block_candidates.pop()
        {
            let Some(tree) = self
                .member(first)
                .filter(|member| member.block_status == BlockStatus::Candidate)
                .map(|member| member.tree)
            else {
                continue;
            };
            group.clear();
            group.extend(visited.insert(first).then_some(first));
            let (mut next, mut extent, mut touches_a_block) = (0, Bounds::EMPTY, false);
            while let Some(&entity) = group.get(next) {
                next += 1;
                let Some(own) = index.occludable.bounds_of(entity) else { continue };
                extent = extent.union(own);
                let reach = own.grown(own.half_size().max_element() * 2.0 * MAX_RELATIVE_GAP);
                index.occludable.search(
                    |bounds| bounds.overlaps(reach),
                    |other| match self
                        .member(other)
                        .filter(|member| member.tree == tree)
                        .map(|member| member.block_status)
                    {
                        Some(BlockStatus::Block) => touches_a_block = true,
                        Some(BlockStatus::Candidate) if visited.insert(other) => group.push(other),
                        _ => {}
                    },
                );
            }
            let spans = (extent.half_size() * 2.0).cmpge(Vec3A::splat(MIN_GROUP_SPAN * self.min_occluder_size));
            if touches_a_block || (group.len() >= MIN_BLOCKS_PER_GROUP && spans.bitmask().count_ones() >= 2) {
                blocks.extend(&group);
            }
        }
        // Or each would have its whole group searched again in a later frame.
        self.block_candidates.retain(|entity| !visited.contains(entity));
        blocks
    }
}
