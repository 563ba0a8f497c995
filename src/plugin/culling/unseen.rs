//! Chooses the meshes that Bevy's renderer queues for a camera although the camera does not see them.
//!
//! They are in the render world's list and not in `VisibleEntities`. Each is hidden or outside the frustum, so drawing
//! it changes no pixel.

use std::any::TypeId;

use bevy::{camera::visibility::VisibleEntities, prelude::*};

use super::{
    candidates::Candidate,
    listing::Lister,
    view::{CameraView, Views},
};
use crate::plugin::{index::EntityIndex, level::Surfaces, warmup::Warmup};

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
        candidates.retain(|candidate| listed.binary_search(&candidate.entity).is_err());
        if !candidates.is_empty() {
            let passed = lister.lookups.test(&candidates, view);
            view.unseen = lister.mark(&candidates, passed, view).into_meshes();
        }
    }
}

fn warm_up_draws(
    view: &CameraView,
    warmup: &Warmup,
    index: &EntityIndex,
    surfaces: &Surfaces,
) -> impl Iterator<Item = Candidate> {
    let own = warmup.draws.iter().filter(|&&(camera, mesh)| camera == view.entity && index.is_occludable(mesh));
    own.map(|&(_, entity)| Candidate {
        entity,
        // A custom shader may draw it in view while its box is outside.
        test_frustum: !surfaces.keeps_its_shape(entity),
        test_occlusion: false,
    })
}
