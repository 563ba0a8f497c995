//! Bevy's tests of whether a view draws an entity, apart from its place.

use bevy::{
    camera::visibility::{RenderLayers, VisibilityRange, VisibleEntityRanges},
    ecs::{query::QueryData, system::SystemParam},
    prelude::*,
};

use super::earlier::Earlier;
use crate::plugin::index::NotAGroup;

/// What decides, apart from its place, which views draw an entity.
#[derive(QueryData)]
pub(super) struct Audience {
    inherited: &'static InheritedVisibility,
    layers: Option<&'static RenderLayers>,
    has_range: Has<VisibilityRange>,
}

/// A view with no more entities than this on its layers, in a world of many more, is given them directly.
const FEW: usize = 64;

#[derive(SystemParam)]
pub(super) struct Layers<'w, 's> {
    layered: Query<'w, 's, (Entity, &'static RenderLayers), (With<ViewVisibility>, NotAGroup)>,
    plain: Query<'w, 's, Entity, (Without<RenderLayers>, With<ViewVisibility>, NotAGroup)>,
}

impl Layers<'_, '_> {
    /// The entities on these layers, if they are as few as a first-person weapon's. `all` is how many there are on any.
    pub fn few_on(&self, layers: &RenderLayers, all: usize) -> Option<Vec<Entity>> {
        let plain = self.plain.iter().take(if layers.intersects(&default()) { FEW + 1 } else { 0 });
        let layered = self.layered.iter().filter(|(_, own)| own.intersects(layers)).map(|(entity, _)| entity);
        let entities: Vec<_> = plain.chain(layered).take(FEW + 1).collect();
        (entities.len() <= FEW && entities.len() * 4 < all).then_some(entities)
    }
}

/// A camera or a light, as far as an [`Audience`] depends on it.
pub(super) struct Onlooker<'a> {
    layers: &'a RenderLayers,
    pub has_default_layer: bool,
    /// The view whose distance decides a `VisibilityRange`.
    origin: Option<Entity>,
    ranges: Option<&'a VisibleEntityRanges>,
    earlier: &'a Earlier,
}

#[derive(SystemParam)]
pub(super) struct Audiences<'w> {
    ranges: Option<Res<'w, VisibleEntityRanges>>,
    pub earlier: Res<'w, Earlier>,
}

impl Audiences<'_> {
    pub fn has_ranges(&self) -> bool {
        self.ranges.is_some()
    }

    pub fn onlooker<'a>(&'a self, layers: &'a RenderLayers, origin: Option<Entity>) -> Onlooker<'a> {
        let has_default_layer = layers.intersects(&RenderLayers::default());
        Onlooker { layers, has_default_layer, origin, ranges: self.ranges.as_deref(), earlier: &self.earlier }
    }
}

impl Onlooker<'_> {
    #[inline(always)]
    pub fn draws(&self, entity: Entity, audience: &AudienceItem) -> bool {
        let is_in_range = |ranges: &VisibleEntityRanges| {
            self.origin.is_some_and(|origin| ranges.entity_is_in_range_of_view(entity, origin))
        };
        audience.inherited.get()
            && self
                .earlier
                .layers(entity, audience.layers)
                .map_or(self.has_default_layer, |own| self.layers.intersects(own))
            && (!self.earlier.has_range(entity, audience.has_range) || self.ranges.is_none_or(is_in_range))
    }
}
