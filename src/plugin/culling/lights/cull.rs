//! The system that takes out of each camera's list the local lights that light nothing that it sees.

use std::any::TypeId;

use bevy::{
    camera::visibility::{SetViewVisibility, VisibleEntities},
    ecs::system::SystemParam,
    light::cluster::ClusterVisibilityClass,
    platform::time::Instant,
    prelude::*,
};

use super::{
    clusters::LightClusters,
    local_light::{LocalLight, SceneLights, visible_clusterables},
    reach::{LightOcclusionTest, LightViewPair, affects_view_by_range},
    receivers::ReceiverFinder,
};
use crate::{
    parallel,
    plugin::{
        culling::view::{CameraView, CameraViews},
        diagnostics::stats::{ShadowStats, SightlineStats},
    },
};

/// The cameras, as the culling of their entities left them.
#[derive(SystemParam)]
pub struct CulledCameras<'w, 's> {
    views: ResMut<'w, CameraViews>,
    lists: Query<'w, 's, &'static mut VisibleEntities>,
}

impl CulledCameras<'_, '_> {
    fn views(&self) -> impl Iterator<Item = &CameraView> {
        self.views.cameras.values()
    }

    fn clusterables_of(&self, view: &CameraView) -> &[Entity] {
        self.lists.get(view.entity).map_or(&[], visible_clusterables)
    }

    fn lists_light(&self, view: &CameraView, light: &LocalLight) -> bool {
        self.clusterables_of(view).binary_search(&light.entity).is_ok()
    }
}

/// Culls the local lights, and marks visible those that stay.
///
/// It also prepares for the culling of shadow casters, which follows it: it finds each camera's receivers, for
/// directional lights too, and starts this frame's shadow statistics.
pub fn cull_local_lights(
    mut cameras: CulledCameras,
    scene_lights: SceneLights,
    receiver_finder: ReceiverFinder,
    mut clusters: LightClusters,
    mut occlusion_test: LightOcclusionTest,
    mut visibilities: Query<&mut ViewVisibility>,
    mut stats: ResMut<SightlineStats>,
) {
    let start = Instant::now();
    reset_shadow_stats(&mut stats);

    let mut lights = collect_lights(&cameras, &scene_lights);
    // The receivers are of use only if there is a light or a caster to cull.
    if !lights.is_empty() || scene_lights.shadowed_directional_count() > 0 {
        find_receivers_for_all_lights(&mut cameras, &lights, &receiver_finder);
    }

    let clusters_have_room = repair_cluster_depth_and_check_room(&cameras, &lights, &mut clusters);
    // Bevy draws every light that is marked visible, so none can go while `ViewVisibility` is kept.
    if cameras.views.keep_view_visibility || !clusters_have_room {
        for light in &mut lights {
            light.is_never_culled = true;
        }
    }

    // Ranges decide most pairs, and rays among the occluders decide the rest.
    let mut pairs = pair_lights_with_views(&cameras, &lights, clusters.uses_gpu_clustering());
    occlusion_test.decide_remaining(&mut pairs);

    // A light is marked if any camera needs it, and leaves the lists of those that do not.
    mark_needed_lights_visible(&pairs, &mut visibilities, &mut stats.shadows);
    let removals = choose_removals(&pairs);
    remove_from_lists(removals, &mut cameras, &mut stats);
    stats.shadow_time = start.elapsed();
}

/// Clears the counts of the last frame, to which this system and then that of the shadow casters add.
fn reset_shadow_stats(stats: &mut SightlineStats) {
    stats.shadows = ShadowStats::default();
}

/// The local lights that stock Bevy would mark visible, sorted by entity.
fn collect_lights<'a>(cameras: &CulledCameras, scene_lights: &'a SceneLights) -> Vec<LocalLight<'a>> {
    let listed = cameras.views().flat_map(|view| cameras.clusterables_of(view));
    scene_lights.collect_local_lights(listed.copied())
}

/// Sets each view's receivers, by which both the local lights and the casters of every light are culled.
fn find_receivers_for_all_lights(cameras: &mut CulledCameras, lights: &[LocalLight], finder: &ReceiverFinder) {
    // Meshes that ignore shadows matter only to a light that its shadows could cull.
    let find_unshadowed = lights.iter().any(|light| light.shadows.is_some());
    let mut views: Vec<_> = cameras.views.cameras.values_mut().collect();
    parallel::for_each(&mut views, |view| {
        let lists = cameras.lists.get(view.entity).ok();
        view.receivers = lists.and_then(|lists| finder.find_visible_receivers(view, lists, find_unshadowed));
    });
}

