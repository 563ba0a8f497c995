//! What decided who draws an entity when it was culled. Stock Bevy is a frame late with a change to that after its
//! check, so lists that are made again later in the frame must not show it either.

use bevy::{
    camera::visibility::{RenderLayers, VisibilityRange},
    ecs::{entity::EntityHashMap, entity_disabling::Disabled},
    light::NotShadowCaster,
    prelude::*,
};

#[derive(Resource, Default)]
pub struct VisibilitySnapshot {
    pub stage: CullingStage,
    /// A copy, since they may be edited in place.
    layers: EntityHashMap<RenderLayers>,
    /// Whether an entity had the component, if it has gained or lost it since.
    had_visibility_range: EntityHashMap<bool>,
    had_not_shadow_caster: EntityHashMap<bool>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum CullingStage {
    #[default]
    BeforeCulling,
    AfterCulling,
    RebuildingLists,
}

impl VisibilitySnapshot {
    /// These take what the entity has now.
    pub fn layers<'a>(&'a self, entity: Entity, now: Option<&'a RenderLayers>) -> Option<&'a RenderLayers> {
        if self.stage == CullingStage::RebuildingLists { self.layers.get(&entity) } else { now }
    }

    pub fn has_visibility_range(&self, entity: Entity, now: bool) -> bool {
        self.had_component(&self.had_visibility_range, entity, now)
    }

    pub fn has_not_shadow_caster(&self, entity: Entity, now: bool) -> bool {
        self.had_component(&self.had_not_shadow_caster, entity, now)
    }

    #[inline(always)]
    fn had_component(&self, had: &EntityHashMap<bool>, entity: Entity, now: bool) -> bool {
        if self.stage == CullingStage::RebuildingLists { had.get(&entity).copied().unwrap_or(now) } else { now }
    }
}

pub fn build(app: &mut App) {
    app.init_resource::<VisibilitySnapshot>();
    track_component::<VisibilityRange>(app, |earlier| &mut earlier.had_visibility_range);
    track_component::<NotShadowCaster>(app, |earlier| &mut earlier.had_not_shadow_caster);
}

fn track_component<C: Component>(app: &mut App, map: fn(&mut VisibilitySnapshot) -> &mut EntityHashMap<bool>) {
    let note = move |earlier: &mut VisibilitySnapshot, entity, had| {
        if earlier.stage == CullingStage::AfterCulling {
            map(earlier).entry(entity).or_insert(had);
        }
    };
    app.add_observer(move |event: On<Add, C>, mut earlier: ResMut<VisibilitySnapshot>| {
        note(&mut earlier, event.entity, false)
    });
    app.add_observer(move |event: On<Remove, C>, mut earlier: ResMut<VisibilitySnapshot>| {
        note(&mut earlier, event.entity, true)
    });
}

pub fn take_snapshot(
    mut earlier: ResMut<VisibilitySnapshot>,
    mut removed: RemovedComponents<RenderLayers>,
    changed: Query<(Entity, &RenderLayers), (Changed<RenderLayers>, Allow<Disabled>)>,
) {
    removed.read().for_each(|entity| _ = earlier.layers.remove(&entity));
    earlier.layers.extend(changed.iter().map(|(entity, layers)| (entity, layers.clone())));
    earlier.had_visibility_range.clear();
    earlier.had_not_shadow_caster.clear();
    earlier.stage = CullingStage::AfterCulling;
}
