//! How the software renderer drew the meshes that have custom materials. It alone knows, so culling asks it.

use bevy::{platform::collections::HashMap, prelude::*};

use super::fingerprint::{MeshFingerprint, MeshFingerprints};
use crate::plugin::materials::{declared_solid::SolidDeclarations, raster_state::RasterState};

/// A mesh, and the camera that it was drawn for, or `None` for the shadow maps.
pub type MeshInView = (Entity, Option<Entity>);

/// With more reports than this, and twice as many as after the last pruning, those of despawned entities are dropped.
const MIN_REPORTS_TO_PRUNE: usize = 256;

/// How a mesh was drawn, which holds while it has this fingerprint.
struct Report {
    fingerprint: MeshFingerprint,
    state: RasterState,
}

/// The software renderer's counterpart of [`PipelineWarmup`](super::PipelineWarmup).
#[derive(Resource, Default)]
pub struct SoftwareRasterStates {
    /// The software renderer has a camera to draw.
    pub is_in_use: bool,
    /// This frame's reports, as the renderer made them. `None` for a mesh that it left out.
    pub new_reports: Vec<(MeshInView, Option<RasterState>)>,
    /// The latest report for each mesh that is declared solid.
    reports: HashMap<MeshInView, Report>,
    reports_after_pruning: usize,
}

impl SoftwareRasterStates {
    /// How the mesh is drawn. `None` unless it has been drawn with this fingerprint.
    pub fn state(&self, mesh: MeshInView, fingerprint: MeshFingerprint) -> Option<RasterState> {
        let report = self.reports.get(&mesh)?;
        (report.fingerprint == fingerprint).then_some(report.state)
    }
}

/// Files this frame's reports under the meshes' fingerprints. It runs after the renderer, before the game can change a
/// mesh again.
pub fn store_raster_states(
    mut states: ResMut<SoftwareRasterStates>,
    fingerprints: MeshFingerprints,
    declared_solid: Res<SolidDeclarations>,
    alive: Query<()>,
) {
    let SoftwareRasterStates { new_reports, reports, reports_after_pruning, .. } = &mut *states;
    for (mesh_in_view, state) in new_reports.drain(..) {
        // A custom material that is not declared solid never occludes, so nothing will ask about it.
        let (mesh, _) = mesh_in_view;
        let fingerprint = declared_solid.get(mesh).and_then(|_| fingerprints.get(mesh));
        match fingerprint.zip(state) {
            Some((fingerprint, state)) => reports.insert(mesh_in_view, Report { fingerprint, state }),
            None => reports.remove(&mesh_in_view),
        };
    }

    // Waiting until the map has doubled keeps the cost of pruning constant for each report.
    if reports.len() > MIN_REPORTS_TO_PRUNE.max(2 * *reports_after_pruning) {
        reports.retain(|&(mesh, camera), _| alive.contains(mesh) && camera.is_none_or(|camera| alive.contains(camera)));
        *reports_after_pruning = reports.len();
    }
}
