//! The counts of a frame's work.

use bevy::reflect::Reflect;

/// How much work a frame of the software renderer took. A count that the camera's [`Method`](crate::Method) has no use
/// for stays zero.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::SoftwareStats;
///
/// fn log_triangles(stats: Res<SoftwareStats>, camera: Single<Entity, With<Camera3d>>) {
///     if let Some(frame) = stats.camera(*camera) {
///         info!("{} triangles were drawn", frame.work.triangles);
///     }
/// }
/// ```
#[doc(alias = "render stats", alias = "triangle count", alias = "overdraw")]
#[derive(Reflect, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[type_path = "bevy_sightline::raster::methods"]
#[non_exhaustive]
pub struct RenderWork {
    /// Triangles that were left after culling and clipping.
    pub triangles: usize,
    /// Whether more were left out, past the limit of about two million for a sixteenth of the scene.
    pub dropped_triangles: bool,
    /// Polygons that were cut in two.
    pub splits: usize,
    /// Polygons that were moved ahead of another.
    pub swaps: usize,
    /// Runs of pixels that were filled as one.
    pub spans: usize,
    /// Parts of the screen that were cut in four.
    pub subdivisions: usize,
    /// Rays that were cast.
    pub rays: usize,
    /// Planes that were found between objects.
    pub separating_planes: usize,
    /// Objects that no plane separates from another.
    pub unseparated: usize,
    /// Pixels or fragments that were written. Divided by the screen's area, it is the overdraw.
    pub pixel_writes: usize,
}

impl RenderWork {
    /// Adds the counts that are made tile by tile. The others are made once for the whole screen.
    pub(in crate::raster) fn add_tile_counts(self, tile: &Self) -> Self {
        Self { rays: self.rays + tile.rays, pixel_writes: self.pixel_writes + tile.pixel_writes, ..self }
    }
}
