//! The system that replaces Bevy's visibility check for cameras.

use bevy::{camera::visibility::VisibleEntities, ecs::system::SystemParam, prelude::*};

use super::{
    candidates::Candidates,
    setup::CameraSetup,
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
        },
        diagnostics::stats::{CameraStats, LapTimer, SightlineStats},
        index::EntityIndex,
        level::OccluderView,
    },
};

/// What the cameras are culled against.
#[derive(SystemParam)]
pub struct CullingScene<'w, 's> {
    index: Res<'w, EntityIndex>,
    occluders: Occluders<'w, 's>,
    layer_members: LayerMembers<'w, 's>,
}

/// Where the results of culling the cameras go.
#[derive(SystemParam)]
pub struct CameraResults<'w, 's> {
    views: ResMut<'w, CameraViews>,
    stats: ResMut<'w, SightlineStats>,
    lists: Query<'w, 's, &'static mut VisibleEntities>,
    writer: VisibilityWriter<'w, 's>,
    /// The candidates of finished jobs, kept for their memory.
    spare_candidates: Local<'s, Vec<Candidates>>,
}

/// Fills each active camera's `VisibleEntities`, and marks those entities visible. Local lights are listed here, but
/// marked only once they are known to light something.
pub fn cull_cameras(setup: CameraSetup, scene: CullingScene, mut results: CameraResults) {
    start_frame(&setup, &mut results);
    let mut jobs = prepare_jobs(&setup, &scene, &mut results);

    // The jobs only read the world, so the cameras are culled side by side.
    let checker = &results.writer.checker;
    parallel::for_each(&mut jobs, |job| job.run(&scene.index, &scene.occluders, checker));

    write_results(jobs, &mut results);
}

/// Resets the state that the cameras share, and forgets those that are not active.
fn start_frame(setup: &CameraSetup, results: &mut CameraResults) {
    let views = &mut *results.views;
    // A new frame has yet to be checked, whereas a rebuild is the outcome of the check.
    views.late_changes_checked = setup.snapshot.is_rebuilding_lists();
    // Bevy has a mesh's motion only if it was visible in the frame before.
    views.marks_occluded_visible = views.keep_view_visibility || setup.any_needs_motion_vectors();
    views.cameras.retain(|&camera, _| setup.is_active(camera));
    results.stats.cameras.clear();
}

/// Makes a job for each active camera, and does the part of its work that cannot run beside the others.
fn prepare_jobs(setup: &CameraSetup, scene: &CullingScene, results: &mut CameraResults) -> Vec<CameraCullJob> {
    let depth_of_field = setup.depth_of_field();
    let mut jobs = Vec::new();
    let mut timer = LapTimer::start();
    for camera in setup.active_cameras() {
        let view = setup.start_view(&camera, depth_of_field, &mut results.views, &scene.occluders);

        // A camera on a sparse layer, such as a weapon's, lists its few entities and skips the octree. They are found
        // by their present layers, which a rebuilt list must not go by.
        let layer_members = if setup.snapshot.is_rebuilding_lists() {
            None
        } else {
            scene.layer_members.members_if_few(&view.layers, scene.index.len())
        };
        let mut candidates = results.spare_candidates.pop().unwrap_or_default();

        // The occlusion buffer is still empty, so this marks all that stock Bevy would.
        if results.views.marks_occluded_visible && view.settings.occlusion {
            let mut unused_stats = CameraStats::default();
            candidates.find(layer_members.as_deref(), &scene.index, &view, &scene.occluders.levels, &mut unused_stats);
            let visible = results.writer.checker.check_by_lookup(&candidates.list, &view);
            results.writer.mark_visible(&candidates.list, visible, &view);
        }

        let stats = CameraStats { entity_time: timer.lap(), ..default() };
        jobs.push(CameraCullJob { view, layer_members, candidates, visible: None, stats });
    }
    jobs
}

/// Marks and lists what each job has found, and stores its view and its counts.
fn write_results(jobs: Vec<CameraCullJob>, results: &mut CameraResults) {
    let mut timer = LapTimer::start();
    results.writer.mark_empty_nodes_visible(jobs.iter().map(|job| &job.view));

    for CameraCullJob { view, candidates, visible, mut stats, .. } in jobs {
        // A job with too many candidates to look up has its tables scanned here.
        let visible = results.writer.mark_visible(&candidates.list, visible, &view);
        if let Ok(mut lists) = results.lists.get_mut(view.entity) {
            visible.write_to(&mut lists, &mut stats);
        }
        stats.entity_time += timer.lap();

        results.spare_candidates.push(candidates);
        results.stats.cameras.insert(view.entity, stats);
        results.views.cameras.insert(view.entity, view);
    }
}

/// One camera's work, which needs no other's.
struct CameraCullJob {
    view: CameraView,
    /// All the entities on the camera's layers, if they are few.
    layer_members: Option<Vec<Entity>>,
    candidates: Candidates,
    /// The candidates that passed Bevy's tests. `None` if there were too many to look up.
    visible: Option<VisibleSet>,
    stats: CameraStats,
}

impl CameraCullJob {
    fn run(&mut self, index: &EntityIndex, occluders: &Occluders, checker: &VisibilityChecker) {
        let mut timer = LapTimer::start();
        // The viewer borrows a copy of the layers, since the view changes while it is in use.
        let layers = self.view.layers.clone();
        let viewer = self.view.viewer_with_layers(&layers);

        self.draw_occluders(&viewer, occluders);
        self.stats.occluder_time += timer.lap();

        self.candidates.find(self.layer_members.as_deref(), index, &self.view, &occluders.levels, &mut self.stats);
        self.stats.entity_time += timer.lap();

        // Blended meshes are put back last, once the detail pass has met every blended occluder.
        self.candidates.cull_by_polygons_and_detail(&mut self.view, &viewer, occluders, index);
        self.view.missorted_blended_bounds = self.candidates.restore_missorted_blended_meshes(index, &self.view);
        self.stats.occluder_time += timer.lap();

        if let Some(draw_stats) = self.view.occlusion.stats() {
            self.stats.nodes_tested = draw_stats.nodes_tested;
            self.stats.occluder_polygons = draw_stats.polygons_drawn;
        }
        self.visible = checker.check_by_lookup(&self.candidates.list, &self.view);
        checker.count_occluded(&self.candidates.occluded, &self.view, &mut self.stats);
        self.stats.entity_time += timer.lap();
    }

    /// Fills the occlusion buffer, if the camera can use one.
    fn draw_occluders(&mut self, viewer: &OccluderView, occluders: &Occluders) {
        let view = &mut self.view;
        let Some(grid) = view.sample_grid else { return };
        // A camera with a few entities of its own can be occluded only by one of those.
        let members = self.layer_members.as_deref();
        let has_occluders = members.is_none_or(|members| members.iter().any(|&entity| occluders.may_occlude(entity)));
        if !view.settings.occlusion || !has_occluders {
            return;
        }

        let pose = &view.pose;
        // If the buffer cannot take this view, none is drawn and nothing is occluded.
        if let Some(buffer_view) =
            OcclusionView::new(pose.clip_from_view, pose.world_from_view, grid, view.position_error)
        {
            view.occlusion.draw_occluders(&buffer_view, &view.frustum_volume, viewer, occluders);
        } else if grid.size.max_element() > SampleGrid::MAX_SIDE {
            warn_once!(
                "A viewport of {} is past the limit of {} pixels a side, so it gets frustum culling only.",
                grid.size,
                SampleGrid::MAX_SIDE
            );
        }
    }
}
