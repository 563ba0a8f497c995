//! Follows which meshes are in which level, and decides which of them go into its tree.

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
/// What a small mesh is to its neighbours.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum BlockStatus {
    /// It is large, or has no flat sides, or keeps moving.
    #[default]
    Ineligible,
    Candidate,
    Block,
}

#[derive(Clone, Copy)]
pub struct LevelMember {
    pub(super) entity: Entity,
    pub level: Entity,
    pub tree: TreeId,
    /// Its number in the level's tree, or why it has none.
    pub source: Result<u32, NotOccluding>,
    pub motion: MotionHistory,
    pub block_status: BlockStatus,
    pub(super) area: OccludingArea,
}

#[derive(Resource, Default)]
pub struct Levels {
    pub trees: HashMap<TreeId, LevelTree>,
    /// By `StaticLevel` entity.
    pub roots: EntityHashMap<LevelState>,
    /// By entity index.
    pub(super) members: Vec<Option<LevelMember>>,
    /// Members whose mesh has not loaded.
    pub loading: EntityHashSet,
    /// Entities that may have changed level, with all below them.
    pub dirty_subtrees: Vec<Entity>,
    pub dirty: Vec<Entity>,
    pub min_occluder_size: f32,
    pub frame: u32,
    /// Small meshes that may have come to touch others.
    pub block_candidates: Vec<Entity>,
    pub mesh_users: AssetUsers<Mesh>,
    /// It may hold some that have gone or come to rest since the latest update.
    pub dynamic_members: Vec<Entity>,
    /// The restless members that hide things as an `Occluder` does.
    pub dynamic_occluders: Vec<Entity>,
}

impl Levels {
    pub fn new(min_occluder_size: f32) -> Self {
        Self { min_occluder_size, ..default() }
    }

    /// Has the entity and all below it placed again in the next update.
    pub fn mark_subtree_dirty(&mut self, entity: Entity) {
        self.dirty_subtrees.push(entity);
    }

    /// The same, without what is below it.
    pub fn mark_dirty(&mut self, entity: Entity) {
        self.dirty.push(entity);
    }

    #[inline]
    pub fn member(&self, entity: Entity) -> Option<&LevelMember> {
        self.members.get(entity.index_u32() as usize)?.as_ref().filter(|member| member.entity == entity)
    }

    #[inline]
    pub fn member_mut(&mut self, entity: Entity) -> Option<&mut LevelMember> {
        self.members.get_mut(entity.index_u32() as usize)?.as_mut().filter(|member| member.entity == entity)
    }

    /// Notes that a member has moved, or that its vertices have changed.
    #[inline]
    pub fn record_motion(&mut self, entity: Entity, is_reshaped: bool) {
        let frame = self.frame;
        if self.member_mut(entity).is_some_and(|member| member.motion.record_change(frame, is_reshaped)) {
            self.dynamic_members.push(entity);
        }
    }

    #[inline]
    pub fn prefetch_member(&self, entity: Entity) {
        self.members.get(entity.index_u32() as usize).into_iter().for_each(crate::simd::prefetch);
    }

    /// The entity's source, if its level's tree holds its polygons as they are now.
    #[inline]
    pub fn current_source(&self, entity: Entity, transforms: &Query<&GlobalTransform>) -> Option<&SourceMesh> {
        let member = self.member(entity)?;
        self.trees.get(&member.tree)?.current_source(member.source.ok()?, transforms)
    }

    /// Every entity whose membership may be out of date, once.
    pub fn take_dirty(&mut self, scene: &MembershipParams) -> Vec<Entity> {
        let (mut changed, mut pending) = (std::mem::take(&mut self.dirty), std::mem::take(&mut self.dirty_subtrees));
        if self.roots.is_empty() {
            return Vec::new();
        }
        let mut visited = EntityHashSet::new();
        while let Some(entity) = pending.pop() {
            changed.push(entity);
            if let Ok(children) = scene.children.get(entity)
                && visited.insert(entity)
            {
                pending.extend_from_slice(children);
            }
        }
        changed.sort_unstable_by_key(|entity| (entity.index_u32(), entity.to_bits()));
        changed.dedup();
        changed
    }
}
