//! The replacement for Bevy's per-entity check: for each camera, occluders, candidates and lists.

use bevy::{camera::visibility::VisibleEntities, ecs::component::Components, prelude::*};

use super::{
    candidates::Candidates,
    setup::{CullingCameraData, CullingCameraDataItem},
    visibility_check::{VisibilityChecker, VisibilityWriter, VisibleSet},
};
use crate::{
    hiz::{OcclusionView, SampleGrid},
    parallel,
    plugin::{
        culling::{
            occluders::Occluders,
            view::{CameraView, CameraViews},
            view_filter::LayerMembers,
            visibility_snapshot::{CullingStage, VisibilitySnapshot},
        },
        diagnostics::stats::{CameraStats, LapTimer, SightlineStats},
        index::EntityIndex,
    },
};

pub fn cull_cameras(
    mut views: ResMut<CameraViews>,
    mut stats: ResMut<SightlineStats>,
    cameras: Query<CullingCameraData, With<VisibleEntities>>,
    mut lists: Query<&mut VisibleEntities>,
    mut lister: VisibilityWriter,
    occluders: Occluders,
    mut spare: Local<Vec<Candidates>>,
    index: Res<EntityIndex>,
    layers_of: LayerMembers,
    earlier: Res<VisibilitySnapshot>,
    registry: Res<AppTypeRegistry>,
    components: &Components,
) {
    // Its type is behind a feature of Bevy's that a game may do without.
    let depth_of_field =
        registry.read().get_with_short_type_path("DepthOfField").and_then(|effect| components.get_id(effect.type_id()));
    let CameraViews {
        cameras: views,
        keep_view_visibility,
        marks_occluded_visible: marks_as_stock,
        late_changes_checked: is_revised,
        resolution_overrides: resolutions,
        frozen_poses: frozen,
    } = &mut *views;
    let is_again = earlier.stage == CullingStage::RebuildingLists;
    *is_revised = is_again;
    // Bevy has a mesh's motion only if it was visible in the frame before.
    let needs_motion = |camera: CullingCameraDataItem| camera.camera.is_active && camera.has_motion_vectors;
    *marks_as_stock = *keep_view_visibility || cameras.iter().any(needs_motion);
    views.retain(|&entity, _| cameras.get(entity).is_ok_and(|camera| camera.camera.is_active));
    stats.cameras.clear();

    let mut jobs = Vec::new();
    let mut clock = LapTimer::start();
    for camera in cameras.iter().filter(|camera| camera.camera.is_active) {
        let mut view = camera.view(frozen.get(&camera.entity), resolutions.get(&camera.entity), &index, &occluders);
        view.layers = earlier.layers(camera.entity, camera.layers).unwrap_or_default().clone();
        if is_again {
            (view.settings.occlusion, view.settings.shadows) = (false, false);
        }
        view.reads_depth = view.pass.is_some() && camera.reads_depth(depth_of_field);
        view.occlusion = views.remove(&camera.entity).map(|old| old.occlusion).unwrap_or_default();
        view.occlusion.clear();
        let (few, mut candidates) = (
            layers_of.members_if_few(&view.layers, index.len()).filter(|_| !is_again),
            spare.pop().unwrap_or_default(),
        );
        if *marks_as_stock && view.settings.occlusion {
            candidates.find(few.as_deref(), &index, &view, &occluders.levels, &mut default());
            lister.mark_visible(&candidates.list, lister.checker.check_by_lookup(&candidates.list, &view), &view);
        }
        let counts = CameraStats { entity_time: clock.lap(), ..default() };
        jobs.push(CameraCullJob { view, layer_members: few, candidates, visible: None, stats: counts });
    }

    let lookups = &lister.checker;
    parallel::for_each(&mut jobs, |job| job.run(&index, &occluders, lookups));

    let mut clock = LapTimer::start();
    lister.mark_empty_nodes_visible(jobs.iter().map(|job| &job.view));
    for CameraCullJob { view, candidates, visible: passed, stats: mut counts, .. } in jobs {
        let passed = lister.mark_visible(&candidates.list, passed, &view);
        if let Ok(mut visible) = lists.get_mut(view.entity) {
            passed.write_to(&mut visible, &mut counts);
        }
        counts.entity_time += clock.lap();
        spare.push(candidates);
        stats.cameras.insert(view.entity, counts);
        views.insert(view.entity, view);
    }
}

/// One camera's work, which needs no other's.
struct CameraCullJob {
    view: CameraView,
    /// All that it draws, if that is little.
    layer_members: Option<Vec<Entity>>,
    candidates: Candidates,
    visible: Option<VisibleSet>,
    stats: CameraStats,
}

impl CameraCullJob {
    fn run(&mut self, index: &EntityIndex, occluders: &Occluders, lookups: &VisibilityChecker) {
        let (Self { view, layer_members: few, candidates, visible: passed, stats: counts }, mut clock) =
            (self, LapTimer::start());
        let layers = view.layers.clone();
        let viewer = view.viewer_with_layers(&layers);
        let has_occluders = few.as_ref().is_none_or(|few| few.iter().any(|&entity| occluders.may_occlude(entity)));
        if let Some(grid) = view.sample_grid.filter(|_| view.settings.occlusion && has_occluders) {
            if let Some(buffer_view) =
                OcclusionView::new(view.pose.clip_from_view, view.pose.world_from_view, grid, view.position_error)
            {
                view.occlusion.draw_occluders(&buffer_view, &view.frustum_volume, &viewer, occluders);
            } else if grid.size.max_element() > SampleGrid::MAX_SIDE {
                warn_once!(
                    "A viewport of {} is past the limit of {} pixels a side, so it gets frustum culling only.",
                    grid.size,
                    SampleGrid::MAX_SIDE
                );
            }
        }
        counts.occluder_time += clock.lap();
        candidates.find(few.as_deref(), index, view, &occluders.levels, counts);
        counts.entity_time += clock.lap();
        candidates.cull_by_polygons_and_detail(view, &viewer, occluders, index);
        view.missorted_blended_bounds = candidates.restore_missorted_blended_meshes(index, view);
        counts.occluder_time += clock.lap();
        if let Some(work) = view.occlusion.stats() {
            counts.nodes_tested = work.nodes_tested;
            counts.occluder_polygons = work.polygons_drawn;
        }
        *passed = lookups.check_by_lookup(&candidates.list, view);
        lookups.count_occluded(&candidates.occluded, view, counts);
        counts.entity_time += clock.lap();
    }
}
