//! Bevy's tests of whether a view draws an entity, wherever it is: visibility, render layers and visibility ranges.
//!
//! They mirror `check_visibility_cpu_culling` in `bevy_camera/src/visibility/mod.rs`.

use bevy::{
    camera::visibility::{RenderLayers, VisibilityRange, VisibleEntityRanges},
    ecs::{query::QueryData, system::SystemParam},
    prelude::*,
};

use super::visibility_snapshot::VisibilitySnapshot;
use crate::plugin::index::NonEmptyNodeFilter;

/// A view with no more entities than this on its layers, in a world of many more, is given them directly.
const MAX_SPARSE_LAYER_ENTITIES: usize = 64;
/// "Many more" is over this many times as many.
const MIN_WORLD_TO_LAYER_RATIO: usize = 4;

/// The components that decide, apart from its place, which views draw an entity.
#[derive(QueryData)]
pub struct EntityFilter {
    inherited_visibility: &'static InheritedVisibility,
    layers: Option<&'static RenderLayers>,
    has_visibility_range: Has<VisibilityRange>,
}

/// A camera or a light, as far as an [`EntityFilter`] depends on it.
pub struct ViewFilter<'a> {
    layers: &'a RenderLayers,
    /// The view draws the entities that have no `RenderLayers`.
    pub has_default_layer: bool,
    /// The view whose distance decides a `VisibilityRange`.
    lod_origin: Option<Entity>,
    ranges: Option<&'a VisibleEntityRanges>,
    snapshot: &'a VisibilitySnapshot,
}

impl ViewFilter<'_> {
    /// Whether the view draws the entity if it is in its frustum.
    #[inline(always)]
    pub fn accepts(&self, entity: Entity, filter: &EntityFilterItem) -> bool {
        filter.inherited_visibility.get() && self.shares_a_layer(entity, filter) && self.is_in_range(entity, filter)
    }

    #[inline(always)]
    fn shares_a_layer(&self, entity: Entity, filter: &EntityFilterItem) -> bool {
        match self.snapshot.layers(entity, filter.layers) {
            Some(layers) => self.layers.intersects(layers),
            None => self.has_default_layer,
        }
    }

    #[inline(always)]
    fn is_in_range(&self, entity: Entity, filter: &EntityFilterItem) -> bool {
        if !self.snapshot.has_visibility_range(entity, filter.has_visibility_range) {
            return true;
        }
        // Without Bevy's plugin for them, ranges have no effect.
        let Some(ranges) = self.ranges else { return true };
        self.lod_origin.is_some_and(|origin| ranges.entity_is_in_range_of_view(entity, origin))
    }
}

/// Makes the [`ViewFilter`] of any view.
#[derive(SystemParam)]
pub struct ViewFilters<'w> {
    ranges: Option<Res<'w, VisibleEntityRanges>>,
    pub snapshot: Res<'w, VisibilitySnapshot>,
}

impl ViewFilters<'_> {
    pub fn has_visibility_ranges(&self) -> bool {
        self.ranges.is_some()
    }

    /// With no `lod_origin`, the view draws no entity that has a `VisibilityRange`.
    pub fn for_view<'a>(&'a self, layers: &'a RenderLayers, lod_origin: Option<Entity>) -> ViewFilter<'a> {
        ViewFilter {
            layers,
            has_default_layer: layers.intersects(&RenderLayers::default()),
            lod_origin,
            ranges: self.ranges.as_deref(),
            snapshot: &self.snapshot,
        }
    }
}

/// Finds the entities on a view's render layers.
#[derive(SystemParam)]
pub struct LayerMembers<'w, 's> {
    with_layers: Query<'w, 's, (Entity, &'static RenderLayers), (With<ViewVisibility>, NonEmptyNodeFilter)>,
    on_default_layer: Query<'w, 's, Entity, (Without<RenderLayers>, With<ViewVisibility>, NonEmptyNodeFilter)>,
}

impl LayerMembers<'_, '_> {
    /// The entities on these layers, if they are as few as a first-person weapon's. `total` is the count on all layers.
    pub fn members_if_few(&self, layers: &RenderLayers, total: usize) -> Option<Vec<Entity>> {
        // One past the limit is enough to tell that there are too many.
        let limit = MAX_SPARSE_LAYER_ENTITIES + 1;
        // An entity without `RenderLayers` is on the default layer.
        let default_layer_limit = if layers.intersects(&RenderLayers::default()) { limit } else { 0 };
        let on_default_layer = self.on_default_layer.iter().take(default_layer_limit);
        let with_layers = self.with_layers.iter().filter(|(_, own)| own.intersects(layers)).map(|(entity, _)| entity);
        let members: Vec<_> = on_default_layer.chain(with_layers).take(limit).collect();

        let are_few = members.len() <= MAX_SPARSE_LAYER_ENTITIES && members.len() * MIN_WORLD_TO_LAYER_RATIO < total;
        are_few.then_some(members)
    }
}
