//! The transform from an object's space, through a camera, to the buffer's screen space, and the margins that make
//! every test err towards "visible".

use glam::{Affine3A, DMat4, DVec3, DVec4, Mat4, Vec2, Vec3A, Vec4, Vec4Swizzles};

use super::sample_grid::SampleGrid;
use crate::geometry::is_in_coordinate_range;

/// In perspective, an occludee counts as nearer by this fraction of its depth. That covers the depth error of this
/// buffer and of a GPU, so that surfaces in one plane never occlude each other.
const RELATIVE_DEPTH_MARGIN: f32 = 2e-4;
/// In an orthographic view, an occludee counts as nearer by this fraction of the depth range, for the same reason.
const ORTHOGRAPHIC_DEPTH_MARGIN: f32 = 8.0 * f32::EPSILON;
/// How many pixels an occludee is dilated by. Anything seen through an opening a pixel wide then reaches a sample in
/// that opening, wherever the renderer's own samples are.
const PIXEL_MARGIN: f32 = 1.0;
/// The error of a position that a GPU has transformed, as a fraction of its distance from the origin.
pub const POSITION_ERROR: f32 = 4.0 * f32::EPSILON;

/// Samples are moved this many pixels to the right, and a smaller distance down. That settles an edge that runs exactly
/// through samples as a GPU's top-left rule does, and is less than a GPU's own error.
pub(super) const FILL_RULE_BIAS: f64 = 1.0 / 777.0;
/// The bias downwards, as a fraction of the bias to the right. They differ so that a diagonal edge is settled too.
const FILL_RULE_SLOPE: f64 = 0.618;

/// A camera, as the buffer sees it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OcclusionView {
    pub grid: SampleGrid,
    view_from_world: DMat4,
    /// It gives homogeneous screen space: `(x, y, depth, 1)` times `w`.
    screen_from_view: DMat4,
    /// In screen space.
    near_plane: Vec4,
    margins: OccludeeMargins,
    /// The pixels across a unit of length: at depth 1 in perspective, and anywhere in an orthographic view.
    pixels_per_unit: f32,
    is_perspective: bool,
}

/// How much nearer and larger than it is an occludee counts. Both are polynomials in its depth, so that one formula
/// serves both kinds of projection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct OccludeeMargins {
    pub depth_constant: f32,
    pub depth_linear: f32,
    pub depth_quadratic: f32,
    pub pixels_constant: f32,
    pub pixels_linear: f32,
}

impl OccludeeMargins {
    /// The depth that an occludee at `depth` is tested at.
    #[inline(always)]
    pub fn biased_depth(&self, depth: f32) -> f32 {
        self.depth_constant + depth * (self.depth_linear + depth * self.depth_quadratic)
    }

    /// How many pixels an occludee at `depth` is widened by.
    #[inline(always)]
    pub fn dilation(&self, depth: f32) -> f32 {
        self.pixels_constant + self.pixels_linear * depth
    }
}

/// The range of the near plane's depth over the screen. The two differ only in an oblique projection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct NearPlaneDepths {
    pub nearest: f32,
    pub farthest: f32,
}

impl OcclusionView {
    /// Positions near the camera may be off by `position_error`.
    ///
    /// `None` if the viewport is empty or too large, or if the projection is not one in which Bevy's depth test lets
    /// the nearer surface win.
    pub fn new(clip_from_view: Mat4, world_from_view: Affine3A, grid: SampleGrid, position_error: f32) -> Option<Self> {
        if grid.size.min_element() == 0 || grid.size.max_element() > SampleGrid::MAX_SIDE {
            return None;
        }

        let [x, y, z, w] = [0, 1, 2, 3].map(|row| clip_from_view.row(row).as_dvec4());
        let is_perspective = w.xyz() != DVec3::ZERO;
        // Map clip `x` and `y` from -1..1 to pixels, with `y` flipped. Moving the scene left and up by the bias is the
        // same as moving the samples right and down.
        let half_size = grid.size.as_dvec2() * 0.5;
        let screen_x = (w + x) * half_size.x - w * FILL_RULE_BIAS;
        let screen_y = (w - y) * half_size.y - w * FILL_RULE_BIAS * FILL_RULE_SLOPE;
        // In perspective the depth is `1 / w`, so the depth times `w` is 1.
        let depth = if is_perspective { DVec4::W } else { z };
        let screen_from_view = DMat4::from_cols(screen_x, screen_y, depth, w).transpose();

        // With Bevy's reversed Z, the near plane is where clip `z` equals `w`. The inverse transpose takes that plane
        // to screen space, where its inside must be the lesser depths.
        let near_plane = (screen_from_view.inverse().transpose() * (w - z)).as_vec4();
        let view_from_world = Mat4::from(world_from_view).as_dmat4().inverse();
        if !(near_plane.is_finite() && near_plane.z < 0.0 && view_from_world.is_finite()) {
            return None;
        }

        // The most that a unit of length in the world changes each clip coordinate.
        let clip_from_world = (clip_from_view.as_dmat4() * view_from_world).as_mat4();
        let [x_scale, y_scale, z_scale, w_scale] = [0, 1, 2, 3].map(|row| clip_from_world.row(row).xyz().length());
        let pixels_per_unit = (Vec2::new(x_scale, y_scale) * grid.size.as_vec2() * 0.5).max_element();

        let margins = if is_perspective {
            // An error in `w` changes the depth, `1 / w`, in proportion to the depth squared. An error across the view
            // covers pixels in proportion to the depth.
            OccludeeMargins {
                depth_constant: 0.0,
                depth_linear: 1.0 + RELATIVE_DEPTH_MARGIN,
                depth_quadratic: position_error * w_scale,
                pixels_constant: PIXEL_MARGIN,
                pixels_linear: position_error * pixels_per_unit,
            }
        } else {
            OccludeeMargins {
                depth_constant: ORTHOGRAPHIC_DEPTH_MARGIN + position_error * z_scale,
                depth_linear: 1.0,
                depth_quadratic: 0.0,
                pixels_constant: PIXEL_MARGIN + position_error * pixels_per_unit,
                pixels_linear: 0.0,
            }
        };
        Some(Self { grid, view_from_world, screen_from_view, near_plane, margins, pixels_per_unit, is_perspective })
    }

