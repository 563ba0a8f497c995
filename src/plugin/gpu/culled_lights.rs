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
        view::{RenderExtractedShadowMapVisibleEntities, RenderShadowMapVisibleEntities},
    },
};

use crate::{
    bevy_compat::culling::{render_world::local_shadow_view_id, shadow_maps::CUBE_FACE_COUNT},
    plugin::culling::view::CameraViews,
};

/// Adds empty lists to each culled light that casts shadows and has none. It mirrors `extract_lights` in
/// `bevy_pbr/src/render/light.rs`.
pub(super) fn add_caster_lists(
    mut commands: Commands,
    views: Extract<Res<CameraViews>>,
    lights: Extract<Query<(Entity, RenderEntity, AnyOf<(&PointLight, &SpotLight)>, Option<&RenderLayers>)>>,
    with_lists: Query<(), With<RenderShadowMapVisibleEntities>>,
) {
    let culled = views.cameras.values().flat_map(|view| &view.culled_lights);
    for (light, render_light, kinds, layers) in lights.iter_many(culled) {
        let map_count = match kinds {
            (Some(point), _) if point.shadow_maps_enabled => CUBE_FACE_COUNT as u32,
            (_, Some(spot)) if spot.shadow_maps_enabled => 1,
            _ => continue,
        };
        if with_lists.contains(render_light) {
            continue;
        }

        let subviews = (0..map_count).map(|map| (local_shadow_view_id(light.into(), map), default())).collect();
        let lists = (RenderShadowMapVisibleEntities { subviews }, RenderExtractedShadowMapVisibleEntities::default());
        // Another camera may have kept the light, and Bevy's own lists must then win.
        commands.entity(render_light).insert(layers.cloned().unwrap_or_default()).insert_if_new(lists);
    }
}
