//! Follows the levels' roots, and moves their trees with them.
//!
//! When a root moves, so does the `GlobalTransform` of every mesh below it, and change ticks cannot show which have
//! moved within the level. Those are found by their drift instead.

use bevy::{platform::collections::HashSet, prelude::*};

use crate::plugin::level::{
    build::{placement::RootTransform, source::SourceMesh},
    components::StaticLevel,
    membership::{
        members::Levels,
        placement::MembershipParams,
        roots::{LevelState, MAX_SEPARATE_LEVELS, TreeId},
    },
};

/// While a root moves, each of its meshes has its drift checked once in this many frames, besides when it is used.
const DRIFT_CHECK_INTERVAL_FRAMES: usize = 16;
/// At least this many of a tree's meshes are checked in each such frame, so a small level is checked whole.
const MIN_DRIFT_CHECKS_PER_FRAME: usize = 256;
/// A root whose scale changes by less than this share in a frame is only being moved or turned.
const SCALE_TOLERANCE: f32 = 1e-4;

/// The part of a moving tree's sources whose turn it is to be checked in this frame.
fn sources_due_for_check(sources: &[Option<SourceMesh>], frame: u32) -> &[Option<SourceMesh>] {
    let checks_per_frame = sources.len().div_ceil(DRIFT_CHECK_INTERVAL_FRAMES).max(MIN_DRIFT_CHECKS_PER_FRAME);
    let mut batches = sources.chunks(checks_per_frame);
    // The batches take turns. A tree with no sources has no batch, and the `max` avoids a division by 0.
    let turn = frame as usize % batches.len().max(1);
    batches.nth(turn).unwrap_or_default()
}

/// Adds the meshes that have left their places to `moved`. Returns the greatest drift of the others.
fn check_drift(
    sources: &[Option<SourceMesh>],
    root: &RootTransform,
    scene: &MembershipParams,
    moved: &mut Vec<Entity>,
) -> f32 {
    let mut max_drift = 0.0f32;
    for source in sources.iter().flatten() {
        match source.drift(root, &scene.transforms) {
            Some(drift) => max_drift = max_drift.max(drift),
            None => moved.push(source.entity),
        }
    }
    max_drift
}

impl Levels {
    /// Takes in the levels that are new or have moved. Returns the trees that have moved.
    pub(super) fn update_roots(
        &mut self,
        roots: &Query<(Entity, &GlobalTransform), With<StaticLevel>>,
        scene: &MembershipParams,
    ) -> HashSet<TreeId> {
        let are_many = roots.count() > MAX_SEPARATE_LEVELS;
        let mut moved_trees = HashSet::new();
        for (root, &transform) in roots {
            let level = self.roots.entry(root).or_insert_with(|| {
                // The level may be older than the observers, which would have marked it.
                self.dirty_subtrees.push(root);
                LevelState::new(root, transform, are_many)
            });

            let has_changed_tree = level.update(root, transform, self.frame);
            if has_changed_tree {
                // The reviews take each member out of the old tree, and place it in the new one.
                self.mark_subtree_dirty(root);
            } else if level.tree == TreeId::Own(root) && self.move_tree(root, transform, scene) {
                moved_trees.insert(TreeId::Own(root));
            }
        }
        moved_trees
    }

    /// Gives the tree of one level its root's transform. Returns whether the tree was somewhere else.
    fn move_tree(&mut self, level: Entity, transform: GlobalTransform, scene: &MembershipParams) -> bool {
        // A level has no tree until its first member has been reviewed.
        let Some(tree) = self.trees.get_mut(&TreeId::Own(level)) else { return false };
        let old_transform = std::mem::replace(&mut tree.transform, transform);
        if old_transform == transform {
            // A root that has just stopped has all of its meshes checked, since they are trusted from here on.
            if let Some(root) = tree.moving_root.take() {
                tree.max_drift = check_drift(tree.sources(), &root, scene, &mut self.dirty);
            }
            return false;
        }

        // The polygons are the same in the tree's space, but have all moved in the world's.
        tree.bump_revision();
        let root = RootTransform::new(&transform);
        let scale_ratio = root.max_scale / RootTransform::new(&old_transform).max_scale;
        if (scale_ratio - 1.0).abs() < SCALE_TOLERANCE {
            // Only some meshes are measured, so the bound on the drift stands in for its true value.
            check_drift(sources_due_for_check(tree.sources(), self.frame), &root, scene, &mut self.dirty);
            tree.max_drift = root.rounding_error_bound(tree.max_error_magnitude);
            tree.moving_root = Some(root);
        } else {
            // What counts as a prop depends on the scale, so every member is reviewed, which measures its drift too.
            tree.max_drift = 0.0;
            tree.moving_root = None;
            self.mark_subtree_dirty(level);
        }
        true
    }

    /// Drops the levels that have gone, once their meshes have left, and the trees that no level is in.
    pub(super) fn drop_unused(&mut self, scene: &MembershipParams) {
        // Every root that exists has an entry, so a surplus means that some have gone.
        if self.roots.len() > scene.roots.count() {
            self.roots.retain(|&root, level| level.status.meshes > 0 || scene.roots.contains(root));
        }
        self.trees.retain(|&id, _| match id {
            TreeId::Own(root) => self.roots.get(&root).is_some_and(|level| level.tree == id),
            TreeId::Shared => self.roots.values().any(|level| level.tree == id),
        });
    }
}
