//! Makes this frame's lists again, with nothing but Bevy's own tests.

use bevy::{
    camera::visibility::{SetViewVisibility, VisibleEntities},
    light::{update_point_light_frusta, update_spot_light_frusta},
    prelude::*,
};

use crate::plugin::culling::{
    camera::cull::cull_cameras,
    lights::{clusters::collapse_to_single_cluster, local_light::visible_clusterables},
    shadows::cull::cull_shadow_casters,
    view::CameraViews,
    visibility_snapshot::{CullingStage, VisibilitySnapshot},
};

/// Runs the culling systems again, with the stage that turns occlusion off.
///
/// A mesh that was despawned late is left out. Stock Bevy, which still lists it, may draw it once more or lose all of
/// its batch.
pub fn rebuild_lists_without_occlusion(world: &mut World) {
    let views = world.resource::<CameraViews>();
    // This is read first, since culling the cameras again replaces their views.
    let had_culled_lights = views.cameras.values().any(|view| !view.culled_lights.is_empty());
    world.resource_mut::<VisibilitySnapshot>().stage = CullingStage::RebuildingLists;

    // Each system fails only where the game has left out the plugin that it belongs to.
    _ = world.run_system_cached(cull_cameras);

    // Bevy has not updated the frusta of a light that was culled, and the search for its casters needs them.
    _ = world.run_system_cached(mark_listed_lights_visible);
    _ = world.run_system_cached(update_point_light_frusta);
    _ = world.run_system_cached(update_spot_light_frusta);
    _ = world.run_system_cached(cull_shadow_casters);

    // Bevy filled its clusters without the lights that are back.
    if had_culled_lights {
        _ = world.run_system_cached(collapse_to_single_cluster);
    }
    world.resource_mut::<VisibilitySnapshot>().stage = CullingStage::AfterCulling;
}

/// Stands in for the culling of local lights, and keeps them all.
fn mark_listed_lights_visible(
    views: Res<CameraViews>,
    lists: Query<&VisibleEntities>,
    mut visibilities: Query<&mut ViewVisibility>,
) {
    for &light in lists.iter_many(views.cameras.keys()).flat_map(visible_clusterables) {
        if let Ok(mut visibility) = visibilities.get_mut(light) {
            visibility.set_visible();
        }
    }
}
