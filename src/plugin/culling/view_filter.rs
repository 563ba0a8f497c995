//! Bevy's tests of whether a view draws an entity, apart from its place.

use bevy::{
    camera::visibility::{RenderLayers, VisibilityRange, VisibleEntityRanges},
    ecs::{query::QueryData, system::SystemParam},
    prelude::*,
};

use super::visibility_snapshot::VisibilitySnapshot;
use crate::plugin::index::NonEmptyNodeFilter;

/// What decides, apart from its place, which views draw an entity.
#[derive(QueryData)]
pub struct EntityFilter {
    inherited_visibility: &'static InheritedVisibility,
    layers: Option<&'static RenderLayers>,
    has_visibility_range: Has<VisibilityRange>,
}

/// A view with no more entities than this on its layers, in a world of many more, is given them directly.
const MAX_SPARSE_LAYER_ENTITIES: usize = 64;

#[derive(SystemParam)]
pub struct LayerMembers<'w, 's> {
    with_layers: Query<'w, 's, (Entity, &'static RenderLayers), (With<ViewVisibility>, NonEmptyNodeFilter)>,
    on_default_layer: Query<'w, 's, Entity, (Without<RenderLayers>, With<ViewVisibility>, NonEmptyNodeFilter)>,
}

impl LayerMembers<'_, '_> {
    /// The entities on these layers, if they are as few as a first-person weapon's. `all` is how many there are on any.
    pub fn members_if_few(&self, layers: &RenderLayers, all: usize) -> Option<Vec<Entity>> {
        let plain = self.on_default_layer.iter().take(if layers.intersects(&default()) {
            MAX_SPARSE_LAYER_ENTITIES + 1
        } else {
            0
        });
        let layered = self.with_layers.iter().filter(|(_, own)| own.intersects(layers)).map(|(entity, _)| entity);
        let entities: Vec<_> = plain.chain(layered).take(MAX_SPARSE_LAYER_ENTITIES + 1).collect();
        (entities.len() <= MAX_SPARSE_LAYER_ENTITIES && entities.len() * 4 < all).then_some(entities)
    }
}

/// A camera or a light, as far as an [`Audience`] depends on it.
pub struct ViewFilter<'a> {
    layers: &'a RenderLayers,
    pub has_default_layer: bool,
    /// The view whose distance decides a `VisibilityRange`.
    lod_origin: Option<Entity>,
    ranges: Option<&'a VisibleEntityRanges>,
    snapshot: &'a VisibilitySnapshot,
}

#[derive(SystemParam)]
pub struct ViewFilters<'w> {
    ranges: Option<Res<'w, VisibleEntityRanges>>,
    pub snapshot: Res<'w, VisibilitySnapshot>,
}

impl ViewFilters<'_> {
    pub fn has_visibility_ranges(&self) -> bool {
        self.ranges.is_some()
    }

    pub fn for_view<'a>(&'a self, layers: &'a RenderLayers, origin: Option<Entity>) -> ViewFilter<'a> {
        let has_default_layer = layers.intersects(&RenderLayers::default());
        ViewFilter {
            layers,
            has_default_layer,
            lod_origin: origin,
            ranges: self.ranges.as_deref(),
            snapshot: &self.snapshot,
        }
    }
}

impl ViewFilter<'_> {
    #[inline(always)]
    pub fn accepts(&self, entity: Entity, audience: &EntityFilterItem) -> bool {
        let is_in_range = |ranges: &VisibleEntityRanges| {
            self.lod_origin.is_some_and(|origin| ranges.entity_is_in_range_of_view(entity, origin))
        };
        audience.inherited_visibility.get()
            && self
                .snapshot
                .layers(entity, audience.layers)
                .map_or(self.has_default_layer, |own| self.layers.intersects(own))
            && (!self.snapshot.has_visibility_range(entity, audience.has_visibility_range)
                || self.ranges.is_none_or(is_in_range))
    }
}
