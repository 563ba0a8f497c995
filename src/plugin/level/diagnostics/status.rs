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
    /// Writes the status of each level for which there is news. `is_ready` tells whether a level waits for nothing.
    pub fn publish_statuses(
        &mut self,
        statuses: &mut Query<(Entity, &mut LevelStatus), With<StaticLevel>>,
        is_ready: impl Fn(Entity) -> bool,
    ) {
        for (root, mut published) in statuses {
            let Some(level) = self.roots.get_mut(&root) else { continue };
            let has_meshes = level.status.meshes > 0;
            let ready = has_meshes && is_ready(root);

            // Other levels' builds are no news to one in the shared tree.
            if level.tree == TreeId::Shared && !level.has_changed && published.ready == ready {
                continue;
            }

            // A level that is not ready stays marked, so that its progress is published in every frame.
            level.has_changed = has_meshes && !ready;
            level.status.shortfalls.sort_by(|a, b| b.area.total_cmp(&a.area));
            // Games watch for `Changed<LevelStatus>`, so an equal status is not written.
            published.set_if_neq(level_status(level, self.trees.get(&level.tree), ready));
        }
    }
}

/// The figures of a level's members, together with those of its tree.
fn level_status(level: &LevelState, tree: Option<&LevelTree>, ready: bool) -> LevelStatus {
    let of_members = LevelStatus { ready, progress: 1.0, ..level.status.clone() };
    let Some(LevelTree { stats, .. }) = tree else { return of_members };

    // The shared tree's sizes are divided among its levels by their triangles.
    let is_shared = level.tree == TreeId::Shared;
    let fraction = if is_shared { of_members.triangles as f64 / stats.triangles.max(1) as f64 } else { 1.0 };
    let share_of = |total: usize| (total as f64 * fraction).ceil() as usize;
    LevelStatus {
        // The shared tree may be building for other levels, while this one is done.
        progress: if is_shared && !level.has_changed { 1.0 } else { stats.progress },
        polygons: share_of(stats.polygons),
        nodes: share_of(stats.nodes),
        bytes: share_of(stats.bytes),
        depth: stats.depth,
        build_time: stats.build_time,
        builds: stats.builds,
        ..of_members
    }
}
