//! Counts and times, as a resource and as Bevy diagnostics.

use std::time::Duration;

use bevy::{
    diagnostic::{Diagnostic, DiagnosticPath, Diagnostics, RegisterDiagnostic},
    ecs::entity::EntityHashMap,
    platform::time::Instant,
    prelude::*,
};

/// What culling did in the latest frame, and how long it took.
///
/// The plugin writes this resource in `PostUpdate`. The main figures are Bevy diagnostics too, under `sightline/`, so
/// `LogDiagnosticsPlugin` prints them; the constants below are their paths.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::prelude::*;
///
/// fn log_culling_time(stats: Res<SightlineStats>) {
///     info!("culling took {:.2?}", stats.total_time());
/// }
/// # bevy::ecs::system::assert_is_system(log_culling_time);
/// ```
#[derive(Resource, Reflect, Clone, Debug, Default)]
#[doc(alias = "statistics", alias = "profiler", alias = "diagnostics")]
#[reflect(Resource, Default)]
#[type_path = "bevy_sightline::plugin::stats"]
#[non_exhaustive]
pub struct SightlineStats {
    /// The time spent looking for changes to levels, and starting their builds.
    pub level_time: Duration,
    /// The time spent looking for moved entities, and updating the octree.
    pub octree_time: Duration,
    /// The time spent culling point and spot lights, and finding the shadow casters of all lights.
    pub shadow_time: Duration,
    /// What became of the point and spot lights and the shadow casters.
    pub shadows: ShadowStats,
    #[reflect(ignore, clone)]
    pub(crate) cameras: EntityHashMap<CameraStats>,
}

/// What culling did for all lights in the latest frame. It is found in [`SightlineStats::shadows`].
///
/// A *draw* is one mesh in one cascade, cube face or spot light's map.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::prelude::*;
///
/// fn log_shadow_draws(stats: Res<SightlineStats>) {
///     let shadows = stats.shadows;
///     info!("{} shadow draws, {} lights culled", shadows.sun_draws + shadows.lamp_draws, shadows.lamps_culled);
/// }
/// # bevy::ecs::system::assert_is_system(log_shadow_draws);
/// ```
#[derive(Reflect, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[doc(alias = "shadow casters", alias = "light culling")]
#[type_path = "bevy_sightline::plugin::stats"]
#[non_exhaustive]
pub struct ShadowStats {
    /// Draws for directional lights.
    pub sun_draws: usize,
    /// Draws for point and spot lights.
    pub lamp_draws: usize,
    /// Entities whose shadows fall on nothing visible, counted once for each light. It includes all those of an octree
    /// cell that was ruled out whole.
    pub out_of_sight: usize,
    /// Draws that were dropped because an occluder hides the mesh from the light.
    pub behind_walls: usize,
    /// Point and spot lights that a camera keeps.
    pub lamps_kept: usize,
    /// Point and spot lights that are in a frustum, but light nothing visible.
    pub lamps_culled: usize,
}

/// What culling did for one camera in the latest frame. [`SightlineStats::camera`] returns it.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::prelude::*;
///
/// fn log_culled(stats: Res<SightlineStats>, camera: Single<Entity, With<Camera3d>>) {
///     if let Some(counts) = stats.camera(*camera) {
///         info!("{} entities are visible and {} are occluded", counts.visible, counts.occluded);
///     }
/// }
/// # bevy::ecs::system::assert_is_system(log_culled);
/// ```
#[derive(Reflect, Clone, Copy, Debug, Default)]
#[doc(alias = "culled objects", alias = "render info")]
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
    /// The time spent filling the depth buffer.
    pub occluder_time: Duration,
    /// The time spent testing entities and writing the camera's lists.
    pub entity_time: Duration,
}

impl CameraStats {
    /// Adds the three counts of entities to those of `other`.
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

    /// The figures of a camera, or `None` if it is not active.
    pub fn camera(&self, camera: Entity) -> Option<&CameraStats> {
        self.cameras.get(&camera)
    }

    /// The time of all of the plugin's culling work in the frame.
    ///
    /// Cameras that are culled side by side each count in full. Builds run on another thread and are not included.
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

    /// Ends a stage, and returns the time since the last lap or the start.
    pub fn lap(&mut self) -> Duration {
        let start = std::mem::replace(&mut self.0, Instant::now());
        self.0 - start
    }
}

pub(crate) fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

/// A figure that is published as one of Bevy's diagnostics.
struct PublishedFigure {
    path: DiagnosticPath,
    unit: &'static str,
    read: fn(&SightlineStats) -> f64,
}

impl PublishedFigure {
    const fn time(path: DiagnosticPath, read: fn(&SightlineStats) -> f64) -> Self {
        Self { path, unit: "ms", read }
    }

    const fn count(path: DiagnosticPath, read: fn(&SightlineStats) -> f64) -> Self {
        Self { path, unit: "", read }
    }
}

static PUBLISHED_FIGURES: [PublishedFigure; 11] = [
    PublishedFigure::time(SightlineStats::TOTAL_TIME, |stats| milliseconds(stats.total_time())),
    PublishedFigure::time(SightlineStats::LEVEL_TIME, |stats| milliseconds(stats.level_time)),
    PublishedFigure::time(SightlineStats::OCTREE_TIME, |stats| milliseconds(stats.octree_time)),
    PublishedFigure::time(SightlineStats::SHADOW_TIME, |stats| milliseconds(stats.shadow_time)),
    PublishedFigure::time(SightlineStats::OCCLUDER_TIME, |stats| {
        stats.sum_over_cameras(|camera| milliseconds(camera.occluder_time))
    }),
    PublishedFigure::time(SightlineStats::ENTITY_TIME, |stats| {
        stats.sum_over_cameras(|camera| milliseconds(camera.entity_time))
    }),
    PublishedFigure::count(SightlineStats::VISIBLE, |stats| stats.sum_over_cameras(|camera| camera.visible as f64)),
    PublishedFigure::count(SightlineStats::OUTSIDE_FRUSTUM, |stats| {
        stats.sum_over_cameras(|camera| camera.outside_frustum as f64)
    }),
    PublishedFigure::count(SightlineStats::OCCLUDED, |stats| stats.sum_over_cameras(|camera| camera.occluded as f64)),
    PublishedFigure::count(SightlineStats::NODES_TESTED, |stats| {
        stats.sum_over_cameras(|camera| camera.nodes_tested as f64)
    }),
    PublishedFigure::count(SightlineStats::OCCLUDER_POLYGONS, |stats| {
        stats.sum_over_cameras(|camera| camera.occluder_polygons as f64)
    }),
];

pub fn build(app: &mut App) {
    app.init_resource::<SightlineStats>().add_systems(Last, record_diagnostics);
    for figure in &PUBLISHED_FIGURES {
        app.register_diagnostic(Diagnostic::new(figure.path.clone()).with_suffix(figure.unit));
    }
}

fn record_diagnostics(stats: Res<SightlineStats>, mut diagnostics: Diagnostics) {
    for figure in &PUBLISHED_FIGURES {
        diagnostics.add_measurement(&figure.path, || (figure.read)(&stats));
    }
}
