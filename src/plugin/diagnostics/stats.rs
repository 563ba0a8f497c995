//! Counts and times, as a resource and as Bevy diagnostics.

use std::time::Duration;

use bevy::{
    diagnostic::{Diagnostic, DiagnosticPath, Diagnostics, RegisterDiagnostic},
    ecs::entity::EntityHashMap,
    platform::time::Instant,
    prelude::*,
};

/// What culling did in the latest frame.
#[derive(Resource, Reflect, Clone, Debug, Default)]
#[reflect(Resource, Default)]
#[type_path = "bevy_sightline::plugin::stats"]
#[non_exhaustive]
pub struct SightlineStats {
    /// Looking for changes to levels, and starting their builds.
    pub level_time: Duration,
    /// Looking for moved entities, and updating the octree.
    pub octree_time: Duration,
    /// Culling the lamps, and finding the shadow casters of all lights.
    pub shadow_time: Duration,
    /// What became of the lamps and the shadow casters.
    pub shadows: ShadowStats,
    #[reflect(ignore, clone)]
    pub(crate) cameras: EntityHashMap<CameraStats>,
}

/// What culling did for all lights in the latest frame. A *draw* is one mesh in one cascade, cube face
/// or spot light's map.
#[derive(Reflect, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[type_path = "bevy_sightline::plugin::stats"]
#[non_exhaustive]
pub struct ShadowStats {
    /// Draws for directional lights.
    pub sun_draws: usize,
    /// Draws for point and spot lights.
    pub lamp_draws: usize,
    /// Entities whose shadows fall on nothing seen, once for each light, with all those of an octree
    /// cell that was ruled out whole.
    pub out_of_sight: usize,
    /// Draws that were dropped because a wall hides the mesh from the light.
    pub behind_walls: usize,
    /// Point and spot lights that a camera keeps.
    pub lamps_kept: usize,
    /// Those that are in a frustum, and light nothing seen.
    pub lamps_culled: usize,
}

/// What culling did for one camera in the latest frame.
#[derive(Reflect, Clone, Copy, Debug, Default)]
#[type_path = "bevy_sightline::plugin::stats"]
#[non_exhaustive]
pub struct CameraStats {
    /// Entities that passed every test.
    pub visible: usize,
    /// Entities outside the frustum.
    pub outside_frustum: usize,
    /// Entities that stock Bevy would have listed, and that occlusion culling removed. With
    /// [`visible`](Self::visible) they make up its list.
    pub occluded: usize,
    /// Nodes of BSP trees that were tested against the depth buffer.
    pub nodes_tested: usize,
    /// Polygons that were drawn into the depth buffer.
    pub occluder_polygons: usize,
    /// Filling the depth buffer.
    pub occluder_time: Duration,
    /// Testing entities and writing the camera's lists.
    pub entity_time: Duration,
}

impl CameraStats {
    pub(crate) fn add_cull_counts_to(self, other: &mut Self) {
        other.visible += self.visible;
        other.outside_frustum += self.outside_frustum;
        other.occluded += self.occluded;
    }
}

impl SightlineStats {
    /// Diagnostic: [`total_time`](Self::total_time), in milliseconds.
    pub const TOTAL_TIME: DiagnosticPath = DiagnosticPath::const_new("sightline/total_time");
    /// Diagnostic: [`level_time`](Self::level_time), in milliseconds.
    pub const LEVEL_TIME: DiagnosticPath = DiagnosticPath::const_new("sightline/level_time");
    /// Diagnostic: [`octree_time`](Self::octree_time), in milliseconds.
    pub const OCTREE_TIME: DiagnosticPath = DiagnosticPath::const_new("sightline/octree_time");
    /// Diagnostic: [`shadow_time`](Self::shadow_time), in milliseconds.
    pub const SHADOW_TIME: DiagnosticPath = DiagnosticPath::const_new("sightline/shadow_time");
    /// Diagnostic: [`CameraStats::occluder_time`] over all cameras, in milliseconds.
    pub const OCCLUDER_TIME: DiagnosticPath = DiagnosticPath::const_new("sightline/occluder_time");
    /// Diagnostic: [`CameraStats::entity_time`] over all cameras, in milliseconds.
    pub const ENTITY_TIME: DiagnosticPath = DiagnosticPath::const_new("sightline/entity_time");
    /// Diagnostic: [`CameraStats::visible`] over all cameras.
    pub const VISIBLE: DiagnosticPath = DiagnosticPath::const_new("sightline/visible");
    /// Diagnostic: [`CameraStats::outside_frustum`] over all cameras.
    pub const OUTSIDE_FRUSTUM: DiagnosticPath = DiagnosticPath::const_new("sightline/outside_frustum");
    /// Diagnostic: [`CameraStats::occluded`] over all cameras.
    pub const OCCLUDED: DiagnosticPath = DiagnosticPath::const_new("sightline/occluded");
    /// Diagnostic: [`CameraStats::nodes_tested`] over all cameras.
    pub const NODES_TESTED: DiagnosticPath = DiagnosticPath::const_new("sightline/nodes_tested");
    /// Diagnostic: [`CameraStats::occluder_polygons`] over all cameras.
    pub const OCCLUDER_POLYGONS: DiagnosticPath = DiagnosticPath::const_new("sightline/occluder_polygons");

