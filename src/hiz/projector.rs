//! From a camera and an object's transform to the buffer's screen space, with the margins that
//! make every test err towards "visible".

use glam::{Affine3A, DMat4, DVec4, Mat4, Vec2, Vec3A, Vec4, Vec4Swizzles};

use super::sample_grid::SampleGrid;
use crate::geometry::is_in_coordinate_range;

/// How much nearer than it is an occludee counts, in perspective. It covers the depth error of
/// this buffer and of a GPU, so that surfaces in one plane never hide each other.
const RELATIVE_DEPTH_MARGIN: f32 = 2e-4;
/// The same for an orthographic view, as a share of its depth range.
const ORTHOGRAPHIC_DEPTH_MARGIN: f32 = 8.0 * f32::EPSILON;
/// How many pixels an occludee is widened by. Anything seen through an opening a pixel wide then
/// reaches a sample in that opening, wherever the renderer's own samples are.
const PIXEL_MARGIN: f32 = 1.0;
/// The error of a position that a GPU has transformed, as a share of its distance from the origin.
pub const POSITION_ERROR: f32 = 4.0 * f32::EPSILON;

/// Samples are taken this many pixels right of their places, and a little less below. That settles
/// an edge that runs exactly through samples, a diagonal one too, as a GPU's top-left rule does, and
/// is less than a GPU's own error.
pub(super) const FILL_RULE_BIAS: f64 = 1.0 / 777.0;

/// A camera, as the buffer sees it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OcclusionView {
    pub grid: SampleGrid,
    view_from_world: DMat4,
    /// To `(x, y, depth, 1)`, times `w`.
    screen_from_view: DMat4,
    /// The near plane, in screen space.
    near_plane: Vec4,
    margins: OccludeeMargins,
    /// The pixels across a unit length: at depth 1 in perspective, else anywhere.
    pixels_per_unit: f32,
    is_perspective: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct OccludeeMargins {
    /// An occludee at depth `d` counts as at `depth[0] + depth[1] * d + depth[2] * d * d`.
    pub depth: [f32; 3],
    /// It is widened by `pixels[0] + pixels[1] * d`.
    pub pixels: [f32; 2],
}

impl OccludeeMargins {
    #[inline(always)]
    pub fn biased_depth(&self, depth: f32) -> f32 {
        self.depth[0] + depth * (self.depth[1] + depth * self.depth[2])
    }

    #[inline(always)]
    pub fn dilation(&self, depth: f32) -> f32 {
        self.pixels[0] + self.pixels[1] * depth
    }
}

/// The range of the near plane's depth over the screen.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct NearPlaneDepths {
    pub nearest: f32,
    pub farthest: f32,
}

impl OcclusionView {
    /// `None` if the viewport is empty or too large, or the projection is not one in which Bevy's
    /// depth test lets the nearer surface win. Positions near the camera may be off by `error`.
    pub fn new(clip_from_view: Mat4, world_from_view: Affine3A, grid: SampleGrid, error: f32) -> Option<Self> {
        if grid.size.min_element() == 0 || grid.size.max_element() > SampleGrid::MAX_SIDE {
            return None;
        }
        let [x, y, z, w] = [0, 1, 2, 3].map(|row| clip_from_view.row(row).as_dvec4());
        let is_perspective = w.xyz() != glam::DVec3::ZERO;
        let half = grid.size.as_dvec2() * 0.5;
        let depth = if is_perspective { DVec4::W } else { z };
        let screen_from_view = DMat4::from_cols(
            (w + x) * half.x - w * FILL_RULE_BIAS,
            (w - y) * half.y - w * FILL_RULE_BIAS * 0.618,
            depth,
            w,
        )
        .transpose();
        let near = (screen_from_view.inverse().transpose() * (w - z)).as_vec4();
        let view_from_world = Mat4::from(world_from_view).as_dmat4().inverse();
        if !(near.is_finite() && near.z < 0.0 && view_from_world.is_finite()) {
            return None;
        }

        let clip_from_world = (clip_from_view.as_dmat4() * view_from_world).as_mat4();
        let stretch = |row| clip_from_world.row(row).xyz().length();
        let scale = (Vec2::new(stretch(0), stretch(1)) * grid.size.as_vec2() * 0.5).max_element();
        let margins = if is_perspective {
            OccludeeMargins {
                depth: [0.0, 1.0 + RELATIVE_DEPTH_MARGIN, error * stretch(3)],
                pixels: [PIXEL_MARGIN, error * scale],
            }
        } else {
            let depth = [ORTHOGRAPHIC_DEPTH_MARGIN + error * stretch(2), 1.0, 0.0];
            OccludeeMargins { depth, pixels: [PIXEL_MARGIN + error * scale, 0.0] }
        };
        Some(Self {
            grid,
            view_from_world,
            screen_from_view,
            near_plane: near,
            margins,
            pixels_per_unit: scale,
            is_perspective,
        })
    }

    /// `None` if the transform is flat, or the camera is out of range in the object's space.
    pub fn projector(&self, world_from_local: &Affine3A) -> Option<Projector> {
        let view_from_local = self.view_from_world * Mat4::from(*world_from_local).as_dmat4();
        let origin = view_from_local.inverse().w_axis.xyz().as_vec3();
        let matrix = self.screen_from_view * view_from_local * DMat4::from_translation(origin.into());
        let inverse = matrix.inverse();
        let (forward, planes) = (matrix.as_mat4(), inverse.as_mat4());
        if !(is_in_coordinate_range(origin) && forward.is_finite() && planes.is_finite()) {
            return None;
        }
        let stretch = [0, 1, 2].map(|axis| world_from_local.matrix3.col(axis).length()).into_iter().fold(0.0, f32::max);
        let across = self.near_plane.xy() * self.grid.size.as_vec2();
        let near_depth = |corner: Vec2| (self.near_plane.w + corner.element_sum()) / -self.near_plane.z;
        Some(Projector {
            grid: self.grid,
            near_plane_depths: NearPlaneDepths {
                nearest: near_depth(across.max(Vec2::ZERO)),
                farthest: near_depth(across.min(Vec2::ZERO)),
            },
            origin: origin.into(),
            world_from_local: *world_from_local,
            screen_from_local: forward,
            rows: [0, 1, 2, 3].map(|row| forward.row(row)),
            plane_rows: [0, 1, 2, 3].map(|row| planes.col(row)),
            eye: planes.z_axis + (origin * planes.z_axis.w).extend(0.0),
            winding: matrix.determinant().signum() as f32,
            near_plane: self.near_plane,
            margins: self.margins,
            pixels_per_unit: self.pixels_per_unit * stretch,
            is_perspective: self.is_perspective,
        })
    }
}

/// A [`View`] of one object's space.
#[derive(Clone, Copy, Debug)]
pub struct Projector {
    /// The camera's position. It is subtracted first, which keeps precision far from the origin.
    pub(super) origin: Vec3A,
    pub(super) world_from_local: Affine3A,
    pub(super) screen_from_local: Mat4,
    pub(super) rows: [Vec4; 4],
    /// Takes planes to screen space.
    pub(super) plane_rows: [Vec4; 4],
    /// The centre of projection, homogeneous.
    pub eye: Vec4,
    /// The determinant's sign, which a mirror flips.
    pub(super) winding: f32,
    pub(super) near_plane: Vec4,
    pub(super) margins: OccludeeMargins,
    pub(super) near_plane_depths: NearPlaneDepths,
    pub(super) grid: SampleGrid,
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
