//! Brings the levels up to date, once a frame. [`update_levels`] lists the steps.
//!
//! | File | Job |
//! |---|---|
//! | [`roots`] | Follows the levels' roots, and moves their trees with them |
//! | [`changes`] | Finds the members that have changed, and marks them as dirty |
//! | [`dynamic`] | Keeps the meshes that occlude from outside a tree |

mod changes;
mod dynamic;
mod roots;

use bevy::{
    ecs::{
        entity::EntityHashSet,
        system::{SystemChangeTick, SystemParam},
    },
    platform::time::Instant,
    prelude::*,
};
pub use changes::observe_hierarchy;
use changes::{MemberMoves, MeshEdits};
use dynamic::MarkedOccluders;

use super::{
    components::{LevelStatus, StaticLevel},
    diagnostics::blocked::{BlockedOccluders, BlockedReason},
    membership::{
        material_changes::LevelMaterialChanges,
        members::{Levels, MIN_FRACTION_OF_LEVEL},
        placement::MembershipParams,
        roots::TreeId,
    },
    opacity::solid_parts::SolidPartCache,
    reasons::NotOccluding,
    shapes::ShapeCache,
    surfaces::UsedOccluders,
};
use crate::{
    plugin::{common::change_detection::TickRange, diagnostics::stats::SightlineStats, index::EntityIndex},
    time_slicing,
};

/// The resources that the update keeps.
#[derive(SystemParam)]
pub(super) struct LevelResources<'w> {
    levels: ResMut<'w, Levels>,
    shapes: ResMut<'w, ShapeCache>,
    solid_parts: ResMut<'w, SolidPartCache>,
    index: ResMut<'w, EntityIndex>,
}

/// All that tells what has changed since the last update.
#[derive(SystemParam)]
pub(super) struct LevelChanges<'w, 's> {
    roots: Query<'w, 's, (Entity, &'static GlobalTransform), With<StaticLevel>>,
    materials: LevelMaterialChanges<'w, 's>,
    meshes: MeshEdits<'w, 's>,
    moves: MemberMoves<'w, 's>,
    ticks: SystemChangeTick,
}

/// Where the update reports to.
#[derive(SystemParam)]
pub(super) struct LevelReports<'w, 's> {
    statuses: Query<'w, 's, (Entity, &'static mut LevelStatus), With<StaticLevel>>,
    blocked: Res<'w, BlockedOccluders>,
    used_occluders: ResMut<'w, UsedOccluders>,
    stats: ResMut<'w, SightlineStats>,
}

/// Takes in all that has changed in the levels, advances their builds, and publishes their statuses.
pub(super) fn update_levels(
    mut resources: LevelResources,
    mut changes: LevelChanges,
    mut reports: LevelReports,
    marked_occluders: MarkedOccluders,
    scene: MembershipParams,
) {
    let start = Instant::now();
    reports.used_occluders.clear();

    resources.mark_dirty_members(&mut changes, &scene);
    resources.review_dirty_members(&scene, start);
    resources.levels.drop_unused(&scene);
    resources.levels.prune_mesh_users(&scene);

    // A level is not ready while it waits for a mesh, for a dynamic member's own tree, or for a build.
    let mut waiting_levels = EntityHashSet::new();
    let LevelResources { levels, shapes, solid_parts, .. } = &mut resources;
    marked_occluders.prepare(&scene, shapes, solid_parts, &reports.blocked);
    levels.report_loading(&reports.blocked, &mut waiting_levels);

    // All of this frame's requests for solid parts have been made, so their tasks can start.
    if let Some(images) = &changes.materials.images {
        solid_parts.end_frame(images);
    }
    levels.select_dynamic_occluders(&scene, shapes, &reports.blocked, &mut waiting_levels);
    levels.advance_trees(&mut waiting_levels);

    // Solid parts and blocks are not tracked by level, so every level waits for all of them.
    let all_wait = solid_parts.is_busy() || !levels.block_candidates.is_empty();
    levels.publish_statuses(&mut reports.statuses, |level| !all_wait && !waiting_levels.contains(&level));

    // Without threads, the background work runs here, for what is left of the frame's slice.
    time_slicing::with_time_slice(start, time_slicing::run_queue);
    reports.stats.level_time = start.elapsed();
}

impl LevelResources<'_> {
    /// Begins the frame: moves the trees with their roots, and marks as dirty every member that may have changed.
    fn mark_dirty_members(&mut self, changes: &mut LevelChanges, scene: &MembershipParams) {
        let since = TickRange::since_last_run(&changes.ticks);
        let levels = &mut *self.levels;
        levels.frame = levels.frame.wrapping_add(1);

        let moved_trees = levels.update_roots(&changes.roots, scene);
        // The index has been updated already, so it reads this in the next frame.
        self.index.level_root_moved = !moved_trees.is_empty();

        changes.materials.mark_affected_members(since, levels, scene, &mut self.solid_parts);
        changes.meshes.mark_affected_members(levels, scene, &mut self.shapes, &mut self.solid_parts);
        changes.moves.mark_affected_members(since, levels, &moved_trees);
        // This comes last, so that a member which has moved in this frame does not settle.
        levels.settle_dynamic_members();
    }

    /// Reviews the dirty members, and then those of the props that turn out to be blocks. `start` is when the frame's
    /// slice of time began.
    fn review_dirty_members(&mut self, scene: &MembershipParams, start: Instant) {
        let Self { levels, shapes, solid_parts, index } = self;
        let dirty = levels.take_dirty(scene);
        levels.update_members(dirty, false, scene, shapes, solid_parts);

        // The reviews above have listed the new candidates. Those that are blocks get a second review, which admits
        // them.
        let blocks = time_slicing::with_time_slice(start, || levels.find_blocks(index));
        levels.update_members(blocks, true, scene, shapes, solid_parts);
    }
}

impl Levels {
    /// Keeps the table of each mesh's users from growing without end.
    fn prune_mesh_users(&mut self, scene: &MembershipParams) {
        let member_count = self.roots.values().map(|level| level.status.meshes).sum();

        // The table is taken out so that the test can borrow the rest.
        let mut mesh_users = std::mem::take(&mut self.mesh_users);
        mesh_users.prune(member_count, |entity, mesh| self.member(entity).is_some() && scene.uses_mesh(entity, mesh));
        self.mesh_users = mesh_users;
    }

    /// Records each member whose mesh has not loaded as blocked, and adds its level to `waiting_levels`.
    fn report_loading(&self, blocked: &BlockedOccluders, waiting_levels: &mut EntityHashSet) {
        for &entity in &self.loading {
            blocked.record(entity, BlockedReason::Mesh(NotOccluding::Loading));
            if let Some(member) = self.member(entity) {
                waiting_levels.insert(member.level);
            }
        }
    }

    /// Takes the finished builds and starts the next. Adds the levels that wait for one to `waiting_levels`.
    fn advance_trees(&mut self, waiting_levels: &mut EntityHashSet) {
        for (&id, tree) in &mut self.trees {
            // A prop is under both of these sizes, here in the tree's space.
            let scale = tree.transform.scale().abs().max_element();
            let prop_size = (self.min_occluder_size / scale).min(tree.size() * MIN_FRACTION_OF_LEVEL);
            let is_idle = tree.advance_build(prop_size);
            if is_idle {
                continue;
            }

            match id {
                TreeId::Own(level) => {
                    waiting_levels.insert(level);
                }
                // Of the levels that share a tree, only those wait that have a source on its way in.
                TreeId::Shared => waiting_levels.extend(tree.unbuilt_sources().map(|source| source.level)),
            }
        }
    }
}
