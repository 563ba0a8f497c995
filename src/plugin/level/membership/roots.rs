//! Follows the `StaticLevel` entities, and decides which tree holds each one's meshes.
//!
//! A level has a tree of its own, in its own space, so that moving it rebuilds nothing. But a game with no root entity
//! marks each mesh, and a tree for each would cost in every frame and could not be drawn from near to far. So where
//! there are many levels, those that are small and still share one tree, in world space.

use bevy::prelude::*;

use super::motion::MotionHistory;
use crate::plugin::level::components::LevelStatus;

/// While there are at most this many levels, each new one gets a tree of its own.
pub const MAX_SEPARATE_LEVELS: usize = 8;
/// A level with more triangles than this in a tree gets its own, so that its edits do not hold up the others'.
const MAX_SHARED_TRIANGLES: usize = 16_384;

/// Names a tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum TreeId {
    /// The tree of the level with this root.
    Own(Entity),
    /// The tree that small levels share.
    Shared,
}

/// What is kept for each `StaticLevel`.
pub struct LevelState {
    pub tree: TreeId,
    /// The root's transform as of the latest update. It is compared by value, since Bevy marks a root as changed
    /// whenever anything below it moves.
    pub transform: GlobalTransform,
    /// The figures of its meshes. Those of its tree are added when it is published.
    pub status: LevelStatus,
    /// Its meshes have changed since it was last published as ready.
    pub has_changed: bool,
    /// The level is dynamic from when it moves out of the shared tree until it may go back.
    motion: MotionHistory,
}

impl LevelState {
    pub fn new(root: Entity, transform: GlobalTransform, is_one_of_many: bool) -> Self {
        let tree = if is_one_of_many { TreeId::Shared } else { TreeId::Own(root) };
        Self { tree, transform, status: default(), has_changed: true, motion: default() }
    }

    /// Takes the root's transform for this frame, and chooses the level's tree. Returns whether that is another one.
    pub fn update(&mut self, root: Entity, transform: GlobalTransform, frame: u32) -> bool {
        let has_moved = self.transform != transform;
        self.transform = transform;

        let is_large = self.status.triangles > MAX_SHARED_TRIANGLES;
        let old_tree = self.tree;
        if has_moved && (old_tree == TreeId::Shared || self.motion.is_dynamic()) {
            // Each move in the shared tree would cost a build. In its own tree it costs none.
            self.motion.mark_dynamic(frame);
            self.tree = TreeId::Own(root);
        } else if is_large {
            self.tree = TreeId::Own(root);
        } else if self.motion.is_dynamic() && self.motion.try_settle(frame) {
            // Only a level that left the shared tree by moving is dynamic, so no other level ever goes into it here.
            self.tree = TreeId::Shared;
        }
        self.tree != old_tree
    }
}
