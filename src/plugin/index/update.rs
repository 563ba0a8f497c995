//! Brings the index up to date, once a frame.

use bevy::{
    camera::{
        primitives::{Aabb, Sphere},
        visibility::{
            DynamicSkinnedMeshBounds, NoCpuCulling, NoFrustumCulling, RenderLayers, VisibilityClass, VisibilityRange,
        },
    },
    ecs::system::SystemChangeTick,
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    pbr::decal::ForwardDecal,
    platform::{collections::HashSet, time::Instant},
    prelude::*,
};

use super::{
    EntityIndex,
    classify::{CullCategory, IndexData, center_as_bounds},
    components::{NeverOccluded, NonEmptyNodeFilter, world_bounds},
};
use crate::{
    geometry::Bounds,
    octree::OctreeKey,
    plugin::{
        common::change_detection::{ComponentChange, TickRange, for_each_change},
        diagnostics::stats::SightlineStats,
        materials::custom_types::CustomMaterialTypes,
    },
};

/// Moved entities are handled this many at a time, which the first-level cache holds.
const MOVE_BATCH_SIZE: usize = 64;

/// While more than this share of the entities keeps moving, sorting them into cells costs more than
/// testing each. They are sorted in again, over several frames, once the share is down to `CALM`.
const UNSORTED_ABOVE_MOVING_FRACTION: f32 = 0.4;
const RESORT_BELOW_MOVING_FRACTION: f32 = 0.1;
/// So few entities cost little either way.
const SMALL_ENTITY_COUNT: usize = 1024;

pub(in crate::plugin) fn observe_entities(world: &mut World) {
    type CategoryComponents = (
        (ViewVisibility, VisibilityClass, GlobalTransform, Aabb, Sphere, NoFrustumCulling, NeverOccluded, ForwardDecal),
        (Mesh3d, MeshMaterial3d<StandardMaterial>, SkinnedMesh, MeshMorphWeights, DynamicSkinnedMeshBounds),
        (PointLight, SpotLight, DirectionalLight, RectLight, LightProbe),
        (RenderLayers, VisibilityRange, NoCpuCulling),
    );
    world.add_observer(|event: On<Add, CategoryComponents>, mut index: ResMut<EntityIndex>| {
        index.mark_dirty(event.entity)
    });
    world.add_observer(|event: On<Remove, CategoryComponents>, mut index: ResMut<EntityIndex>| {
        index.mark_dirty(event.entity)
    });
}

pub(in crate::plugin) fn update_index(
    mut index: ResMut<EntityIndex>,
    mut stats: ResMut<SightlineStats>,
    mut material_events: MessageReader<AssetEvent<StandardMaterial>>,
    materials: Option<Res<Assets<StandardMaterial>>>,
    meshes: Res<Assets<Mesh>>,
    types: Res<CustomMaterialTypes>,
    ticks: SystemChangeTick,
    all: Query<IndexData, (With<ViewVisibility>, NonEmptyNodeFilter)>,
    boxes: Query<(Entity, Ref<GlobalTransform>, Ref<Aabb>), With<ViewVisibility>>,
    visibilities: Query<(Entity, Ref<InheritedVisibility>, Ref<Mesh3d>)>,
    spheres: Query<Entity, Changed<Sphere>>,
    skinned: Query<Entity, With<DynamicSkinnedMeshBounds>>,
    painted: Query<(Entity, &MeshMaterial3d<StandardMaterial>)>,
    repainted: Query<Entity, Changed<MeshMaterial3d<StandardMaterial>>>,
) {
    let start = Instant::now();
    let index = &mut *index;
    let (mut batch, mut moved, is_restless) =
        (Vec::with_capacity(MOVE_BATCH_SIZE), 0, index.moving_fraction > UNSORTED_ABOVE_MOVING_FRACTION);
    let is_carried = index.level_root_moved && is_restless;
    for_each_change(
        &boxes,
        TickRange::since_last_run(&ticks),
        |ComponentChange { entity, first: transform, second: aabb, .. }| {
            let bounds = world_bounds(aabb, transform);
            match index.categories.get(entity.slot()) {
                Some(CullCategory::Occludable) if is_carried => index.occludable.set_in_place(entity, bounds),
                Some(CullCategory::Occludable) if is_restless => index.occludable.set_in_flat_list(entity, bounds),
                Some(CullCategory::FrustumOnly) if is_restless => index.frustum_only.set_in_flat_list(entity, bounds),
                Some(CullCategory::Occludable) => batch.push((entity, bounds)),
                Some(CullCategory::FrustumOnly) => index.frustum_only.set(entity, bounds),
                _ => return,
            }
            moved += 1;
            if !index.depth_sort_candidates.is_empty()
                && let Some(mesh) = index.depth_sort_candidates.get_mut(&entity)
            {
                mesh.center_bounds = mesh.center_bounds.union(center_as_bounds(bounds));
            }
            if batch.len() == MOVE_BATCH_SIZE {
                index.occludable.set_all(&batch);
                batch.clear();
            }
        },
    );
    index.occludable.set_all(&batch);
    if is_carried {
        index.occludable.refit();
    }
    index.moving_fraction = index.moving_fraction.lerp(moved as f32 / index.len().max(SMALL_ENTITY_COUNT) as f32, 0.15);
    if index.moving_fraction < RESORT_BELOW_MOVING_FRACTION {
        let count = (index.len() / 16).max(SMALL_ENTITY_COUNT);
        index.occludable.reinsert_from_flat_list(count);
        index.frustum_only.reinsert_from_flat_list(count);
    }

    let unsettled: HashSet<_> =
        material_events.read().filter_map(|event| index.handle_material_event(event, materials.as_deref()?)).collect();
    if !unsettled.is_empty() {
        // Most meshes have the material of the one before.
        let mut last = None;
        painted.iter().for_each(|(entity, material)| {
            let id = material.id();
            let is_unsettled =
                last.filter(|&(known, _)| known == id).map_or_else(|| unsettled.contains(&id), |(_, is)| is);
            last = Some((id, is_unsettled));
            index.dirty.extend(is_unsettled.then_some(entity));
        });
    }
    let mut changed = std::mem::take(&mut index.dirty);
    for_each_change(&visibilities, TickRange::since_last_run(&ticks), |change| {
        if change.first_changed && index.is_occludable(change.entity) {
            changed.push(change.entity);
        }
    });
    index.late_movers.values_mut().for_each(|frames| *frames -= 1);
    changed.extend(index.late_movers.extract_if(|_, frames| *frames == 0).map(|(entity, _)| entity));
    changed.extend(spheres.iter().chain(&skinned));
    if !index.material_depth_behaviors.is_empty() {
        changed.extend(&repainted);
    }
    changed.dedup();
    // Those that have gone first: a new entity may have the index of one of them.
    for &entity in changed.iter().filter(|&&entity| !all.contains(entity)) {
        index.set_category(entity, CullCategory::Absent, Bounds::EMPTY);
    }
    for item in all.iter_many(&changed) {
        index.classify(item, &meshes, &types);
    }

    // The counts differ for entities from before the plugin.
    if index.len() != all.count() {
        *index =
            EntityIndex { material_depth_behaviors: std::mem::take(&mut index.material_depth_behaviors), ..default() };
        for item in &all {
            index.classify(item, &meshes, &types);
        }
    }
    index.updated_at = ticks.this_run();
    stats.octree_time = start.elapsed();
}
