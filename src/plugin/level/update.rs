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
    blocked::{BlockedOccluders, Blocker},
    components::{LevelStatus, NeverOccludes, Occluder, StaticLevel},
    looks::LookChanges,
    members::Levels,
    placement::{Root, Scene},
    reasons::NotOccluding,
    rebuilt_meshes::RebuiltMeshes,
    roots::{Level, MAX_SEPARATE_LEVELS, TreeId},
    shapes::Shapes,
    solids::Solids,
    surfaces::UsedWalls,
    tree::Source,
};
use crate::{
    plugin::{
        changes::{Change, Since, for_each_change},
        index::EntityIndex,
        stats::SightlineStats,
    },
    slices,
};

pub fn observe_hierarchy(world: &mut World) {
    type Hierarchy = (ChildOf, StaticLevel);
    type Kind = (Mesh3d, MeshMaterial3d<StandardMaterial>, Occluder, NeverOccludes, SkinnedMesh, MeshMorphWeights);
    world.add_observer(|event: On<Insert, Hierarchy>, mut levels: ResMut<Levels>| levels.reconsider(event.entity));
    world.add_observer(|event: On<Remove, Hierarchy>, mut levels: ResMut<Levels>| levels.reconsider(event.entity));
    world.add_observer(|event: On<Add, Kind>, mut levels: ResMut<Levels>| levels.reconsider_alone(event.entity));
    world.add_observer(|event: On<Remove, Kind>, mut levels: ResMut<Levels>| levels.reconsider_alone(event.entity));
}

/// The most restless meshes that hide things without being marked `Occluder`.
const MAX_MOVERS: usize = 1024;

/// While a root moves, each of its meshes is checked against its place once in this many frames, besides when it is used.
const CHECK_EVERY: usize = 16;

const MIN_CHECKED: usize = 256;

