//! How the software renderer drew the meshes that have custom materials. It alone knows, so culling asks it.

use bevy::{platform::collections::HashMap, prelude::*};

use super::{MeshFingerprint, MeshFingerprints};
use crate::plugin::materials::{declared_solid::SolidDeclarations, raster_state::RasterState};

/// A mesh, and the camera that it was drawn for, or `None` for the shadow maps.
pub type MeshInView = (Entity, Option<Entity>);

/// With more reports than this, and twice as many as at the last look, those of despawned entities are dropped.
const MIN_REPORTS_TO_PRUNE: usize = 256;

#[derive(Resource, Default)]
pub struct SoftwareRasterStates {
    /// The software renderer has a camera to draw.
    pub is_in_use: bool,
    /// This frame's, as the renderer made them. `None` for a mesh that it left out.
    pub new_reports: Vec<(MeshInView, Option<RasterState>)>,
    /// The latest for each mesh that is declared solid.
    reports: HashMap<MeshInView, (MeshFingerprint, RasterState)>,
    reports_after_pruning: usize,
}

impl SoftwareRasterStates {
    /// `None` unless it has been drawn with this key.
    pub fn state(&self, mesh: MeshInView, key: MeshFingerprint) -> Option<RasterState> {
        self.reports.get(&mesh).filter(|(drawn_with, _)| *drawn_with == key).map(|&(_, state)| state)
    }
}

/// It runs after the renderer, before the game can change a mesh again.
pub fn store_raster_states(
    mut draws: ResMut<SoftwareRasterStates>,
    keys: MeshFingerprints,
    vouched: Res<SolidDeclarations>,
    alive: Query<()>,
) {
    let SoftwareRasterStates { new_reports, reports, reports_after_pruning, .. } = &mut *draws;
    for (mesh @ (entity, _), state) in new_reports.drain(..) {
        let key = vouched.get(entity).and_then(|_| keys.get(entity));
        match key.zip(state) {
            Some(report) => reports.insert(mesh, report),
            None => reports.remove(&mesh),
        };
    }
    if reports.len() > MIN_REPORTS_TO_PRUNE.max(2 * *reports_after_pruning) {
        reports.retain(|&(mesh, camera), _| alive.contains(mesh) && camera.is_none_or(|camera| alive.contains(camera)));
        *reports_after_pruning = reports.len();
    }
}
