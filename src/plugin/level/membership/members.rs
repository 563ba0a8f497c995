//! The record of every level, tree and member.

use bevy::{
    ecs::entity::{EntityHashMap, EntityHashSet},
    platform::collections::HashMap,
    prelude::*,
};

use super::{
    asset_users::AssetUsers,
    motion::MotionHistory,
    occluding_area::OccludingArea,
    placement::MembershipParams,
    roots::{LevelState, TreeId},
};
use crate::plugin::level::{
    build::{source::SourceMesh, tree::LevelTree},
    reasons::NotOccluding,
};

/// A mesh that spans this share of its level is no prop, whatever the level's units.
pub const MIN_FRACTION_OF_LEVEL: f32 = 1.0 / 50.0;

/// Whether a small mesh occludes as a part of something large.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum BlockStatus {
    /// It is large, or has no flat sides, or keeps moving.
    #[default]
    Ineligible,
    /// It is a prop, but would be a block if it touched enough others.
    Candidate,
    /// It is in a large group of small meshes, so it occludes.
    Block,
}

/// A mesh of a level, as of its latest review.
#[derive(Clone, Copy)]
pub struct LevelMember {
    pub(super) entity: Entity,
    /// The `StaticLevel` that it is below, or has.
    pub level: Entity,
    pub tree: TreeId,
    /// The index of its source in the tree, or why it has none.
    pub source: Result<u32, NotOccluding>,
    pub motion: MotionHistory,
    pub block_status: BlockStatus,
    /// What it adds to its level's status.
    pub(super) area: OccludingArea,
}

/// Every level, with its tree and its members.
#[derive(Resource, Default)]
pub struct Levels {
    pub trees: HashMap<TreeId, LevelTree>,
    /// The levels, by their `StaticLevel` entities.
    pub roots: EntityHashMap<LevelState>,
    /// The members, by entity index.
    pub(super) members: Vec<Option<LevelMember>>,
    /// Members whose mesh has not loaded.
    pub loading: EntityHashSet,
    /// Entities that may have changed level, with all below them.
    pub dirty_subtrees: Vec<Entity>,
    /// Entities that must be reviewed, without what is below them.
    pub dirty: Vec<Entity>,
    /// See [`SightlinePlugin::min_occluder_size`](crate::SightlinePlugin::min_occluder_size).
    pub min_occluder_size: f32,
    /// The number of updates so far. It wraps around.
    pub frame: u32,
    /// Small meshes that may have come to touch others.
    pub block_candidates: Vec<Entity>,
    /// The members that use each mesh asset.
    pub mesh_users: AssetUsers<Mesh>,
    /// The members that keep changing. It may hold some that have gone or come to rest since the latest update.
    pub dynamic_members: Vec<Entity>,
    /// Those of them that occlude in this frame, as an `Occluder` does.
    pub dynamic_occluders: Vec<Entity>,
}

impl Levels {
    pub fn new(min_occluder_size: f32) -> Self {
        Self { min_occluder_size, ..default() }
    }

    /// Has the entity and all below it reviewed in the next update.
    pub fn mark_subtree_dirty(&mut self, entity: Entity) {
        self.dirty_subtrees.push(entity);
    }

    /// Has the entity alone reviewed in the next update.
    pub fn mark_dirty(&mut self, entity: Entity) {
        self.dirty.push(entity);
    }

    /// `None` if the entity is no mesh of a level.
    #[inline]
    pub fn member(&self, entity: Entity) -> Option<&LevelMember> {
        // Bevy reuses entity indices, so the slot may hold a member of another generation.
        self.members.get(entity.index_u32() as usize)?.as_ref().filter(|member| member.entity == entity)
    }

    #[inline]
    pub fn member_mut(&mut self, entity: Entity) -> Option<&mut LevelMember> {
        self.members.get_mut(entity.index_u32() as usize)?.as_mut().filter(|member| member.entity == entity)
    }

    /// Notes that a member has moved, or that its vertices have changed.
    #[inline]
    pub fn record_motion(&mut self, entity: Entity, vertices_changed: bool) {
        let frame = self.frame;
        let Some(member) = self.member_mut(entity) else { return };
        let became_dynamic = member.motion.record_change(frame, vertices_changed);
        if became_dynamic {
            self.dynamic_members.push(entity);
        }
    }

    /// Starts to bring the entity's member into the cache, for a call of [`member`](Self::member) soon after.
    #[inline]
    pub fn prefetch_member(&self, entity: Entity) {
        if let Some(slot) = self.members.get(entity.index_u32() as usize) {
            crate::simd::prefetch(slot);
        }
    }

    /// The entity's source, if its level's tree holds its polygons as they are now.
    #[inline]
    pub fn current_source(&self, entity: Entity, transforms: &Query<&GlobalTransform>) -> Option<&SourceMesh> {
        let member = self.member(entity)?;
        self.trees.get(&member.tree)?.current_source(member.source.ok()?, transforms)
    }

    /// Takes every entity that must be reviewed, once each, in the order of their indices.
    pub fn take_dirty(&mut self, scene: &MembershipParams) -> Vec<Entity> {
        let mut dirty = std::mem::take(&mut self.dirty);
        let mut subtrees = std::mem::take(&mut self.dirty_subtrees);
        // With no level there is no member. The lists have been emptied all the same, or they would grow for ever.
        if self.roots.is_empty() {
            return Vec::new();
        }

        // Subtrees may overlap: each entity of a scene that has just been spawned is the root of one.
        let mut visited = EntityHashSet::new();
        while let Some(entity) = subtrees.pop() {
            dirty.push(entity);
            if let Ok(children) = scene.children.get(entity)
                && visited.insert(entity)
            {
                subtrees.extend_from_slice(children);
            }
        }

        // The second key keeps the generations of one index apart, so that equal entities end up side by side.
        dirty.sort_unstable_by_key(|entity| (entity.index_u32(), entity.to_bits()));
        dirty.dedup();
        dirty
    }
}
