//! Chooses the meshes that Bevy's renderer queues for a camera although the camera does not see them.
//!
//! They are in the render world's list and not in `VisibleEntities`. Each is occluded or outside the frustum, so
//! drawing it changes no pixel. There are two kinds: warm-up draws, and the occluded meshes that Bevy sorts by
//! distance. The order of those depends on when they were queued, so they must stay queued as in stock Bevy.

use std::any::TypeId;

use bevy::{camera::visibility::VisibleEntities, prelude::*};

use super::{candidates::Candidate, visibility_check::VisibilityWriter};
use crate::plugin::{
    culling::view::{CameraView, CameraViews},
    index::{DepthSortCandidate, DepthSortCause, EntityIndex},
    level::OccluderSurfaces,
    warmup::PipelineWarmup,
};

/// Fills [`CameraView::queue_only_meshes`], and marks those meshes visible so that Bevy extracts them.
pub fn choose_queue_only_meshes(
    mut views: ResMut<CameraViews>,
    mut writer: VisibilityWriter,
    lists: Query<&VisibleEntities>,
    index: Res<EntityIndex>,
    warmup: Res<PipelineWarmup>,
    surfaces: OccluderSurfaces,
) {
    for view in views.cameras.values_mut().filter(|view| view.pass.is_some() && view.settings.occlusion) {
        let Ok(lists) = lists.get(view.entity) else { continue };
        let mut candidates: Vec<_> = warm_up_draws(view, &warmup, &index, &surfaces).collect();
        // With no buffer nothing was occluded, and the camera lists every sorted mesh in its frustum itself.
        if view.occlusion.buffer().is_some() {
            candidates.extend(depth_sorted_meshes_in_frustum(view, &warmup, &index));
        }

        // What the camera lists is queued anyway.
        let listed = lists.get(TypeId::of::<Mesh3d>());
        candidates.retain(|candidate| listed.binary_search(&candidate.entity).is_err());
        if candidates.is_empty() {
            continue;
        }

        // The candidates still get Bevy's own tests, so that a hidden mesh, or one on another layer, stays out.
        let looked_up = writer.checker.check_by_lookup(&candidates, view);
        view.queue_only_meshes = writer.mark_visible(&candidates, looked_up, view).into_sorted_meshes();
    }
}

/// The meshes that warm-up wants this camera to draw once. Sorted meshes are left out, since queueing one sooner than
/// stock Bevy does would change their order.
fn warm_up_draws(
    view: &CameraView,
    warmup: &PipelineWarmup,
    index: &EntityIndex,
    surfaces: &OccluderSurfaces,
) -> impl Iterator<Item = Candidate> {
    let is_sorted =
        |entity| index.depth_sort_candidate(entity).is_some_and(|mesh| is_depth_sorted(entity, mesh, warmup));
    let meshes = warmup.warm_up_draws.iter().filter(|draw| draw.camera == view.entity).map(|draw| draw.mesh);
    // A mesh that is not occludable may be drawn outside its box, and could show where stock Bevy culls it.
    meshes.filter(move |&mesh| index.is_occludable(mesh) && !is_sorted(mesh)).map(|mesh| {
        // A custom shader may draw a mesh in view while its box is outside.
        let test_frustum = !surfaces.has_no_vertex_displacement(mesh);
        Candidate::new(mesh, test_frustum)
    })
}

/// The meshes that Bevy sorts by distance and that the frustum may hold, whether or not they are occluded.
fn depth_sorted_meshes_in_frustum(
    view: &CameraView,
    warmup: &PipelineWarmup,
    index: &EntityIndex,
) -> impl Iterator<Item = Candidate> {
    let test_frustum = view.settings.frustum;
    index.depth_sort_candidates().filter_map(move |(entity, mesh)| {
        if !is_depth_sorted(entity, mesh, warmup) {
            return None;
        }
        let bounds = index.occludable.bounds_of(entity)?;
        let is_in_frustum = !test_frustum || view.frustum_touches(&bounds);
        is_in_frustum.then_some(Candidate::new(entity, test_frustum))
    })
}

/// Whether Bevy sorts the mesh by distance. A custom material counts as sorted until the render world has told.
fn is_depth_sorted(entity: Entity, mesh: &DepthSortCandidate, warmup: &PipelineWarmup) -> bool {
    match mesh.cause {
        DepthSortCause::StandardMaterial => true,
        DepthSortCause::CustomMaterial => warmup.is_depth_sorted(entity).unwrap_or(true),
        DepthSortCause::OtherPlugin => false,
    }
}