/// Gives each camera's clusters the depth that they would have with no light culled. Returns whether they are all sure
/// to have room for every light, without which none may be culled.
fn repair_cluster_depth_and_check_room(
    cameras: &CulledCameras,
    lights: &[LocalLight],
    clusters: &mut LightClusters,
) -> bool {
    clusters.forget_inactive_cameras(&cameras.views);
    let clusters_every_light = clusters.uses_gpu_clustering();

    let mut have_room = true;
    let mut light_ranges = Vec::new();
    for view in cameras.views() {
        if !clusters.has_clusters(view) {
            continue;
        }
        // These are the lights that stock Bevy would cluster for this camera.
        let is_clustered = |light: &&LocalLight| {
            clusters_every_light
                || (cameras.lists_light(view, light) && view.pose.frustum.intersects_sphere(&light.range, true))
        };
        light_ranges.clear();
        light_ranges.extend(lights.iter().filter(is_clustered).map(|light| light.range));

        clusters.restore_farthest_z(view, &light_ranges);
        have_room &= clusters.fit_all_lights(view, &light_ranges, cameras.clusterables_of(view));
    }
    have_room
}

/// Pairs each light with the cameras that it would light, and decides the pairs that need no rays. The pairs of one
/// light come together.
fn pair_lights_with_views<'a>(
    cameras: &'a CulledCameras,
    lights: &'a [LocalLight],
    uses_gpu_clustering: bool,
) -> Vec<LightViewPair<'a>> {
    let culls_in_3d = cameras.views().any(|view| view.is_3d && view.settings.occlusion);
    let mut pairs = Vec::new();
    for light in lights {
        for view in cameras.views() {
            // On the GPU, a visible light shines on every 3D camera, whatever their layers.
            let is_listed = cameras.lists_light(view, light);
            let would_shine = is_listed || (uses_gpu_clustering && view.is_3d && view.frustum_touches(&light.bounds()));
            if !would_shine {
                continue;
            }

            let affects_view = if light.is_never_culled {
                Some(true)
            } else if view.is_3d {
                affects_view_by_range(light, view)
            } else {
                // A 2D camera lists lights too, and one that draws a HUD would keep them all.
                Some(!(culls_in_3d && view.settings.shadows))
            };
            pairs.push(LightViewPair { light, view, is_listed, affects_view });
        }
    }
    pairs
}

/// Splits the pairs into those of each light.
fn pairs_by_light<'a, 'b>(pairs: &'a [LightViewPair<'b>]) -> impl Iterator<Item = &'a [LightViewPair<'b>]> {
    pairs.chunk_by(|a, b| a.light.entity == b.light.entity)
}

/// Marks and counts the listed lights that some camera needs, and counts those that none needs.
fn mark_needed_lights_visible(
    pairs: &[LightViewPair],
    visibilities: &mut Query<&mut ViewVisibility>,
    stats: &mut ShadowStats,
) {
    for pairs in pairs_by_light(pairs) {
        // A light that is lit but in no list has `NoCpuCulling`, and is left to Bevy.
        if !pairs.iter().any(LightViewPair::is_lit) {
            stats.lamps_culled += 1;
        } else if pairs.iter().any(|pair| pair.is_listed) {
            stats.lamps_kept += 1;
            if let Ok(mut visibility) = visibilities.get_mut(pairs[0].light.entity) {
                visibility.set_visible();
            }
        }
    }
}

/// A light that is to leave a camera's list.
struct Removal {
    camera: Entity,
    light: Entity,
}

/// Chooses the entries of the cameras' lists that can go, in the order of the lights.
fn choose_removals(pairs: &[LightViewPair]) -> Vec<Removal> {
    let mut removals = Vec::new();
    for pairs in pairs_by_light(pairs) {
        // A light is visible only as long as some camera lists it, so the others keep it for one that does not.
        if pairs.iter().any(|pair| pair.is_lit() && !pair.is_listed) {
            continue;
        }
        for pair in pairs.iter().filter(|pair| pair.is_listed && !pair.is_lit()) {
            removals.push(Removal { camera: pair.view.entity, light: pair.light.entity });
        }
    }
    removals
}

/// Moves the lights from each camera's list to its [`CameraView::culled_lights`], and counts them as occluded.
fn remove_from_lists(removals: Vec<Removal>, cameras: &mut CulledCameras, stats: &mut SightlineStats) {
    for Removal { camera, light } in removals {
        if let Some(view) = cameras.views.cameras.get_mut(&camera) {
            view.culled_lights.push(light);
        }
    }

    for view in cameras.views.cameras.values().filter(|view| !view.culled_lights.is_empty()) {
        let Ok(mut lists) = cameras.lists.get_mut(view.entity) else { continue };
        let Some(camera_stats) = stats.cameras.get_mut(&view.entity) else { continue };
        debug_assert!(view.culled_lights.is_sorted(), "the lights are paired in the order of their entities");

        let clusterables = lists.get_mut(TypeId::of::<ClusterVisibilityClass>());
        clusterables.retain(|entity| view.culled_lights.binary_search(entity).is_err());
        // The camera's own culling counted each of these lights as visible.
        camera_stats.visible -= view.culled_lights.len();
        camera_stats.occluded += view.culled_lights.len();
    }
}
