//! Makes this frame's lists again.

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

/// A mesh that was despawned late is left out. Stock Bevy, which still lists it, may draw it once more or
/// lose all of its batch.
pub fn rebuild_lists_without_occlusion(world: &mut World) {
    let has_culled_lamps = world.resource::<CameraViews>().cameras.values().any(|view| !view.culled_lights.is_empty());
    world.resource_mut::<VisibilitySnapshot>().stage = CullingStage::RebuildingLists;
    // Each fails only where the game has left out the plugin that it belongs to.
    _ = world.run_system_cached(cull_cameras);
    _ = world.run_system_cached(mark_listed_lights_visible);
    _ = world.run_system_cached(update_point_light_frusta);
    _ = world.run_system_cached(update_spot_light_frusta);
    _ = world.run_system_cached(cull_shadow_casters);
    if has_culled_lamps {
        _ = world.run_system_cached(collapse_to_single_cluster);
    }
    world.resource_mut::<VisibilitySnapshot>().stage = CullingStage::AfterCulling;
}

fn mark_listed_lights_visible(
    views: Res<CameraViews>,
    lists: Query<&VisibleEntities>,
    mut visibilities: Query<&mut ViewVisibility>,
) {
    for &lamp in lists.iter_many(views.cameras.keys()).flat_map(visible_clusterables) {
        visibilities.get_mut(lamp).into_iter().for_each(|mut visibility| visibility.set_visible());
    }
}
