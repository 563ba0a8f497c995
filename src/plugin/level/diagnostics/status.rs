//! Advances the trees' builds, and writes each level's `LevelStatus`.

use bevy::{ecs::entity::EntityHashSet, prelude::*};

use crate::plugin::level::{
    build::tree::LevelTree,
    components::{LevelStatus, StaticLevel},
    membership::{
        members::{Levels, MIN_FRACTION_OF_LEVEL},
        roots::{LevelState, TreeId},
    },
};

impl Levels {
    /// Takes the finished builds and starts the next. Returns the levels that wait for one.
    pub fn advance_trees(&mut self) -> EntityHashSet {
        let mut waiting = EntityHashSet::new();
        for (&id, tree) in &mut self.trees {
            let scale = tree.transform.scale().abs().max_element();
            let level_size = tree.bounds.half_size().max_element() * 2.0;
            let is_idle = tree.advance_build((self.min_occluder_size / scale).min(level_size * MIN_FRACTION_OF_LEVEL));
            match id {
                _ if is_idle => {}
                TreeId::Own(level) => _ = waiting.insert(level),
                TreeId::Shared => waiting.extend(tree.unbuilt_sources().map(|source| source.level)),
            }
        }
        waiting
    }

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
