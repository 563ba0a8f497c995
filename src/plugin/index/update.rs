//! Brings the index up to date, once a frame.

use bevy::{
    camera::{
        primitives::{Aabb, Sphere},
        visibility::{
            DynamicSkinnedMeshBounds, NoCpuCulling, NoFrustumCulling, RenderLayers, VisibilityClass, VisibilityRange,
        },
    },
    ecs::system::{SystemChangeTick, SystemParam},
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

/// While more than this share of the entities keeps moving, sorting them into cells costs more than testing each, so
/// they go into the octrees' flat lists.
const UNSORTED_ABOVE_MOVING_FRACTION: f32 = 0.4;
/// They are sorted into cells again once the share is under this.
const RESORT_BELOW_MOVING_FRACTION: f32 = 0.1;
/// That work is spread over at most about this many frames.
const RESORT_FRAMES: usize = 16;
/// The weight of the latest frame in the running average of the share.
const MOVING_FRACTION_SMOOTHING: f32 = 0.15;
/// So few entities cost little whether they are sorted or not.
const SMALL_ENTITY_COUNT: usize = 1024;

/// Has each entity classified again that gains or loses a component which decides its category.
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

/// The entities whose boxes may move.
type BoxQuery<'w, 's> =
    Query<'w, 's, (Entity, Ref<'static, GlobalTransform>, Ref<'static, Aabb>), With<ViewVisibility>>;

/// Finds the meshes whose `StandardMaterial` has changed its depth behaviour.
#[derive(SystemParam)]
pub(in crate::plugin) struct MaterialEdits<'w, 's> {
    events: MessageReader<'w, 's, AssetEvent<StandardMaterial>>,
    materials: Option<Res<'w, Assets<StandardMaterial>>>,
    mesh_materials: Query<'w, 's, (Entity, &'static MeshMaterial3d<StandardMaterial>)>,
}

/// Finds the changes to components that no observer reports.
#[derive(SystemParam)]
pub(in crate::plugin) struct ComponentEdits<'w, 's> {
    visibilities: Query<'w, 's, (Entity, Ref<'static, InheritedVisibility>, Ref<'static, Mesh3d>)>,
    changed_spheres: Query<'w, 's, Entity, Changed<Sphere>>,
    skinned: Query<'w, 's, Entity, With<DynamicSkinnedMeshBounds>>,
    changed_materials: Query<'w, 's, Entity, Changed<MeshMaterial3d<StandardMaterial>>>,
}

/// All that classifying an entity reads.
#[derive(SystemParam)]
pub(in crate::plugin) struct Classifier<'w, 's> {
    entities: Query<'w, 's, IndexData, (With<ViewVisibility>, NonEmptyNodeFilter)>,
    meshes: Res<'w, Assets<Mesh>>,
    material_types: Res<'w, CustomMaterialTypes>,
}

/// Moves the entities that have moved, and classifies again those that have changed in any other way.
pub(in crate::plugin) fn update_index(
    mut index: ResMut<EntityIndex>,
    mut stats: ResMut<SightlineStats>,
    mut material_edits: MaterialEdits,
    component_edits: ComponentEdits,
    classifier: Classifier,
    boxes: BoxQuery,
    ticks: SystemChangeTick,
) {
    let start = Instant::now();
    let index = &mut *index;
    let since = TickRange::since_last_run(&ticks);

    let moved_count = index.move_entities(&boxes, since);
    index.adapt_to_motion(moved_count);

    material_edits.mark_affected_meshes(index);
    let dirty = component_edits.take_dirty(index, since);
    classifier.classify_again(index, &dirty);
    classifier.rebuild_if_incomplete(index);

    index.updated_at = ticks.this_run();
    stats.octree_time = start.elapsed();
}

impl EntityIndex {
    /// Gives the octrees the new bounds of each entity whose transform or `Aabb` has changed, and counts those.
    fn move_entities(&mut self, boxes: &BoxQuery, since: TickRange) -> usize {
        let many_move = self.moving_fraction > UNSORTED_ABOVE_MOVING_FRACTION;
        // What a level's root carries along keeps its neighbours, so it can keep its cell too.
        let move_together = self.level_root_moved && many_move;

        let mut batch = Vec::with_capacity(MOVE_BATCH_SIZE);
        let mut moved_count = 0;
        for_each_change(boxes, since, |ComponentChange { entity, first: transform, second: aabb, .. }| {
            let bounds = world_bounds(aabb, transform);
            match self.categories.get(entity.slot()) {
                Some(CullCategory::Occludable) if move_together => self.occludable.set_in_place(entity, bounds),
                Some(CullCategory::Occludable) if many_move => self.occludable.set_in_flat_list(entity, bounds),
                Some(CullCategory::FrustumOnly) if many_move => self.frustum_only.set_in_flat_list(entity, bounds),
                // The usual case is batched, so that the octree can prefetch the cells of many entities at once.
                Some(CullCategory::Occludable) => batch.push((entity, bounds)),
                Some(CullCategory::FrustumOnly) => self.frustum_only.set(entity, bounds),
                // The others are not filed by their `Aabb`, or have yet to be classified.
                _ => return,
            }
            moved_count += 1;

            // Bevy may still sort the mesh by an earlier centre, so this box only grows.
            if !self.depth_sort_candidates.is_empty()
                && let Some(candidate) = self.depth_sort_candidates.get_mut(&entity)
            {
                candidate.center_bounds = candidate.center_bounds.union(center_as_bounds(bounds));
            }
            if batch.len() == MOVE_BATCH_SIZE {
                self.occludable.set_all(&batch);
                batch.clear();
            }
        });
        self.occludable.set_all(&batch);

        if move_together {
            // The entities have kept their cells, so the cells' boxes must follow them.
            self.occludable.refit();
        }
        moved_count
    }

    /// Updates the share of entities that move. While it is low, some of the flat lists go back into cells.
    fn adapt_to_motion(&mut self, moved_count: usize) {
        // The floor under the count keeps a small scene in its cells, unless hundreds of its entities move.
        let moved_fraction = moved_count as f32 / self.len().max(SMALL_ENTITY_COUNT) as f32;
        self.moving_fraction = self.moving_fraction.lerp(moved_fraction, MOVING_FRACTION_SMOOTHING);

        // This threshold is far under the one for leaving the cells, so that entities do not go back and forth.
        if self.moving_fraction < RESORT_BELOW_MOVING_FRACTION {
            let count = (self.len() / RESORT_FRAMES).max(SMALL_ENTITY_COUNT);
            self.occludable.reinsert_from_flat_list(count);
            self.frustum_only.reinsert_from_flat_list(count);
        }
    }

    /// Counts a frame off the memory of each late move, and adds the entities for which it has run out to `expired`.
    fn age_late_moves(&mut self, expired: &mut Vec<Entity>) {
        for frames_left in self.moved_late.values_mut() {
            *frames_left -= 1;
        }
        expired.extend(self.moved_late.extract_if(|_, frames_left| *frames_left == 0).map(|(entity, _)| entity));
    }
}

impl MaterialEdits<'_, '_> {
    /// Marks as dirty each mesh whose material has changed its depth behaviour.
    fn mark_affected_meshes(&mut self, index: &mut EntityIndex) {
        let materials = self.materials.as_deref();
        let edited: HashSet<_> =
            self.events.read().filter_map(|event| index.handle_material_event(event, materials?)).collect();
        if edited.is_empty() {
            return;
        }

        // Most meshes have the material of the one before, which spares the lookup. Over a query, `for_each` is faster
        // than a loop.
        let mut previous_material = None;
        let mut is_edited = false;
        self.mesh_materials.iter().for_each(|(entity, material)| {
            let id = material.id();
            if previous_material != Some(id) {
                previous_material = Some(id);
                is_edited = edited.contains(&id);
            }
            if is_edited {
                index.mark_dirty(entity);
            }
        });
    }
}

impl ComponentEdits<'_, '_> {
    /// Every entity whose category may be out of date. One may be there several times.
    fn take_dirty(&self, index: &mut EntityIndex, since: TickRange) -> Vec<Entity> {
        let mut dirty = std::mem::take(&mut index.dirty);

        // Whether a mesh is view filtered depends on its `InheritedVisibility`.
        for_each_change(&self.visibilities, since, |change| {
            if change.first_changed && index.is_occludable(change.entity) {
                dirty.push(change.entity);
            }
        });
        index.age_late_moves(&mut dirty);

        // A skinned mesh's category depends on its asset, so it is looked at in every frame.
        dirty.extend(self.changed_spheres.iter().chain(&self.skinned));

        // While all materials are plain, an exchange of one for another changes nothing.
        if !index.material_depth_behaviors.is_empty() {
            dirty.extend(&self.changed_materials);
        }
        // The list is not sorted, so this drops only runs, as the components of one spawn make. Classifying an entity
        // twice does no harm.
        dirty.dedup();
        dirty
    }
}

impl Classifier<'_, '_> {
    /// Classifies these entities, and takes out those that no longer belong in the index.
    fn classify_again(&self, index: &mut EntityIndex, dirty: &[Entity]) {
        // Those that have gone come first, since a new entity may have the entity index of one of them.
        for &entity in dirty {
            if !self.entities.contains(entity) {
                index.set_category(entity, CullCategory::Absent, Bounds::EMPTY);
            }
        }
        for item in self.entities.iter_many(dirty) {
            index.classify(item, &self.meshes, &self.material_types);
        }
    }

    /// Starts again from nothing if the index has the wrong number of entities, as when some are older than the
    /// observers.
    fn rebuild_if_incomplete(&self, index: &mut EntityIndex) {
        if index.len() == self.entities.count() {
            return;
        }

        // The materials' events do not come again, so what they told is kept.
        let material_depth_behaviors = std::mem::take(&mut index.material_depth_behaviors);
        *index = EntityIndex { material_depth_behaviors, ..default() };
        for item in &self.entities {
            index.classify(item, &self.meshes, &self.material_types);
        }
    }
}
