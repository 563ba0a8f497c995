//! Chooses the meshes that Bevy's renderer queues for a camera although the camera does not see them.
//!
//! They are in the render world's list and not in `VisibleEntities`. Each is hidden or outside the frustum, so drawing
//! it changes no pixel. There are two kinds: warm-up draws, and the occluded meshes that Bevy sorts by distance. Their
//! order depends on when they were queued, so they must stay queued as in stock Bevy.

use std::any::TypeId;

use bevy::{camera::visibility::VisibleEntities, prelude::*};

use super::{candidates::Candidate, visibility_check::VisibilityWriter};
use crate::{
    geometry::Overlap,
    plugin::{
        culling::view::{CameraView, CameraViews},
        index::{DepthSortCandidate, DepthSortCause, EntityIndex},
        level::OccluderSurfaces,
        warmup::PipelineWarmup,
    },
};

pub fn choose_queue_only_meshes(
    mut views: ResMut<CameraViews>,
    mut lister: VisibilityWriter,
    lists: Query<&VisibleEntities>,
    index: Res<EntityIndex>,
    warmup: Res<PipelineWarmup>,
    surfaces: OccluderSurfaces,
) {
    for view in views.cameras.values_mut().filter(|view| view.pass.is_some() && view.settings.occlusion) {
        let Ok(lists) = lists.get(view.entity) else { continue };
        let listed = lists.get(TypeId::of::<Mesh3d>());
        let mut candidates: Vec<_> = warm_up_draws(view, &warmup, &index, &surfaces).collect();
        if view.occlusion.buffer().is_some() {
            candidates.extend(depth_sorted_meshes_in_frustum(view, &warmup, &index));
        }
        candidates.retain(|candidate| listed.binary_search(&candidate.entity).is_err());
        if !candidates.is_empty() {
            let passed = lister.checker.check_by_lookup(&candidates, view);
            view.queue_only_meshes = lister.mark_visible(&candidates, passed, view).into_sorted_meshes();
        }
    }
}

fn depth_sorted_meshes_in_frustum(
    view: &CameraView,
    warmup: &PipelineWarmup,
    index: &EntityIndex,
) -> impl Iterator<Item = Candidate> {
    let test_frustum = view.settings.frustum;
    let is_in_frustum = move |&entity: &Entity| {
        let bounds = index.occludable.bounds_of(entity);
        bounds.is_some_and(|bounds| !test_frustum || view.frustum_volume.overlap(&bounds) != Overlap::Outside)
    };
    let sorted = index.depth_sort_candidates().filter(|&(entity, own)| is_depth_sorted(entity, own, warmup));
    sorted.map(|(entity, _)| entity).filter(is_in_frustum).map(move |entity| Candidate {
        entity,
        test_frustum,
        test_occlusion: false,
    })
}

/// A custom material counts as sorted until the render world has told.
fn is_depth_sorted(entity: Entity, mesh: &DepthSortCandidate, warmup: &PipelineWarmup) -> bool {
    match mesh.cause {
        DepthSortCause::StandardMaterial => true,
        DepthSortCause::CustomMaterial => warmup.is_depth_sorted(entity).unwrap_or(true),
        DepthSortCause::OtherPlugin => false,
    }
}

fn warm_up_draws(
    view: &CameraView,
    warmup: &PipelineWarmup,
    index: &EntityIndex,
    surfaces: &OccluderSurfaces,
) -> impl Iterator<Item = Candidate> {
    let is_sorted =
        |entity| index.depth_sort_candidate(entity).is_some_and(|mesh| is_depth_sorted(entity, mesh, warmup));
    let own = warmup
        .warm_up_draws
        .iter()
        .filter(move |&&(camera, mesh)| camera == view.entity && index.is_occludable(mesh) && !is_sorted(mesh));
    own.map(|&(_, entity)| Candidate {
        entity,
        // A custom shader may draw it in view while its box is outside.
        test_frustum: !surfaces.has_no_vertex_displacement(entity),
        test_occlusion: false,
    })
}
