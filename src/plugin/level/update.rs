//! Finds what has changed in the levels, once a frame.

use bevy::{
    ecs::{
        entity::EntityHashSet,
        system::{SystemChangeTick, SystemParam},
    },
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    platform::{collections::HashSet, time::Instant},
    prelude::*,
};

use super::{
    build::{placement::RootTransform, tree::SourceMesh},
    components::{LevelStatus, NeverOccludes, Occluder, StaticLevel},
    diagnostics::blocked::{BlockedOccluders, BlockedReason},
    membership::{
        material_changes::LevelMaterialChanges,
        members::{Levels, MIN_FRACTION_OF_LEVEL},
        placement::MembershipParams,
        rebuilt_meshes::RebuiltMeshes,
        roots::{LevelState, MAX_SEPARATE_LEVELS, TreeId},
    },
    opacity::solid_parts::SolidPartCache,
    reasons::NotOccluding,
    shapes::ShapeCache,
    surfaces::UsedOccluders,
};
use crate::{
    plugin::{
        common::change_detection::{ComponentChange, TickRange, for_each_change},
        diagnostics::stats::SightlineStats,
        index::EntityIndex,
    },
    time_slicing,
};

pub fn observe_hierarchy(world: &mut World) {
    type Hierarchy = (ChildOf, StaticLevel);
    type MembershipComponents =
        (Mesh3d, MeshMaterial3d<StandardMaterial>, Occluder, NeverOccludes, SkinnedMesh, MeshMorphWeights);
    world.add_observer(|event: On<Insert, Hierarchy>, mut levels: ResMut<Levels>| {
        levels.mark_subtree_dirty(event.entity)
    });
    world.add_observer(|event: On<Remove, Hierarchy>, mut levels: ResMut<Levels>| {
        levels.mark_subtree_dirty(event.entity)
    });
    world.add_observer(|event: On<Add, MembershipComponents>, mut levels: ResMut<Levels>| {
        levels.mark_dirty(event.entity)
    });
    world.add_observer(|event: On<Remove, MembershipComponents>, mut levels: ResMut<Levels>| {
        levels.mark_dirty(event.entity)
    });
}

/// The most restless meshes that hide things without being marked `Occluder`.
const MAX_DYNAMIC_OCCLUDERS: usize = 1024;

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
    fn update_roots(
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
    fn drop_unused(&mut self, scene: &MembershipParams) {
        if self.roots.len() > scene.roots.count() {
            self.roots.retain(|&root, level| level.status.meshes > 0 || scene.roots.contains(root));
        }
        self.trees.retain(|&id, _| match id {
            TreeId::Own(root) => self.roots.get(&root).is_some_and(|level| level.tree == id),
            TreeId::Shared => self.roots.values().any(|level| level.tree == id),
        });
    }

    #[inline]
    fn handle_entity_change(
        &mut self,
        change: &ComponentChange<Mesh3d, GlobalTransform>,
        moved_trees: &HashSet<TreeId>,
    ) {
        let Some(member) = self.member(change.entity) else { return };
        let (is_restless, is_prop) = (member.motion.is_dynamic(), member.source == Err(NotOccluding::TooSmall));
        let may_have_moved = change.second_changed && !moved_trees.contains(&member.tree);
        if (is_restless && change.second_changed) || (is_prop && may_have_moved) {
            self.record_motion(change.entity, false);
        }
        if change.first_changed || (may_have_moved && !is_restless) {
            self.dirty.push(change.entity);
        }
    }

    fn handle_mesh_edit(&mut self, mesh: AssetId<Mesh>, scene: &MembershipParams) {
        for entity in self.mesh_users.take(mesh) {
            if scene.mesh_handles.get(entity).is_ok_and(|handle| handle.id() == mesh) {
                self.record_motion(entity, true);
                self.dirty.push(entity);
            }
        }
    }

    /// Sends the restless members that have been still for long enough back to their trees.
    fn settle_dynamic_members(&mut self) {
        let (mut restless, frame) = (std::mem::take(&mut self.dynamic_members), self.frame);
        restless.retain(|&entity| {
            let Some(member) = self.member_mut(entity).filter(|member| member.motion.is_dynamic()) else {
                return false;
            };
            let is_calm = member.motion.try_settle(frame);
            self.dirty.extend(is_calm.then_some(entity));
            !is_calm
        });
        self.dynamic_members = restless;
    }

    /// Returns the levels of those whose own trees are still being built.
    fn select_dynamic_occluders(
        &mut self,
        scene: &MembershipParams,
        shapes: &ShapeCache,
        blocked: &BlockedOccluders,
    ) -> EntityHashSet {
        let (mut movers, mut unready) = (Vec::new(), EntityHashSet::new());
        let members = self.dynamic_members.iter().filter_map(|&entity| Some((entity, self.member(entity)?)));
        for (rank, (entity, member)) in
            members.filter(|(_, member)| member.source == Err(NotOccluding::Moving)).enumerate()
        {
            if rank >= MAX_DYNAMIC_OCCLUDERS || member.motion.vertices_changed_in(self.frame) {
                blocked.record(entity, BlockedReason::Mesh(NotOccluding::Moving));
                // One stands for all that are past the limit, which may be very many.
                if rank >= MAX_DYNAMIC_OCCLUDERS {
                    break;
                }
                continue;
            }
            let Some(shape) = scene.mesh_handles.get(entity).ok().and_then(|mesh| shapes.get(mesh.id())) else {
                continue;
            };
            match shape.tree_without_stalling() {
                Some(_) => movers.push(entity),
                None => _ = unready.insert(member.level),
            }
        }
        self.dynamic_occluders = movers;
        unready
    }
}

