//! The components that set how a camera is drawn.

use std::time::Duration;

use bevy::prelude::*;

use crate::{
    hiz::SampleGrid,
    lines::{HiddenLines, LineDrawing},
    raster::{DebugView, methods::Method},
};

/// A camera's settings for the software renderer.
///
/// While Bevy's renderer is active, it also hands a camera with an `Image` target over to the
/// software one.
#[derive(Component, Reflect, Clone, Copy, Debug, PartialEq)]
#[reflect(Component, Default)]
#[type_path = "bevy_sightline::plugin::software::settings"]
#[non_exhaustive]
pub struct SoftwareCamera {
    /// The hidden-surface method.
    pub method: Method,
    /// The scene is drawn at this multiple of the viewport's size, from 0.1 to 2, and then scaled
    /// to fit. The user interface stays sharp.
    pub render_scale: f32,
    /// If a frame takes longer than this, the scene is drawn at less than `render_scale`, down to 0.3 of it. The
    /// picture then depends on the machine's speed.
    pub target_frame_time: Option<Duration>,
    /// Takes at least four samples a pixel, whatever the camera's `Msaa`. The methods other than the default ignore
    /// `Msaa`, and with this they draw four times the pixels.
    pub anti_aliasing: bool,
    /// Tests each pixel against the casters, in place of Bevy's shadow maps. Edges are then hard and exact at any
    /// distance, and a frame takes several times as long.
    pub exact_shadows: bool,
    /// Makes mip levels for images that have none, which Bevy does not. Distant textures then shimmer less and draw
    /// faster, but bleed across an atlas.
    pub generate_mipmaps: bool,
    /// A view of the renderer's own work.
    pub debug_view: DebugView,
    /// The most threads to use. The picture does not depend on it.
    pub max_threads: usize,
}

impl Default for SoftwareCamera {
    fn default() -> Self {
        Self {
            method: default(),
            render_scale: 1.0,
            target_frame_time: None,
            anti_aliasing: false,
            exact_shadows: false,
            generate_mipmaps: false,
            debug_view: default(),
            max_threads: usize::MAX,
        }
    }
}

impl SoftwareCamera {
    /// Sets [`method`](Self::method).
    #[must_use]
    pub fn with_method(self, method: Method) -> Self {
        Self { method, ..self }
    }

    /// Sets [`render_scale`](Self::render_scale).
    #[must_use]
    pub fn with_render_scale(self, render_scale: f32) -> Self {
        Self { render_scale, ..self }
    }

    /// Sets [`target_frame_time`](Self::target_frame_time).
    #[must_use]
    pub fn with_target_frame_time(self, time: Duration) -> Self {
        Self { target_frame_time: Some(time), ..self }
    }

    /// Turns [`anti_aliasing`](Self::anti_aliasing) on.
    #[must_use]
    pub fn with_anti_aliasing(self) -> Self {
        Self { anti_aliasing: true, ..self }
    }

    /// Turns [`exact_shadows`](Self::exact_shadows) on.
    #[must_use]
    pub fn with_exact_shadows(self) -> Self {
        Self { exact_shadows: true, ..self }
    }

    /// Turns [`generate_mipmaps`](Self::generate_mipmaps) on.
    #[must_use]
    pub fn with_generated_mipmaps(self) -> Self {
        Self { generate_mipmaps: true, ..self }
    }

    /// The render scale, given the share of it that holds the frame rate.
    pub(super) fn effective_render_scale(&self, paced_share: f32) -> f32 {
        let scale = if self.render_scale.is_nan() { 1.0 } else { self.render_scale.min(2.0) };
        (scale * self.target_frame_time.map_or(1.0, |_| paced_share)).max(0.1)
    }

    /// The size at which the scene is drawn, and the samples in each of those pixels.
    pub(super) fn sample_grid(&self, viewport: UVec2, msaa: Option<&Msaa>, paced_share: f32) -> SampleGrid {
        let has_samples = self.method == Method::HierarchicalZ && self.debug_view == DebugView::Shaded;
        let samples = msaa.map_or(1, Msaa::samples).max(if self.anti_aliasing { 4 } else { 1 });
        let scale =
            self.effective_render_scale(paced_share) * if self.anti_aliasing && !has_samples { 2.0 } else { 1.0 };
        let pixels = (viewport.as_vec2() * scale.min(2.0))
            .round()
            .as_uvec2()
            .clamp(UVec2::ONE, UVec2::splat(SampleGrid::MAX_SIDE));
        SampleGrid { size: pixels, sample_count: if has_samples { samples } else { 1 } }
    }
}

/// Makes the software renderer draw this camera as a line drawing: the boundary, crease and
/// silhouette edges of its meshes, cut exactly where they pass behind faces.
///
/// The camera's [`LineDrawing`] holds the latest frame, and exports SVG.
#[derive(Component, Reflect, Clone, Copy, Debug, PartialEq)]
#[reflect(Component, Default)]
#[type_path = "bevy_sightline::plugin::software::settings"]
#[require(SoftwareCamera, LineDrawing)]
#[non_exhaustive]
pub struct HiddenLineCamera {
    /// What becomes of hidden parts. Unless they are removed, occlusion culling is off for the camera.
    pub hidden: HiddenLines,
    /// Faces whose normals differ by more than this, in radians, meet in a line.
    pub crease_angle: f32,
}

impl HiddenLineCamera {
    /// With a crease angle of 30 degrees.
    pub fn new(hidden: HiddenLines) -> Self {
        Self { hidden, crease_angle: 30f32.to_radians() }
    }
}

impl Default for HiddenLineCamera {
    fn default() -> Self {
        Self::new(default())
    }
}
