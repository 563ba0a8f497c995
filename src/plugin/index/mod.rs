//! Keeps the entities that can be culled in an octree, touching only those that changed.

mod classify;
mod components;
mod update;

use bevy::{
    ecs::{change_detection::Tick, entity::EntityHashMap},
    platform::collections::HashMap,
    prelude::*,
};
use classify::{CullCategory, MaterialDepthBehavior};
pub use classify::{DepthSortCandidate, DepthSortCause};
pub use components::{EmptyNodeFilter, NeverOccluded, NonEmptyNodeFilter, world_bounds};
pub(super) use update::{observe_entities, update_index};

use super::common::sets::SightlineSystems;
use crate::{
    geometry::Bounds,
    octree::{Octree, OctreeKey},
};

/// For how many frames an entity that was moved after culling is expected to be so again.
const LATE_MOVE_MEMORY_FRAMES: u8 = 60;

impl OctreeKey for Entity {
    #[inline]
    fn slot(self) -> usize {
        self.index_u32() as usize
    }
}

#[derive(Resource, Default)]
pub struct EntityIndex {
    /// Meshes that show nothing outside their boxes.
    pub occludable: Octree<Entity>,
    pub frustum_only: Octree<Entity>,
    /// By entity index.
    categories: Vec<CullCategory>,
    /// By entity index: see [`EntityIndex::is_filtered`].
    view_filtered: Vec<bool>,
    view_filtered_count: usize,
    /// Entities that gained or lost a component that decides their shelf.
    dirty: Vec<Entity>,
    /// A level's root has just moved, so that many entities may have moved together.
    pub level_root_moved: bool,
    /// The tick of the latest update.
    pub updated_at: Tick,
    /// Entities that were moved after culling, with the number of frames for which that is still expected.
    late_movers: EntityHashMap<u8>,
    /// The share of entities that moved, averaged over the last few frames.
    moving_fraction: f32,
    material_depth_behaviors: HashMap<AssetId<StandardMaterial>, MaterialDepthBehavior>,
    /// The occludable meshes that have no plain `StandardMaterial`.
    depth_sort_candidates: EntityHashMap<DepthSortCandidate>,
}

pub(super) fn build(app: &mut App) {
    app.init_resource::<EntityIndex>()
        .add_message::<AssetEvent<StandardMaterial>>()
        .add_systems(PostUpdate, update_index.in_set(SightlineSystems::Update));
}

impl EntityIndex {
    pub fn len(&self) -> usize {
        self.occludable.len() + self.frustum_only.len()
    }

    /// Visits the entities whose boxes pass `test`, and those without a box.
    pub fn search(&self, test: impl Fn(&Bounds) -> bool, mut visit: impl FnMut(Entity)) {
        self.occludable.search(&test, &mut visit);
        self.frustum_only.search(&test, &mut visit);
    }

    /// Whether it is a mesh that shows nothing outside its box, or behind a wall.
    #[inline]
    pub fn is_occludable(&self, entity: Entity) -> bool {
        self.categories.get(entity.slot()) == Some(&CullCategory::Occludable)
    }

    /// Whether it is an occludable mesh that a camera on the default layer may leave out wherever it is.
    #[inline]
    pub fn is_view_filtered(&self, entity: Entity) -> bool {
        self.view_filtered.get(entity.slot()) == Some(&true)
    }

    #[inline]
    pub fn has_view_filtered(&self) -> bool {
        self.view_filtered_count > 0
    }

    fn set_view_filtered(&mut self, entity: Entity, is_filtered: bool) {
        let was_filtered = std::mem::replace(&mut self.view_filtered[entity.slot()], is_filtered);
        self.view_filtered_count = self.view_filtered_count + usize::from(is_filtered) - usize::from(was_filtered);
    }

    /// Whether it is a point or spot light that may be culled when it lights nothing seen.
    #[inline]
    pub fn is_cullable_local_light(&self, entity: Entity) -> bool {
        self.categories.get(entity.slot()) == Some(&CullCategory::LocalLight)
    }

    /// The occludable meshes that Bevy may draw in the order of their distance.
    pub fn depth_sort_candidates(&self) -> impl Iterator<Item = (Entity, &DepthSortCandidate)> {
        self.depth_sort_candidates.iter().map(|(&entity, mesh)| (entity, mesh))
    }

    pub fn depth_sort_candidate(&self, entity: Entity) -> Option<&DepthSortCandidate> {
        self.depth_sort_candidates.get(&entity)
    }

    /// Whether it has lately been moved after culling. Nothing then rests on where it is.
    #[inline]
    pub fn moves_after_culling(&self, entity: Entity) -> bool {
        !self.late_movers.is_empty() && self.late_movers.contains_key(&entity)
    }

    pub fn record_late_move(&mut self, entity: Entity) {
        if self.late_movers.insert(entity, LATE_MOVE_MEMORY_FRAMES).is_none() {
            self.mark_dirty(entity);
        }
    }

    /// Has the entity classified again in the next update.
    pub fn mark_dirty(&mut self, entity: Entity) {
        self.dirty.push(entity);
    }
}
