//! Finds what has changed in the levels, once a frame.

mod changes;
mod dynamic;
mod roots;

use bevy::{
    ecs::{entity::EntityHashSet, system::SystemChangeTick},
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    platform::time::Instant,
    prelude::*,
};
use changes::MeshEdits;

use super::{
    components::{LevelStatus, NeverOccludes, Occluder, StaticLevel},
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
    plugin::{
        common::change_detection::{TickRange, for_each_change},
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
