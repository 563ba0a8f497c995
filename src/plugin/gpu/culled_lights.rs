//! Gives a culled light the lists of casters that it would have in stock Bevy's render world.
//!
//! A mesh with `NoCpuCulling` is added to those lists once, in the frame in which it is first extracted. A light that
//! had no lists then, because it was culled as it spawned, would never get that mesh's shadow.

use bevy::{
    camera::visibility::RenderLayers,
    prelude::*,
    render::{
        Extract,
        sync_world::RenderEntity,
        view::{RenderExtractedShadowMapVisibleEntities, RenderShadowMapVisibleEntities, RetainedViewEntity},
    },
};

use crate::plugin::culling::view::CameraViews;

pub(super) fn add_caster_lists(
    mut commands: Commands,
    views: Extract<Res<CameraViews>>,
    lights: Extract<Query<(Entity, RenderEntity, AnyOf<(&PointLight, &SpotLight)>, Option<&RenderLayers>)>>,
    with_lists: Query<(), With<RenderShadowMapVisibleEntities>>,
) {
    let culled = views.cameras.values().flat_map(|view| &view.culled_lights);
    for (light, render_light, kinds, layers) in lights.iter_many(culled) {
        let maps = match kinds {
            (Some(point), _) if point.shadow_maps_enabled => 6,
            (_, Some(spot)) if spot.shadow_maps_enabled => 1,
            _ => continue,
        };
        if with_lists.contains(render_light) {
            continue;
        }
        let subviews = (0..maps).map(|map| (RetainedViewEntity::new(light.into(), None, map), default())).collect();
        // Another camera may have kept the light, and Bevy's own lists must then win.
        commands.entity(render_light).insert(layers.cloned().unwrap_or_default()).insert_if_new((
            RenderShadowMapVisibleEntities { subviews },
            RenderExtractedShadowMapVisibleEntities::default(),
        ));
    }
}
