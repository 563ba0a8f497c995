//! Chooses the meshes that Bevy's renderer queues for a camera although the camera does not see them.
//!
//! They are in the render world's list and not in `VisibleEntities`. Each is hidden or outside the frustum, so drawing
//! it changes no pixel. There are two kinds: warm-up draws, and the occluded meshes that Bevy sorts by distance. Their
//! order depends on when they were queued, so they must stay queued as in stock Bevy.

use std::any::TypeId;

use bevy::{camera::visibility::VisibleEntities, prelude::*};

use super::{
    hidden::Candidate,
    listing::Lister,
    view::{CameraView, Views},
};
use crate::{
    geometry::Overlap,
    plugin::{
        index::{EntityIndex, MaybeSorted, SortedBy},
        level::Surfaces,
        warmup::Warmup,
    },
};

pub(super) fn choose_unseen(
    mut views: ResMut<Views>,
    mut lister: Lister,
    lists: Query<&VisibleEntities>,
    index: Res<EntityIndex>,
    warmup: Res<Warmup>,
    surfaces: Surfaces,
) {
    for view in views.cameras.values_mut().filter(|view| view.pass.is_some() && view.settings.occlusion) {
        let Ok(lists) = lists.get(view.entity) else { continue };
        let listed = lists.get(TypeId::of::<Mesh3d>());
        let mut candidates: Vec<_> = warm_up_draws(view, &warmup, &index, &surfaces).collect();
        if view.occlusion.buffer().is_some() {
            candidates.extend(sorted_meshes_in_frustum(view, &warmup, &index));
        }
        candidates.retain(|candidate| listed.binary_search(&candidate.entity).is_err());
        if !candidates.is_empty() {
            let passed = lister.lookups.test(&candidates, view);
            view.unseen = lister.mark(&candidates, passed, view).into_meshes();
        }
    }
}

fn sorted_meshes_in_frustum(
    view: &CameraView,
    warmup: &Warmup,
    index: &EntityIndex,
) -> impl Iterator<Item = Candidate> {
    let test_frustum = view.settings.frustum;
    let is_in_frustum = move |&entity: &Entity| {
        let bounds = index.occludable.bounds_of(entity);
        bounds.is_some_and(|bounds| !test_frustum || view.volume.overlap(&bounds) != Overlap::Outside)
    };
    let sorted = index.maybe_sorted().filter(|&(entity, own)| is_sorted(entity, own, warmup));
    sorted.map(|(entity, _)| entity).filter(is_in_frustum).map(move |entity| Candidate {
        entity,
        test_frustum,
        test_occlusion: false,
    })
}

/// A custom material counts as sorted until the render world has told.
fn is_sorted(entity: Entity, mesh: &MaybeSorted, warmup: &Warmup) -> bool {
    match mesh.material {
        SortedBy::StandardMaterial => true,
        SortedBy::CustomMaterial => warmup.is_sorted(entity).unwrap_or(true),
        SortedBy::OtherPlugin => false,
    }
}

fn warm_up_draws(
    view: &CameraView,
    warmup: &Warmup,
    index: &EntityIndex,
    surfaces: &Surfaces,
) -> impl Iterator<Item = Candidate> {
    let is_sorted = |entity| index.as_maybe_sorted(entity).is_some_and(|mesh| is_sorted(entity, mesh, warmup));
    let own = warmup
        .draws
        .iter()
        .filter(move |&&(camera, mesh)| camera == view.entity && index.is_occludable(mesh) && !is_sorted(mesh));
    own.map(|&(_, entity)| Candidate {
        entity,
        // A custom shader may draw it in view while its box is outside.
        test_frustum: !surfaces.keeps_its_shape(entity),
        test_occlusion: false,
    })
}