/// Adds the meshes that have left their places to `moved`. Returns the greatest drift of the others.
fn check_places(sources: &[Option<Source>], root: &Root, scene: &Scene, moved: &mut Vec<Entity>) -> f32 {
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
    fn follow_roots(
        &mut self,
        roots: &Query<(Entity, &GlobalTransform), With<StaticLevel>>,
        scene: &Scene,
    ) -> HashSet<TreeId> {
        let are_many = roots.count() > MAX_SEPARATE_LEVELS;
        let mut moved = HashSet::new();
        for (root, &transform) in roots {
            let level = self.roots.entry(root).or_insert_with(|| {
                // It may be older than the observers.
                self.reparented.push(root);
                Level::new(root, transform, are_many)
            });
            if level.follow(root, transform, self.frame) {
                self.reparented.push(root);
            } else if level.tree == TreeId::Own(root) && self.move_tree(root, transform, scene) {
                moved.insert(TreeId::Own(root));
            }
        }
        moved
    }

    /// Returns whether the level's own tree was somewhere else.
    fn move_tree(&mut self, level: Entity, transform: GlobalTransform, scene: &Scene) -> bool {
        let Some(tree) = self.trees.get_mut(&TreeId::Own(level)) else { return false };
        let old = std::mem::replace(&mut tree.transform, transform);
        if old == transform {
            if let Some(root) = tree.moving_root.take() {
                tree.drift = check_places(tree.sources(), &root, scene, &mut self.changed);
            }
            return false;
        }
        tree.revise();
        (tree.drift, tree.moving_root) = (0.0, None);
        let root = Root::new(&transform);
        if (root.scale / Root::new(&old).scale - 1.0).abs() < 1e-4 {
            let share = tree.sources().len().div_ceil(CHECK_EVERY).max(MIN_CHECKED);
            let mut shares = tree.sources().chunks(share);
            let turn = self.frame as usize % shares.len().max(1);
            check_places(shares.nth(turn).unwrap_or_default(), &root, scene, &mut self.changed);
            (tree.drift, tree.moving_root) = (root.rounding(tree.longest_span), Some(root));
        } else {
            // What counts as a prop depends on its scale.
            self.reparented.push(level);
        }
        true
    }

    /// Drops the levels that have gone, once their meshes have left, and the trees that no level is in.
    fn drop_unused(&mut self, scene: &Scene) {
        if self.roots.len() > scene.roots.count() {
            self.roots.retain(|&root, level| level.status.meshes > 0 || scene.roots.contains(root));
        }
        self.trees.retain(|&id, _| match id {
            TreeId::Own(root) => self.roots.get(&root).is_some_and(|level| level.tree == id),
            TreeId::Shared => self.roots.values().any(|level| level.tree == id),
        });
    }

    #[inline]
    fn note_change(&mut self, change: &Change<Mesh3d, GlobalTransform>, moved_trees: &HashSet<TreeId>) {
        let Some(member) = self.member(change.entity) else { return };
        let (is_restless, is_prop) = (member.unrest.is_restless(), member.source == Err(NotOccluding::TooSmall));
        let may_have_moved = change.second_changed && !moved_trees.contains(&member.tree);
        if (is_restless && change.second_changed) || (is_prop && may_have_moved) {
            self.disturb(change.entity, false);
        }
        if change.first_changed || (may_have_moved && !is_restless) {
            self.changed.push(change.entity);
        }
    }

    fn note_edit(&mut self, mesh: AssetId<Mesh>, scene: &Scene) {
        for entity in self.mesh_users.take(mesh) {
            if scene.mesh_handles.get(entity).is_ok_and(|handle| handle.id() == mesh) {
                self.disturb(entity, true);
                self.changed.push(entity);
            }
        }
    }

    /// Sends the restless members that have been still for long enough back to their trees.
    fn calm_down(&mut self) {
        let (mut restless, frame) = (std::mem::take(&mut self.restless), self.frame);
        restless.retain(|&entity| {
            let Some(member) = self.member_mut(entity).filter(|member| member.unrest.is_restless()) else {
                return false;
            };
            let is_calm = member.unrest.calm_down(frame);
            self.changed.extend(is_calm.then_some(entity));
            !is_calm
        });
        self.restless = restless;
    }

    /// Returns the levels of those whose own trees are still being built.
    fn choose_movers(&mut self, scene: &Scene, shapes: &Shapes, blocked: &BlockedOccluders) -> EntityHashSet {
        let (mut movers, mut unready) = (Vec::new(), EntityHashSet::new());
        let members = self.restless.iter().filter_map(|&entity| Some((entity, self.member(entity)?)));
        for (rank, (entity, member)) in
            members.filter(|(_, member)| member.source == Err(NotOccluding::Moving)).enumerate()
        {
            if rank >= MAX_MOVERS || member.unrest.is_being_reshaped(self.frame) {
                blocked.note(entity, Blocker::Mesh(NotOccluding::Moving));
                // One stands for all that are past the limit, which may be very many.
                if rank >= MAX_MOVERS {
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
        self.movers = movers;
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
    fn follow(&mut self, levels: &mut Levels, scene: &Scene, shapes: &mut Shapes, solids: &mut Solids) {
        if self.events.is_empty() {
            return;
        }
        let mut gone = HashSet::new();
        let mut leaving = HashSet::new();
        for event in self.events.read() {
            if let Some(mesh) = shapes.forget(event) {
                levels.note_edit(mesh, scene);
            }
            leaving.extend(Shapes::about_to_leave(event, &scene.assets));
            if let AssetEvent::Removed { id } = *event {
                gone.insert(id);
            }
        }
        levels.changed.extend(&levels.loading);
        if !leaving.is_empty() {
            for &mesh in leaving.difference(&self.rebuilt.among(&leaving, levels.frame)) {
                shapes.rescue(mesh, &scene.assets);
            }
        }
        if !gone.is_empty() {
            solids.forget(|(mesh, _)| gone.contains(mesh));
        }
    }
}

pub(super) fn update_levels(
    mut levels: ResMut<Levels>,
    mut shapes: ResMut<Shapes>,
    mut index: ResMut<EntityIndex>,
    mut solids: ResMut<Solids>,
    mut looks: LookChanges,
    mut used: ResMut<UsedWalls>,
    mut stats: ResMut<SightlineStats>,
    mut mesh_edits: MeshEdits,
    mut statuses: Query<(Entity, &mut LevelStatus), With<StaticLevel>>,
    roots: Query<(Entity, &GlobalTransform), With<StaticLevel>>,
    blocked: Res<BlockedOccluders>,
    scene: Scene,
    ticks: SystemChangeTick,
    placements: Query<(Entity, Ref<Mesh3d>, Ref<GlobalTransform>), Or<(With<ChildOf>, With<StaticLevel>)>>,
    occluders: Query<(Entity, &Mesh3d), With<Occluder>>,
) {
    let start = Instant::now();
    let levels = &mut *levels;
    used.0.iter_mut().for_each(Vec::clear);
    levels.frame = levels.frame.wrapping_add(1);
    let moved_trees = levels.follow_roots(&roots, &scene);
    looks.follow(Since::last_run(&ticks), levels, &scene, &mut solids);
    mesh_edits.follow(levels, &scene, &mut shapes, &mut solids);
    // Below a moving root, every mesh's transform changes: that needs no look at each member.
    let all_have_moved = moved_trees.len() == levels.trees.len();
    if all_have_moved {
        levels.restless.clone().into_iter().for_each(|entity| levels.disturb(entity, false));
    }
    if !levels.trees.is_empty() {
        for_each_change(&placements, Since::last_run(&ticks), |change| {
            if change.first_changed || !all_have_moved {
                levels.note_change(&change, &moved_trees);
            }
        });
    }
    index.moves_as_one = !moved_trees.is_empty();
    levels.calm_down();

    let changed = levels.take_changed(&scene);
    levels.review(changed, false, &scene, &mut shapes, &mut solids);
    let blocks = slices::in_slice(start, || levels.find_blocks(&index));
    levels.review(blocks, true, &scene, &mut shapes, &mut solids);
    levels.drop_unused(&scene);
    let members = levels.roots.values().map(|level| level.status.meshes).sum();
    let mut users = std::mem::take(&mut levels.mesh_users);
    users.tidy(members, |entity, mesh| {
        levels.member(entity).is_some() && scene.mesh_handles.get(entity).is_ok_and(|handle| handle.id() == mesh)
    });
    levels.mesh_users = users;

    for (entity, mesh) in &occluders {
        // An edited mesh is read again here, so it never occludes as it was.
        match scene.read(entity, mesh, &mut shapes) {
            Ok(shape) => _ = scene.paint(entity, mesh.id(), shape, &mut solids).shape.tree(),
            Err(NotOccluding::Loading) => blocked.note(entity, Blocker::Mesh(NotOccluding::Loading)),
            // Reading it has warned of any other fault.
            Err(_) => {}
        }
    }
    for &entity in &levels.loading {
        blocked.note(entity, Blocker::Mesh(NotOccluding::Loading));
    }
    looks.images.iter().for_each(|images| solids.end_frame(images));
    let is_busy = solids.is_busy() || !levels.loose.is_empty();
    let mut unready = levels.choose_movers(&scene, &shapes, &blocked);
    unready.extend(levels.loading.iter().filter_map(|&entity| Some(levels.member(entity)?.level)));
    unready.extend(levels.advance_trees());
    levels.publish(&mut statuses, |level| !is_busy && !unready.contains(&level));
    slices::in_slice(start, slices::run_queue);
    stats.level_time = start.elapsed();
}