    /// The view of one object's space. `None` if the transform is flat, or the camera is out of range in that space.
    pub fn projector(&self, world_from_local: &Affine3A) -> Option<Projector> {
        // The matrices are composed in `f64`, and about the camera's position, before they are rounded.
        let view_from_local = self.view_from_world * Mat4::from(*world_from_local).as_dmat4();
        let origin = view_from_local.inverse().w_axis.xyz().as_vec3();
        // This uses `origin` as it was rounded, so the matrix makes up for that rounding.
        let precise = self.screen_from_view * view_from_local * DMat4::from_translation(origin.into());
        let screen_from_local = precise.as_mat4();
        let local_from_screen = precise.inverse().as_mat4();
        if !(is_in_coordinate_range(origin) && screen_from_local.is_finite() && local_from_screen.is_finite()) {
            return None;
        }

        // The eye is the point whose screen `x`, `y` and `w` are all 0. In an orthographic view, that is the direction
        // towards the camera.
        let relative_eye = local_from_screen.z_axis;
        let axis_scales = [0, 1, 2].map(|axis| world_from_local.matrix3.col(axis).length());
        let max_scale = axis_scales.into_iter().fold(0.0, f32::max);
        Some(Projector {
            origin: origin.into(),
            world_from_local: *world_from_local,
            screen_from_local,
            rows: ScreenRows::of(screen_from_local),
            plane_rows: ScreenRows::of(local_from_screen.transpose()),
            // The origin is added back to a point, and leaves a direction as it is.
            eye: relative_eye + (origin * relative_eye.w).extend(0.0),
            winding: precise.determinant().signum() as f32,
            near_plane: self.near_plane,
            margins: self.margins,
            near_plane_depths: self.near_plane_depths(),
            grid: self.grid,
            pixels_per_unit: self.pixels_per_unit * max_scale,
            is_perspective: self.is_perspective,
        })
    }

    fn near_plane_depths(&self) -> NearPlaneDepths {
        // The extremes are at corners of the screen, where the plane's `x` and `y` terms are each 0 or this.
        let across_screen = self.near_plane.xy() * self.grid.size.as_vec2();
        let depth_at = |terms: Vec2| (self.near_plane.w + terms.element_sum()) / -self.near_plane.z;
        NearPlaneDepths {
            nearest: depth_at(across_screen.max(Vec2::ZERO)),
            farthest: depth_at(across_screen.min(Vec2::ZERO)),
        }
    }
}

/// The rows of a matrix into homogeneous screen space, named by the coordinate that each gives.
#[derive(Clone, Copy, Debug)]
pub(super) struct ScreenRows {
    pub x: Vec4,
    pub y: Vec4,
    pub depth: Vec4,
    pub w: Vec4,
}

impl ScreenRows {
    fn of(matrix: Mat4) -> Self {
        Self { x: matrix.row(0), y: matrix.row(1), depth: matrix.row(2), w: matrix.row(3) }
    }
}

/// An [`OcclusionView`] of one object's space.
#[derive(Clone, Copy, Debug)]
pub struct Projector {
    /// The camera's position. It is subtracted from a point first, which keeps precision far from the object's origin.
    pub(super) origin: Vec3A,
    pub(super) world_from_local: Affine3A,
    /// For points from which `origin` has been subtracted.
    pub(super) screen_from_local: Mat4,
    /// The rows of `screen_from_local`.
    pub(super) rows: ScreenRows,
    /// The rows of its inverse transpose, which takes planes to screen space.
    pub(super) plane_rows: ScreenRows,
    /// The centre of projection in the object's space. It is homogeneous.
    pub eye: Vec4,
    /// The sign of the determinant of `screen_from_local`, which a mirror flips.
    pub(super) winding: f32,
    /// In screen space.
    pub(super) near_plane: Vec4,
    pub(super) margins: OccludeeMargins,
    pub(super) near_plane_depths: NearPlaneDepths,
    pub(super) grid: SampleGrid,
    /// As in [`OcclusionView`], for a unit along the object's most stretched axis.
    pixels_per_unit: f32,
    is_perspective: bool,
}

impl Projector {
    /// About how many pixels a surface of this area covers at most, at this depth.
    #[inline(always)]
    pub(super) fn pixel_area(&self, area: f32, depth: f32) -> f32 {
        let scale = if self.is_perspective { self.pixels_per_unit * depth } else { self.pixels_per_unit };
        area * scale * scale
    }
}
