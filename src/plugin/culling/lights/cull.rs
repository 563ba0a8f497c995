//! Takes out of each camera's list the point and spot lights that light nothing that it sees.

use std::any::TypeId;

use bevy::{
    camera::visibility::{SetViewVisibility, VisibleEntities},
    light::cluster::ClusterVisibilityClass,
    platform::{collections::HashMap, time::Instant},
    prelude::*,
};

use super::{
    clusters::LightClusters,
    local_light::{LightCullingParams, LocalLight, visible_clusterables},
    reach::{LightViewPair, test_pairs_against_occluders},
    receivers::ReceiverFinder,
};
use crate::{
    geometry::Overlap,
    parallel,
    plugin::{
        culling::{
            occluders::Occluders,
            view::{CameraView, CameraViews},
        },
        diagnostics::stats::{ShadowStats, SightlineStats},
    },
    shadow_culling::LitPointCache,
};

pub fn cull_local_lights(
    mut views: ResMut<CameraViews>,
    mut stats: ResMut<SightlineStats>,
    mut lists: Query<&mut VisibleEntities>,
    mut visibilities: Query<&mut ViewVisibility>,
    mut clusters: LightClusters,
    mut lit_points: Local<HashMap<[Entity; 2], LitPointCache>>,
    lights: LightCullingParams,
    surveyor: ReceiverFinder,
    occluders: Occluders,
) {
    let start = Instant::now();
    let listed_by = |view: &CameraView| lists.get(view.entity).map_or(&[][..], visible_clusterables);
    let mut entities: Vec<Entity> =
        views.cameras.values().flat_map(listed_by).copied().chain(&lights.no_cpu_culling).collect();
    entities.sort_unstable();
    entities.dedup();
    let mut lamps: Vec<LocalLight> = entities.into_iter().filter_map(|entity| lights.local_light(entity)).collect();
    lights.keep_all_if_shadow_maps_run_out(&mut lamps);
    // Bevy draws every lamp that is visible.
    lamps.iter_mut().for_each(|lamp| lamp.is_never_culled |= views.keep_view_visibility);

    if !lamps.is_empty() || lights.shadowed_directional_count() > 0 {
        let any_has_shadows = lamps.iter().any(|lamp| lamp.shadows.is_some());
        parallel::for_each(&mut Vec::from_iter(views.cameras.values_mut()), |view| {
            view.receivers = lists
                .get(view.entity)
                .ok()
                .and_then(|lists| surveyor.find_visible_receivers(view, lists, any_has_shadows));
        });
    }

    let lists_lamp = |view: &CameraView, lamp: &LocalLight| listed_by(view).binary_search(&lamp.entity).is_ok();
    let lights_all_layers = clusters.uses_gpu_clustering();
    let clustered_for = |view: &CameraView| {
        let is_clustered = |lamp: &&LocalLight| {
            lights_all_layers || (lists_lamp(view, lamp) && view.pose.frustum.intersects_sphere(&lamp.range, true))
        };
        lamps.iter().filter(is_clustered).map(|lamp| lamp.range).collect::<Vec<_>>().into_iter()
    };
    clusters.restore_farthest_z(&views, clustered_for);
    let keeps_all = !clusters.fit_all_lights(&views, clustered_for, &lists);

    let mut meetings = Vec::new();
    // A 2D camera lists lamps too, and one that draws a HUD would keep them all.
    let culls_in_3d = views.cameras.values().any(|view| view.is_3d && view.settings.occlusion);
    for lamp in &lamps {
        for view in views.cameras.values() {
            let is_listed = lists_lamp(view, lamp);
            if is_listed
                || (lights_all_layers && view.is_3d && view.frustum_volume.overlap(&lamp.bounds()) != Overlap::Outside)
            {
                let is_lit = match view.is_3d {
                    _ if lamp.is_never_culled || keeps_all => Some(true),
                    true => lamp.affects_view_by_range(view),
                    false => Some(!(culls_in_3d && view.settings.shadows)),
                };
                meetings.push(LightViewPair { light: lamp, view, is_listed, affects_view: is_lit });
            }
        }
    }
    test_pairs_against_occluders(&mut meetings, &mut lit_points, &lights, &occluders);

    let (mut culled, mut counts) = (Vec::new(), ShadowStats::default());
    for meetings in meetings.chunk_by(|a, b| a.light.entity == b.light.entity) {
        let (lamp, is_lit) = (meetings[0].light.entity, |meeting: &LightViewPair| meeting.affects_view == Some(true));
        // A lamp is visible only as long as some camera lists it.
        let stays_for_others = meetings.iter().any(|meeting| is_lit(meeting) && !meeting.is_listed);
        let goes_from = |meeting: &&LightViewPair| meeting.is_listed && !is_lit(meeting) && !stays_for_others;
        culled.extend(meetings.iter().filter(goes_from).map(|meeting| (meeting.view.entity, lamp)));
        if !meetings.iter().any(is_lit) {
            counts.lamps_culled += 1;
        } else if meetings.iter().any(|meeting| meeting.is_listed) {
            counts.lamps_kept += 1;
            visibilities.get_mut(lamp).into_iter().for_each(|mut visibility| visibility.set_visible());
        }
    }
    for (camera, lamp) in culled {
        views.cameras.get_mut(&camera).into_iter().for_each(|view| view.culled_lights.push(lamp));
    }
    for view in views.cameras.values().filter(|view| !view.culled_lights.is_empty()) {
        if let (Ok(mut lists), Some(counts)) = (lists.get_mut(view.entity), stats.cameras.get_mut(&view.entity)) {
            let lamps = lists.get_mut(TypeId::of::<ClusterVisibilityClass>());
            lamps.retain(|lamp| view.culled_lights.binary_search(lamp).is_err());
            counts.visible -= view.culled_lights.len();
            counts.occluded += view.culled_lights.len();
        }
    }
    (stats.shadows, stats.shadow_time) = (counts, start.elapsed());
}
