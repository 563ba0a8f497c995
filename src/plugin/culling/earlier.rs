//! What decided who draws an entity when it was culled. Stock Bevy is a frame late with a change to that after its
//! check, so lists that are made again later in the frame must not show it either.

use bevy::{
    camera::visibility::{RenderLayers, VisibilityRange},
    ecs::{entity::EntityHashMap, entity_disabling::Disabled},
    light::NotShadowCaster,
    prelude::*,
};

#[derive(Resource, Default)]
pub(super) struct Earlier {
    pub stage: Stage,
    /// A copy, since they may be edited in place.
    layers: EntityHashMap<RenderLayers>,
    /// Whether an entity had the component, if it has gained or lost it since.
    had_range: EntityHashMap<bool>,
    was_no_caster: EntityHashMap<bool>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Stage {
    #[default]
    BeforeCulling,
    AfterCulling,
    ListingAgain,
}

impl Earlier {
    /// These take what the entity has now.
    pub fn layers<'a>(&'a self, entity: Entity, now: Option<&'a RenderLayers>) -> Option<&'a RenderLayers> {
        if self.stage == Stage::ListingAgain { self.layers.get(&entity) } else { now }
    }

    pub fn has_range(&self, entity: Entity, now: bool) -> bool {
        self.recall(&self.had_range, entity, now)
    }

    pub fn is_no_caster(&self, entity: Entity, now: bool) -> bool {
        self.recall(&self.was_no_caster, entity, now)
    }

    #[inline(always)]
    fn recall(&self, had: &EntityHashMap<bool>, entity: Entity, now: bool) -> bool {
        if self.stage == Stage::ListingAgain { had.get(&entity).copied().unwrap_or(now) } else { now }
    }
}

pub(super) fn build(app: &mut App) {
    app.init_resource::<Earlier>();
    observe::<VisibilityRange>(app, |earlier| &mut earlier.had_range);
    observe::<NotShadowCaster>(app, |earlier| &mut earlier.was_no_caster);
}

fn observe<C: Component>(app: &mut App, map: fn(&mut Earlier) -> &mut EntityHashMap<bool>) {
    let note = move |earlier: &mut Earlier, entity, had| {
        if earlier.stage == Stage::AfterCulling {
            map(earlier).entry(entity).or_insert(had);
        }
    };
    app.add_observer(move |event: On<Add, C>, mut earlier: ResMut<Earlier>| note(&mut earlier, event.entity, false));
    app.add_observer(move |event: On<Remove, C>, mut earlier: ResMut<Earlier>| note(&mut earlier, event.entity, true));
}

pub(super) fn remember(
    mut earlier: ResMut<Earlier>,
    mut removed: RemovedComponents<RenderLayers>,
    changed: Query<(Entity, &RenderLayers), (Changed<RenderLayers>, Allow<Disabled>)>,
) {
    removed.read().for_each(|entity| _ = earlier.layers.remove(&entity));
    earlier.layers.extend(changed.iter().map(|(entity, layers)| (entity, layers.clone())));
    earlier.had_range.clear();
    earlier.was_no_caster.clear();
    earlier.stage = Stage::AfterCulling;
}
