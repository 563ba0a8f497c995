//! Writes each level's `LevelStatus`.

use bevy::prelude::*;

use crate::plugin::level::{
    build::tree::LevelTree,
    components::{LevelStatus, StaticLevel},
    membership::{
        members::Levels,
        roots::{LevelState, TreeId},
    },
};

impl Levels {
    pub fn publish_statuses(
        &mut self,
        statuses: &mut Query<(Entity, &mut LevelStatus), With<StaticLevel>>,
        is_ready: impl Fn(Entity) -> bool,
    ) {
        for (root, mut published) in statuses {
            let Some(level) = self.roots.get_mut(&root) else { continue };
            let ready = level.status.meshes > 0 && is_ready(root);
            // Other levels' builds are no news to one in the shared tree.
            if level.tree == TreeId::Shared && !level.has_changed && published.ready == ready {
                continue;
            }
            level.has_changed = !ready && level.status.meshes > 0;
            level.status.shortfalls.sort_by(|a, b| b.area.total_cmp(&a.area));
            published.set_if_neq(level_status(level, self.trees.get(&level.tree), ready));
        }
    }
}

fn level_status(level: &LevelState, tree: Option<&LevelTree>, ready: bool) -> LevelStatus {
    let own = LevelStatus { ready, progress: 1.0, ..level.status.clone() };
    let Some(tree) = tree else { return own };
    let is_shared = level.tree == TreeId::Shared;
    let share = if is_shared { own.triangles as f64 / tree.stats.triangles.max(1) as f64 } else { 1.0 };
    let share_of = |total: usize| (total as f64 * share).ceil() as usize;
    LevelStatus {
        progress: if is_shared && !level.has_changed { 1.0 } else { tree.stats.progress },
        polygons: share_of(tree.stats.polygons),
        nodes: share_of(tree.stats.nodes),
        bytes: share_of(tree.stats.bytes),
        depth: tree.stats.depth,
        build_time: tree.stats.build_time,
        builds: tree.stats.builds,
        ..own
    }
}