#[derive(SystemParam)]
pub(super) struct MeshEdits<'w, 's> {
    events: MessageReader<'w, 's, AssetEvent<Mesh>>,
    rebuilt: RebuiltMeshes<'w, 's>,
}

impl MeshEdits<'_, '_> {
    /// Has the members whose mesh assets have changed reviewed in this update.
    fn mark_affected_members(
        &mut self,
        levels: &mut Levels,
        scene: &MembershipParams,
        shapes: &mut ShapeCache,
        solids: &mut SolidPartCache,
    ) {
        if self.events.is_empty() {
            return;
        }
        let mut gone = HashSet::new();
        let mut leaving = HashSet::new();
        for event in self.events.read() {
            if let Some(mesh) = shapes.invalidate(event) {
                levels.handle_mesh_edit(mesh, scene);
            }
            leaving.extend(ShapeCache::pending_extraction(event, &scene.mesh_assets));
            if let AssetEvent::Removed { id } = *event {
                gone.insert(id);
            }
        }
        levels.dirty.extend(&levels.loading);
        if !leaving.is_empty() {
            for &mesh in leaving.difference(&self.rebuilt.find_rebuilt(&leaving, levels.frame)) {
                shapes.copy_before_extraction(mesh, &scene.mesh_assets);
            }
        }
        if !gone.is_empty() {
            solids.remove_where(|(mesh, _)| gone.contains(mesh));
        }
    }
}

impl Levels {
    /// Takes the finished builds and starts the next. Returns the levels that wait for one.
    fn advance_trees(&mut self) -> EntityHashSet {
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
}

pub(super) fn update_levels(
    mut levels: ResMut<Levels>,
    mut shapes: ResMut<ShapeCache>,
    mut index: ResMut<EntityIndex>,
    mut solids: ResMut<SolidPartCache>,
    mut looks: LevelMaterialChanges,
    mut used: ResMut<UsedOccluders>,
    mut stats: ResMut<SightlineStats>,
    mut mesh_edits: MeshEdits,
    mut statuses: Query<(Entity, &mut LevelStatus), With<StaticLevel>>,
    roots: Query<(Entity, &GlobalTransform), With<StaticLevel>>,
    blocked: Res<BlockedOccluders>,
    scene: MembershipParams,
    ticks: SystemChangeTick,
    placements: Query<(Entity, Ref<Mesh3d>, Ref<GlobalTransform>), Or<(With<ChildOf>, With<StaticLevel>)>>,
    occluders: Query<(Entity, &Mesh3d), With<Occluder>>,
) {
    let start = Instant::now();
    let levels = &mut *levels;
    used.0.iter_mut().for_each(Vec::clear);
    levels.frame = levels.frame.wrapping_add(1);
    let moved_trees = levels.update_roots(&roots, &scene);
    looks.mark_affected_members(TickRange::since_last_run(&ticks), levels, &scene, &mut solids);
    mesh_edits.mark_affected_members(levels, &scene, &mut shapes, &mut solids);
    // Below a moving root, every mesh's transform changes: that needs no look at each member.
    let all_have_moved = moved_trees.len() == levels.trees.len();
    if all_have_moved {
        levels.dynamic_members.clone().into_iter().for_each(|entity| levels.record_motion(entity, false));
    }
    if !levels.trees.is_empty() {
        for_each_change(&placements, TickRange::since_last_run(&ticks), |change| {
            if change.first_changed || !all_have_moved {
                levels.handle_entity_change(&change, &moved_trees);
            }
        });
    }
    index.level_root_moved = !moved_trees.is_empty();
    levels.settle_dynamic_members();

    let changed = levels.take_dirty(&scene);
    levels.update_members(changed, false, &scene, &mut shapes, &mut solids);
    let blocks = time_slicing::with_time_slice(start, || levels.find_blocks(&index));
    levels.update_members(blocks, true, &scene, &mut shapes, &mut solids);
    levels.drop_unused(&scene);
    let members = levels.roots.values().map(|level| level.status.meshes).sum();
    let mut users = std::mem::take(&mut levels.mesh_users);
    users.prune(members, |entity, mesh| {
        levels.member(entity).is_some() && scene.mesh_handles.get(entity).is_ok_and(|handle| handle.id() == mesh)
    });
    levels.mesh_users = users;

    for (entity, mesh) in &occluders {
        // An edited mesh is read again here, so it never occludes as it was.
        match scene.read_shape(entity, mesh, &mut shapes) {
            Ok(shape) => _ = scene.evaluate_opacity(entity, mesh.id(), shape, &mut solids).shape.tree(),
            Err(NotOccluding::Loading) => blocked.record(entity, BlockedReason::Mesh(NotOccluding::Loading)),
            // Reading it has warned of any other fault.
            Err(_) => {}
        }
    }
    for &entity in &levels.loading {
        blocked.record(entity, BlockedReason::Mesh(NotOccluding::Loading));
    }
    looks.images.iter().for_each(|images| solids.end_frame(images));
    let is_busy = solids.is_busy() || !levels.block_candidates.is_empty();
    let mut unready = levels.select_dynamic_occluders(&scene, &shapes, &blocked);
    unready.extend(levels.loading.iter().filter_map(|&entity| Some(levels.member(entity)?.level)));
    unready.extend(levels.advance_trees());
    levels.publish_statuses(&mut statuses, |level| !is_busy && !unready.contains(&level));
    time_slicing::with_time_slice(start, time_slicing::run_queue);
    stats.level_time = start.elapsed();
}
