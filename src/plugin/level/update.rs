//! Finds what has changed in the levels, once a frame.

use bevy::{
    ecs::{entity::EntityHashSet, system::SystemChangeTick},
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    platform::{collections::HashSet, time::Instant},
    prelude::*,
};

use super::{
    components::{LevelStatus, NeverOccludes, Occluder, StaticLevel},
    members::{Levels, MIN_SHARE_OF_LEVEL},
    placement::Scene,
    shapes::{Shape, Shapes},
};
use crate::plugin::{
    changes::{Since, for_each_change},
    stats::SightlineStats,
};

pub fn observe_hierarchy(world: &mut World) {
    type Hierarchy = (ChildOf, StaticLevel);
    type Kind = (Mesh3d, Occluder, NeverOccludes, SkinnedMesh, MeshMorphWeights);
    world.add_observer(|event: On<Insert, Hierarchy>, mut levels: ResMut<Levels>| levels.reconsider(event.entity));
    world.add_observer(|event: On<Remove, Hierarchy>, mut levels: ResMut<Levels>| levels.reconsider(event.entity));
    world.add_observer(|event: On<Add, Kind>, mut levels: ResMut<Levels>| levels.reconsider_alone(event.entity));
    world.add_observer(|event: On<Remove, Kind>, mut levels: ResMut<Levels>| levels.reconsider_alone(event.entity));
}

pub(super) fn update_levels(
    mut levels: ResMut<Levels>,
    mut shapes: ResMut<Shapes>,
    mut stats: ResMut<SightlineStats>,
    mut mesh_events: MessageReader<AssetEvent<Mesh>>,
    mut statuses: Query<(Entity, &mut LevelStatus), With<StaticLevel>>,
    scene: Scene,
    ticks: SystemChangeTick,
    placements: Query<(Entity, Ref<Mesh3d>, Ref<GlobalTransform>), Or<(With<ChildOf>, With<StaticLevel>)>>,
    occluders: Query<(Entity, &Mesh3d), With<Occluder>>,
) {
    let start = Instant::now();
    let levels = &mut *levels;
    for (level, _) in &statuses {
        // Meshes that move against their root stay where they are in the world, and look unchanged.
        let (tree, place) = (levels.trees.entry(level).or_default(), scene.roots.get(level).ok().copied());
        if std::mem::replace(&mut tree.root_transform, place) != place {
            tree.revise();
            levels.reparented.push(level);
        }
    }

    if !mesh_events.is_empty() {
        let edited: HashSet<_> = mesh_events.read().filter_map(|event| shapes.forget(event)).collect();
        if !edited.is_empty() {
            levels.changed.extend(placements.iter().filter(|row| edited.contains(&row.1.id())).map(|row| row.0));
        }
        levels.changed.extend(&levels.loading);
    }
    if !levels.trees.is_empty() {
        for_each_change(&placements, Since::last_run(&ticks), |change| {
            if levels.member(change.entity).is_some() {
                levels.changed.push(change.entity);
            }
        });
    }
    let changed = levels.take_changed(&scene);
    levels.review(changed, &scene, &mut shapes);
    levels.trees.retain(|&level, tree| tree.status.meshes > 0 || statuses.contains(level));

    for (entity, mesh) in &occluders {
        // An edited mesh is read again here, so it never occludes as it was.
        _ = scene.read(entity, mesh, &mut shapes).map(Shape::tree);
    }
    let loading: EntityHashSet =
        levels.loading.iter().filter_map(|&entity| Some(levels.member(entity)?.level)).collect();
    for (level, mut status) in &mut statuses {
        if let Some(tree) = levels.trees.get_mut(&level) {
            let scale = scene.roots.get(level).map_or(1.0, |root| root.scale().abs().max_element());
            let prop_size = (levels.min_occluder_size / scale)
                .min(tree.extent.half_size().max_element() * 2.0 * MIN_SHARE_OF_LEVEL);
            tree.status.ready = tree.advance(prop_size) && tree.status.meshes > 0 && !loading.contains(&level);
            status.set_if_neq(tree.status.clone());
        }
    }
    stats.level_time = start.elapsed();
}