    /// The figures of an active camera.
    pub fn camera(&self, camera: Entity) -> Option<&CameraStats> {
        self.cameras.get(&camera)
    }

    /// All of the plugin's culling work in the frame. Cameras that are culled side by side each count
    /// whole. Builds run on another thread and are not in it.
    pub fn total_time(&self) -> Duration {
        let cameras: Duration = self.cameras.values().map(|camera| camera.occluder_time + camera.entity_time).sum();
        self.level_time + self.octree_time + self.shadow_time + cameras
    }

    fn sum_over_cameras(&self, figure: impl Fn(&CameraStats) -> f64) -> f64 {
        self.cameras.values().map(figure).sum()
    }
}

/// Times stages that follow each other.
pub(crate) struct LapTimer(Instant);

impl LapTimer {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    /// The time since the last lap.
    pub fn lap(&mut self) -> Duration {
        let start = std::mem::replace(&mut self.0, Instant::now());
        self.0 - start
    }
}

pub(crate) fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

static DIAGNOSTICS: [(DiagnosticPath, &str, fn(&SightlineStats) -> f64); 11] = [
    (SightlineStats::TOTAL_TIME, "ms", |stats| milliseconds(stats.total_time())),
    (SightlineStats::LEVEL_TIME, "ms", |stats| milliseconds(stats.level_time)),
    (SightlineStats::OCTREE_TIME, "ms", |stats| milliseconds(stats.octree_time)),
    (SightlineStats::SHADOW_TIME, "ms", |stats| milliseconds(stats.shadow_time)),
    (SightlineStats::OCCLUDER_TIME, "ms", |stats| stats.sum_over_cameras(|camera| milliseconds(camera.occluder_time))),
    (SightlineStats::ENTITY_TIME, "ms", |stats| stats.sum_over_cameras(|camera| milliseconds(camera.entity_time))),
    (SightlineStats::VISIBLE, "", |stats| stats.sum_over_cameras(|camera| camera.visible as f64)),
    (SightlineStats::OUTSIDE_FRUSTUM, "", |stats| stats.sum_over_cameras(|camera| camera.outside_frustum as f64)),
    (SightlineStats::OCCLUDED, "", |stats| stats.sum_over_cameras(|camera| camera.occluded as f64)),
    (SightlineStats::NODES_TESTED, "", |stats| stats.sum_over_cameras(|camera| camera.nodes_tested as f64)),
    (SightlineStats::OCCLUDER_POLYGONS, "", |stats| stats.sum_over_cameras(|camera| camera.occluder_polygons as f64)),
];

pub fn build(app: &mut App) {
    app.init_resource::<SightlineStats>().add_systems(Last, record_diagnostics);
    for (path, suffix, _) in &DIAGNOSTICS {
        app.register_diagnostic(Diagnostic::new(path.clone()).with_suffix(*suffix));
    }
}

fn record_diagnostics(stats: Res<SightlineStats>, mut diagnostics: Diagnostics) {
    for (path, _, value) in &DIAGNOSTICS {
        diagnostics.add_measurement(path, || value(&stats));
    }
}
