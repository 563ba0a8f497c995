//! Follows the levels' root entities.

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

/// While a root moves, each of its meshes is checked against its place once in this many frames, besides when it is used.
const DRIFT_CHECK_INTERVAL_FRAMES: usize = 16;

const MIN_DRIFT_CHECKS_PER_FRAME: usize = 256;

/// Adds the meshes that have left their places to `moved`. Returns the greatest drift of the others.
fn check_drift(
    sources: &[Option<SourceMesh>],
    root: &RootTransform,
    scene: &MembershipParams,
    moved: &mut Vec<Entity>,
) -> f32 {
    let mut drift = 0.0f32;
    for source in sources.iter().flatten() {
        match source.drift(root, &scene.transforms) {
            Some(own) => drift = drift.max(own),
            None => moved.push(source.entity),
        }
    }
    drift
}

impl Levels {
    /// Takes in the levels that are new or have moved. Returns the trees that have moved.
    pub(super) fn update_roots(
        &mut self,
        roots: &Query<(Entity, &GlobalTransform), With<StaticLevel>>,
        scene: &MembershipParams,
    ) -> HashSet<TreeId> {
        let are_many = roots.count() > MAX_SEPARATE_LEVELS;
        let mut moved = HashSet::new();
        for (root, &transform) in roots {
            let level = self.roots.entry(root).or_insert_with(|| {
                // It may be older than the observers.
                self.dirty_subtrees.push(root);
                LevelState::new(root, transform, are_many)
            });
            if level.update(root, transform, self.frame) {
                self.dirty_subtrees.push(root);
            } else if level.tree == TreeId::Own(root) && self.move_tree(root, transform, scene) {
                moved.insert(TreeId::Own(root));
            }
        }
        moved
    }

    /// Returns whether the level's own tree was somewhere else.
    fn move_tree(&mut self, level: Entity, transform: GlobalTransform, scene: &MembershipParams) -> bool {
        let Some(tree) = self.trees.get_mut(&TreeId::Own(level)) else { return false };
        let old = std::mem::replace(&mut tree.transform, transform);
        if old == transform {
            if let Some(root) = tree.moving_root.take() {
                tree.max_drift = check_drift(tree.sources(), &root, scene, &mut self.dirty);
            }
            return false;
        }
        tree.bump_revision();
        (tree.max_drift, tree.moving_root) = (0.0, None);
        let root = RootTransform::new(&transform);
        if (root.max_scale / RootTransform::new(&old).max_scale - 1.0).abs() < 1e-4 {
            let share = tree.sources().len().div_ceil(DRIFT_CHECK_INTERVAL_FRAMES).max(MIN_DRIFT_CHECKS_PER_FRAME);
            let mut shares = tree.sources().chunks(share);
            let turn = self.frame as usize % shares.len().max(1);
            check_drift(shares.nth(turn).unwrap_or_default(), &root, scene, &mut self.dirty);
            (tree.max_drift, tree.moving_root) = (root.rounding_error_bound(tree.max_error_magnitude), Some(root));
        } else {
            // What counts as a prop depends on its scale.
            self.dirty_subtrees.push(level);
        }
        true
    }

    /// Drops the levels that have gone, once their meshes have left, and the trees that no level is in.
    pub(super) fn drop_unused(&mut self, scene: &MembershipParams) {
        if self.roots.len() > scene.roots.count() {
            self.roots.retain(|&root, level| level.status.meshes > 0 || scene.roots.contains(root));
        }
        self.trees.retain(|&id, _| match id {
            TreeId::Own(root) => self.roots.get(&root).is_some_and(|level| level.tree == id),
            TreeId::Shared => self.roots.values().any(|level| level.tree == id),
        });
    }
}
