//! Keeps the entities that can be culled in octrees, touching only those that have changed.
//!
//! Each entity has a *category*, which says how it may be culled. An *occludable* one is a mesh that shows nothing
//! outside its box, so it can be culled when the box is hidden. Those are in one octree, and all others in a second.
//!
//! | File | Job |
//! |---|---|
//! | [`components`] | [`NeverOccluded`], and the filters and bounds that queries share |
//! | [`classify`] | Decides an entity's category, and puts it in its octree |
//! | [`update`] | Finds the entities that have moved or changed, once a frame |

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

/// For how many frames an entity that was moved after culling is expected to be moved so again.
const LATE_MOVE_MEMORY_FRAMES: u8 = 60;

impl OctreeKey for Entity {
    #[inline]
    fn slot(self) -> usize {
        self.index_u32() as usize
    }
}

/// Every entity that has `ViewVisibility`, apart from the empty nodes of [`EmptyNodeFilter`].
#[derive(Resource, Default)]
pub struct EntityIndex {
    /// Meshes that show nothing outside their boxes.
    pub occludable: Octree<Entity>,
    /// All other entities: those that no occlusion test of a box may cull.
    pub frustum_only: Octree<Entity>,
    /// Each entity's category, by entity index.
    categories: Vec<CullCategory>,
    /// The answers of [`EntityIndex::is_view_filtered`], by entity index.
    view_filtered: Vec<bool>,
    /// How many of those are true.
    view_filtered_count: usize,
    /// Entities that gained or lost a component that decides their category.
    dirty: Vec<Entity>,
    /// A level's root has just moved, so that many entities may have moved together.
    pub level_root_moved: bool,
    /// The tick of the latest update.
    pub updated_at: Tick,
    /// Entities that were moved after culling, with the number of frames for which that is still expected.
    moved_late: EntityHashMap<u8>,
    /// The share of entities that moved, averaged over the last few frames.
    moving_fraction: f32,
    /// The few materials that have a depth bias, or that Bevy draws in the order of distance.
    material_depth_behaviors: HashMap<AssetId<StandardMaterial>, MaterialDepthBehavior>,
    /// The occludable meshes that have no plain `StandardMaterial`.
    depth_sort_candidates: EntityHashMap<DepthSortCandidate>,
}

pub(super) fn build(app: &mut App) {
    // The messages must exist even in an app that has no `StandardMaterial`.
    app.init_resource::<EntityIndex>()
        .add_message::<AssetEvent<StandardMaterial>>()
        .add_systems(PostUpdate, update_index.in_set(SightlineSystems::Update));
}

impl EntityIndex {
    /// The number of entities in both octrees.
    pub fn len(&self) -> usize {
        self.occludable.len() + self.frustum_only.len()
    }

    /// Visits the entities whose boxes pass `test`, and those without a box.
    pub fn search(&self, test: impl Fn(&Bounds) -> bool, mut visit: impl FnMut(Entity)) {
        self.occludable.search(&test, &mut visit);
        self.frustum_only.search(&test, &mut visit);
    }

    /// Whether the entity is a mesh that shows nothing outside its box, and nothing through an occluder.
    #[inline]
    pub fn is_occludable(&self, entity: Entity) -> bool {
        self.categories.get(entity.slot()) == Some(&CullCategory::Occludable)
    }

    /// Whether the entity is an occludable mesh that a camera on the default layer may leave out wherever it is: it is
    /// hidden, or has `RenderLayers`, a `VisibilityRange` or `NoCpuCulling`.
    #[inline]
    pub fn is_view_filtered(&self, entity: Entity) -> bool {
        self.view_filtered.get(entity.slot()) == Some(&true)
    }

    /// Whether [`is_view_filtered`](Self::is_view_filtered) holds for any entity.
    #[inline]
    pub fn has_view_filtered(&self) -> bool {
        self.view_filtered_count > 0
    }

    fn set_view_filtered(&mut self, entity: Entity, is_filtered: bool) {
        let was_filtered = std::mem::replace(&mut self.view_filtered[entity.slot()], is_filtered);
        self.view_filtered_count = self.view_filtered_count + usize::from(is_filtered) - usize::from(was_filtered);
    }

    /// Whether the entity is a local light that may be culled when it lights nothing visible.
    #[inline]
    pub fn is_cullable_local_light(&self, entity: Entity) -> bool {
        self.categories.get(entity.slot()) == Some(&CullCategory::LocalLight)
    }

    /// The occludable meshes that Bevy may draw in the order of their distance.
    pub fn depth_sort_candidates(&self) -> impl Iterator<Item = (Entity, &DepthSortCandidate)> {
        self.depth_sort_candidates.iter().map(|(&entity, candidate)| (entity, candidate))
    }

    /// The entity's entry among the [`depth_sort_candidates`](Self::depth_sort_candidates).
    pub fn depth_sort_candidate(&self, entity: Entity) -> Option<&DepthSortCandidate> {
        self.depth_sort_candidates.get(&entity)
    }

    /// Whether the entity has lately been moved after culling. No culling may then rely on where it is.
    #[inline]
    pub fn moves_after_culling(&self, entity: Entity) -> bool {
        // The map is nearly always empty, and the first test then spares the lookup.
        !self.moved_late.is_empty() && self.moved_late.contains_key(&entity)
    }

    /// Notes that the entity was moved after this frame's culling.
    pub fn record_late_move(&mut self, entity: Entity) {
        // A further move only renews the time. The first takes the entity out of the occludable tree, in the next
        // update.
        let is_new = self.moved_late.insert(entity, LATE_MOVE_MEMORY_FRAMES).is_none();
        if is_new {
            self.mark_dirty(entity);
        }
    }

    /// Has the entity classified again in the next update.
    pub fn mark_dirty(&mut self, entity: Entity) {
        self.dirty.push(entity);
    }
}
