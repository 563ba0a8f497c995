//! Remembers the components that decided which views draw an entity, as they were when it was culled.
//!
//! If one of them changes after Bevy's visibility check, stock Bevy shows the change a frame late. Lists that are made
//! again later in the frame must not show it sooner.

use bevy::{
    camera::visibility::{RenderLayers, VisibilityRange},
    ecs::{entity::EntityHashMap, entity_disabling::Disabled},
    light::NotShadowCaster,
    prelude::*,
};

/// How far the frame has got.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum CullingStage {
    #[default]
    BeforeCulling,
    /// Changes are being recorded.
    AfterCulling,
    /// The lists are being made again after a late change, and the snapshot answers for the components.
    RebuildingLists,
}

/// Each getter takes what the entity has at present, and returns that unless the lists are being made again.
#[derive(Resource, Default)]
pub struct VisibilitySnapshot {
    pub stage: CullingStage,
    /// A full copy, since layers may be edited in place, which no observer sees.
    layers: EntityHashMap<RenderLayers>,
    had_visibility_range: PresenceAtCulling,
    had_not_shadow_caster: PresenceAtCulling,
}

/// Whether an entity had a component when it was culled, for those that have gained or lost it since.
type PresenceAtCulling = EntityHashMap<bool>;

impl VisibilitySnapshot {
    #[inline(always)]
    pub fn is_rebuilding_lists(&self) -> bool {
        self.stage == CullingStage::RebuildingLists
    }

    pub fn layers<'a>(&'a self, entity: Entity, current: Option<&'a RenderLayers>) -> Option<&'a RenderLayers> {
        if self.is_rebuilding_lists() { self.layers.get(&entity) } else { current }
    }

    pub fn has_visibility_range(&self, entity: Entity, current: bool) -> bool {
        self.had_component(&self.had_visibility_range, entity, current)
    }

    pub fn has_not_shadow_caster(&self, entity: Entity, current: bool) -> bool {
        self.had_component(&self.had_not_shadow_caster, entity, current)
    }

    #[inline(always)]
    fn had_component(&self, presence: &PresenceAtCulling, entity: Entity, current: bool) -> bool {
        if self.is_rebuilding_lists() { presence.get(&entity).copied().unwrap_or(current) } else { current }
    }
}

pub fn build(app: &mut App) {
    app.init_resource::<VisibilitySnapshot>();
    track_component::<VisibilityRange>(app, |snapshot| &mut snapshot.had_visibility_range);
    track_component::<NotShadowCaster>(app, |snapshot| &mut snapshot.had_not_shadow_caster);
}

/// Records in one field of the snapshot the entities that gain or lose `C` after culling.
fn track_component<C: Component>(app: &mut App, field: fn(&mut VisibilitySnapshot) -> &mut PresenceAtCulling) {
    let record = move |snapshot: &mut VisibilitySnapshot, entity, had_component| {
        if snapshot.stage == CullingStage::AfterCulling {
            // Only the first change tells what the entity had.
            field(snapshot).entry(entity).or_insert(had_component);
        }
    };
    app.add_observer(move |event: On<Add, C>, mut snapshot: ResMut<VisibilitySnapshot>| {
        record(&mut snapshot, event.entity, false);
    });
    app.add_observer(move |event: On<Remove, C>, mut snapshot: ResMut<VisibilitySnapshot>| {
        record(&mut snapshot, event.entity, true);
    });
}

/// Brings the snapshot up to date, just before the cameras are culled.
pub fn take_snapshot(
    mut snapshot: ResMut<VisibilitySnapshot>,
    mut removed: RemovedComponents<RenderLayers>,
    changed: Query<(Entity, &RenderLayers), (Changed<RenderLayers>, Allow<Disabled>)>,
) {
    // Removals go first, since an entity may have lost its layers and been given others.
    for entity in removed.read() {
        snapshot.layers.remove(&entity);
    }
    snapshot.layers.extend(changed.iter().map(|(entity, layers)| (entity, layers.clone())));

    snapshot.had_visibility_range.clear();
    snapshot.had_not_shadow_caster.clear();
    snapshot.stage = CullingStage::AfterCulling;
}
