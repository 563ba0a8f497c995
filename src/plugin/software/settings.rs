//! The components that set how a camera is drawn.

use std::time::Duration;

use bevy::prelude::*;

use crate::{
    hiz::SampleGrid,
    lines::{HiddenLines, LineDrawing},
    raster::{DebugView, methods::Method},
};

const MIN_RENDER_SCALE: f32 = 0.1;
const MAX_RENDER_SCALE: f32 = 2.0;
/// The least number of samples in a pixel with [`SoftwareCamera::anti_aliasing`].
const ANTI_ALIASING_SAMPLES: u32 = 4;
/// The scale that gives as many samples by supersampling.
const SUPERSAMPLING_SCALE: f32 = 2.0;
const DEFAULT_CREASE_DEGREES: f32 = 30.0;

/// A camera's settings for the software renderer.
///
/// Where the software renderer draws everything, a camera without this component has the default settings. While
/// Bevy's renderer is active, the component also hands a camera with an `Image` target over to the software one.
///
/// ```
/// use std::time::Duration;
///
/// use bevy::prelude::*;
/// use bevy_sightline::prelude::*;
///
/// fn spawn_camera(mut commands: Commands) {
///     // Draw at three quarters of the window's size, or at less if that is needed for 30 frames a second.
///     let settings =
///         SoftwareCamera::default().with_render_scale(0.75).with_target_frame_time(Duration::from_millis(33));
///     commands.spawn((Camera3d::default(), Msaa::Off, settings));
/// }
/// ```
#[doc(alias = "quality settings")]
#[derive(Component, Reflect, Clone, Copy, Debug, PartialEq)]
#[reflect(Component, Default)]
#[type_path = "bevy_sightline::plugin::software::settings"]
#[non_exhaustive]
pub struct SoftwareCamera {
    /// The hidden-surface method: the algorithm that finds which surface is in front.
    pub method: Method,
    /// The scene is drawn at this multiple of the viewport's size, from 0.1 to 2, and then scaled to fit. The user
    /// interface stays sharp.
    #[doc(alias = "resolution scale", alias = "scaling_3d_scale", alias = "supersampling")]
    pub render_scale: f32,
    /// While frames take longer than this, the scene is drawn at less than [`render_scale`](Self::render_scale), down
    /// to 0.3 of it. The image then depends on the machine's speed, so leave this off in image tests.
    #[doc(alias = "dynamic resolution")]
    pub target_frame_time: Option<Duration>,
    /// Takes at least four samples a pixel, whatever the camera's `Msaa`. The methods other than the default ignore
    /// `Msaa`, and with this they draw four times the pixels.
    #[doc(alias = "MSAA", alias = "SSAA")]
    pub anti_aliasing: bool,
    /// Tests each pixel against the shadow casters, in place of Bevy's shadow maps. Edges are then hard and exact at
    /// any distance, and a frame takes several times as long.
    #[doc(alias = "irregular Z-buffer", alias = "hard shadows")]
    pub exact_shadows: bool,
    /// Makes mip levels for images that have none, which Bevy does not. Distant textures then shimmer less and draw
    /// faster, but bleed across an atlas.
    pub generate_mipmaps: bool,
    /// Shows the renderer's own work, such as depth or overdraw, in place of the shaded image.
    pub debug_view: DebugView,
    /// The most threads to use. The image does not depend on it.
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

    /// The render scale within its limits. `dynamic_scale` is the share of it that holds the frame rate, and counts
    /// only for a camera that has a target.
    pub(super) fn effective_render_scale(&self, dynamic_scale: f32) -> f32 {
        let scale = if self.render_scale.is_nan() { 1.0 } else { self.render_scale.min(MAX_RENDER_SCALE) };
        let share = if self.target_frame_time.is_some() { dynamic_scale } else { 1.0 };
        (scale * share).max(MIN_RENDER_SCALE)
    }

    /// The size at which the scene is drawn, and the number of samples in each of those pixels.
    pub(super) fn sample_grid(&self, viewport: UVec2, msaa: Option<&Msaa>, dynamic_scale: f32) -> SampleGrid {
        let can_multisample = self.method == Method::HierarchicalZ && self.debug_view == DebugView::Shaded;
        let min_samples = if self.anti_aliasing { ANTI_ALIASING_SAMPLES } else { 1 };
        let sample_count = if can_multisample { msaa.map_or(1, Msaa::samples).max(min_samples) } else { 1 };

        // Where there is no multisampling, anti-aliasing draws more pixels.
        let supersampling = if self.anti_aliasing && !can_multisample { SUPERSAMPLING_SCALE } else { 1.0 };
        // The limit applies to the product, so supersampling adds nothing at the highest render scale.
        let scale = (self.effective_render_scale(dynamic_scale) * supersampling).min(MAX_RENDER_SCALE);
        let size = (viewport.as_vec2() * scale).round().as_uvec2();
        SampleGrid { size: size.clamp(UVec2::ONE, UVec2::splat(SampleGrid::MAX_SIDE)), sample_count }
    }
}

/// Makes the software renderer draw this camera as a line drawing: the boundary, crease and silhouette edges of its
/// meshes, cut exactly where they pass behind faces.
///
/// The camera's [`LineDrawing`] holds the latest frame, and exports SVG. Only a `Camera3d` is drawn in this way.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::{HiddenLineCamera, HiddenLines};
///
/// fn spawn_drafting_camera(mut commands: Commands) {
///     commands.spawn((Camera3d::default(), HiddenLineCamera::new(HiddenLines::Dashed)));
/// }
/// ```
#[doc(alias = "hidden line removal", alias = "line art", alias = "technical drawing", alias = "SVG")]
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
    /// A line drawing with a crease angle of 30 degrees.
    pub fn new(hidden: HiddenLines) -> Self {
        Self { hidden, crease_angle: DEFAULT_CREASE_DEGREES.to_radians() }
    }
}

impl Default for HiddenLineCamera {
    fn default() -> Self {
        Self::new(default())
    }
}
