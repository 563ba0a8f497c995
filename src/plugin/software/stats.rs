//! The software renderer's figures for the latest frame.

use std::time::Duration;

use bevy::{ecs::entity::EntityHashMap, prelude::*};

use crate::raster::methods::RenderWork;

/// What the software renderer did in the latest frame, for each camera that it drew.
///
/// Cameras are drawn in `Last`, so a system in `Update` reads the figures of the frame before.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::SoftwareStats;
///
/// fn log_frame_time(stats: Res<SoftwareStats>, camera: Single<Entity, With<Camera3d>>) {
///     if let Some(frame) = stats.camera(*camera) {
///         info!("{} triangles in {:?}", frame.work.triangles, frame.time);
///     }
/// }
/// ```
#[doc(alias = "render stats", alias = "profiler", alias = "diagnostics")]
#[derive(Resource, Reflect, Clone, Debug, Default)]
#[type_path = "bevy_sightline::plugin::software::stats"]
pub struct SoftwareStats {
    pub(super) cameras: EntityHashMap<SoftwareFrame>,
}

impl SoftwareStats {
    /// A camera's figures, or `None` if the software renderer did not draw it in the latest frame.
    pub fn camera(&self, camera: Entity) -> Option<&SoftwareFrame> {
        self.cameras.get(&camera)
    }
}

/// The figures of one camera's frame. [`SoftwareStats::camera`] returns them.
///
/// ```
/// use bevy_sightline::SoftwareFrame;
///
/// /// The share of the frame that more cores would shorten.
/// fn parallel_share(frame: &SoftwareFrame) -> f32 {
///     1.0 - frame.serial_time.div_duration_f32(frame.time)
/// }
/// ```
#[doc(alias = "frame time", alias = "FrameTiming")]
#[derive(Reflect, Clone, Copy, Debug, Default)]
#[type_path = "bevy_sightline::plugin::software::stats"]
#[non_exhaustive]
pub struct SoftwareFrame {
    /// The time from reading the scene to the end of the user interface.
    pub time: Duration,
    /// The part of [`time`](Self::time) that more threads would not shorten.
    pub serial_time: Duration,
    /// The scale at which the scene was drawn, after any dynamic resolution.
    pub render_scale: f32,
    /// The hidden-surface method's counts.
    pub work: RenderWork,
}
