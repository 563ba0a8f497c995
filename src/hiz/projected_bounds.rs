//! Projects eight boxes at once, each to a rectangle of pixels and a nearest depth.

use glam::Vec4;

use super::{
    block::{PixelRect, ScreenRect},
    projector::Projector,
};
use crate::{
    geometry::BoxPacket,
    simd::{eight::*, *},
};

/// A box counts as *ahead* of the eye if its least `w` is over this fraction of the `w` of its centre. Any other box is
/// too close to the eye's plane to be projected.
pub const MIN_RELATIVE_W: f32 = 1e-3;

/// A box that cannot be projected is tested against the frustum's sides, moved out by this many pixels.
pub const FRUSTUM_MARGIN_PIXELS: f32 = 2.0;

/// Where a box is on screen, with an occludee's margins.
#[derive(Clone, Copy)]
pub struct ProjectedBounds {
    pub rect: PixelRect,
    /// Infinite for a box that crosses the eye's plane, whose `rect` means nothing.
    pub nearest: f32,
}

/// A [`ProjectedBounds`] in each lane.
pub struct ProjectedBoundsPacket {
    rects: ScreenRect<Lanes8<i32>>,
    nearest: Lanes8<f32>,
    /// A bit for each box that may be on screen.
    pub on_screen_mask: u32,
}

/// The least and the greatest coordinate of each box along each axis, less the projector's origin.
struct RelativeBoxes<S: Simd> {
    x: [Floats8<S>; 2],
    y: [Floats8<S>; 2],
    z: [Floats8<S>; 2],
}

/// The range of each box's corners on screen. `rect` means nothing unless the box is ahead of the eye.
struct ProjectedCorners<S: Simd> {
    rect: ScreenRect<Floats8<S>>,
    min_w: Floats8<S>,
    max_w: Floats8<S>,
}

impl<S: Simd> RelativeBoxes<S> {
    #[inline(always)]
    fn new(simd: S, projector: &Projector, BoxPacket { min, max }: &BoxPacket) -> Self {
        let origin = projector.origin;
        Self {
            x: [min[0].load(simd) - origin.x, max[0].load(simd) - origin.x],
            y: [min[1].load(simd) - origin.y, max[1].load(simd) - origin.y],
            z: [min[2].load(simd) - origin.z, max[2].load(simd) - origin.z],
        }
    }

    /// The greatest dot product of a matrix row with any point of each box.
    #[inline(always)]
    fn max_dot(&self, row: Vec4) -> Floats8<S> {
        let Self { x, y, z } = self;
        // Each axis adds its own term, so the greatest sum takes the better end of each.
        let x_term = x[0].mul_add(row.x, row.w).at_least(x[1].mul_add(row.x, row.w));
        let y_term = (y[0] * row.y).at_least(y[1] * row.y);
        let z_term = (z[0] * row.z).at_least(z[1] * row.z);
        (x_term + y_term) + z_term
    }

    /// The dot product of a matrix row with one corner of each box. The bits of `corner` choose the ends of the axes.
    #[inline(always)]
    fn corner_dot(&self, corner: usize, row: Vec4) -> Floats8<S> {
        let Self { x, y, z } = self;
        x[corner % 2].mul_add(row.x, y[corner / 2 % 2].mul_add(row.y, z[corner / 4].mul_add(row.z, row.w)))
    }

    #[inline(always)]
    fn project_corners(&self, simd: S, projector: &Projector) -> ProjectedCorners<S> {
        let lowest = splat8(simd, f32::MIN);
        let highest = splat8(simd, f32::MAX);
        let mut rect = ScreenRect { left: highest, top: highest, right: lowest, bottom: lowest };
        let mut min_w = highest;
        let mut max_w = lowest;

        let rows = projector.rows;
        for corner in 0..8 {
            let w = self.corner_dot(corner, rows.w);
            let inverse_w = splat8(simd, 1.0) / w;
            let x = self.corner_dot(corner, rows.x) * inverse_w;
            let y = self.corner_dot(corner, rows.y) * inverse_w;

            rect.left = rect.left.at_most(x);
            rect.top = rect.top.at_most(y);
            rect.right = rect.right.at_least(x);
            rect.bottom = rect.bottom.at_least(y);
            min_w = min_w.at_most(w);
            max_w = max_w.at_least(w);
        }
        ProjectedCorners { rect, min_w, max_w }
    }

    /// A bit for each box that is wholly outside one of the frustum's sides.
    #[inline(always)]
    fn outside_frustum_mask(&self, simd: S, projector: &Projector) -> u32 {
        // A box is outside a side if even its innermost point is.
        let mut least_reach = splat8(simd, f32::MAX);
        for side in frustum_side_planes(projector) {
            least_reach = least_reach.at_most(self.max_dot(side));
        }
        movemask8(least_reach.simd_lt(0.0))
    }
}

impl ProjectedBoundsPacket {
    #[inline(always)]
    pub fn new<S: Simd>(simd: S, projector: &Projector, boxes: &BoxPacket) -> Self {
        let boxes = RelativeBoxes::new(simd, projector, boxes);
        let ProjectedCorners { rect, min_w, max_w } = boxes.project_corners(simd, projector);

        // Either `w` or the depth times `w` is the same at every corner, so one division gives the nearest depth.
        let depth = boxes.max_dot(projector.rows.depth) / min_w;
        // These are `OccludeeMargins::biased_depth` and `dilation`, for eight boxes.
        let margins = &projector.margins;
        let depth_factor = depth.mul_add(margins.depth_quadratic, margins.depth_linear);
        let nearest = depth.mul_add(depth_factor, margins.depth_constant).at_least(0.0);

        let dilation = depth.mul_add(margins.pixels_linear, margins.pixels_constant);
        let size = projector.grid.size.as_vec2();
        let left = round_to_pixel(rect.left - dilation, size.x);
        let top = round_to_pixel(rect.top - dilation, size.y);
        let right = round_to_pixel(rect.right + dilation, size.x);
        let bottom = round_to_pixel(rect.bottom + dilation, size.y);

        // The `w` of a box's centre is the mean of its least and its greatest.
        let is_ahead = min_w.simd_gt((min_w + max_w) * (0.5 * MIN_RELATIVE_W)) & min_w.simd_gt(0.0);
        let mut on_screen_mask = movemask8(is_ahead & left.simd_lt(right) & top.simd_lt(bottom));

        // A box that crosses the eye's plane has no rectangle, so only the frustum can rule it out.
        let crossing_mask = movemask8(!is_ahead & max_w.simd_ge(0.0));
        if crossing_mask != 0 {
            on_screen_mask |= crossing_mask & !boxes.outside_frustum_mask(simd, projector);
        }

        Self {
            rects: ScreenRect {
                left: Lanes8(left.to_array()),
                top: Lanes8(top.to_array()),
                right: Lanes8(right.to_array()),
                bottom: Lanes8(bottom.to_array()),
            },
            nearest: Lanes8(is_ahead.select(nearest, splat8(simd, f32::INFINITY)).to_array()),
            on_screen_mask,
        }
    }

    #[inline(always)]
    pub fn get(&self, lane: usize) -> ProjectedBounds {
        // The modulo changes nothing, and spares the bounds checks.
        let lane = lane % LANES8;
        let rect = PixelRect {
            left: self.rects.left.0[lane] as u32,
            top: self.rects.top.0[lane] as u32,
            right: self.rects.right.0[lane] as u32,
            bottom: self.rects.bottom.0[lane] as u32,
        };
        ProjectedBounds { rect, nearest: self.nearest.0[lane] }
    }
}

/// The left, top, right and bottom of the frustum, with [`FRUSTUM_MARGIN_PIXELS`] to spare.
#[inline(always)]
fn frustum_side_planes(projector: &Projector) -> [Vec4; 4] {
    // Each is a bound on screen, such as `x >= -margin`, multiplied through by `w` so that it is linear.
    let rows = projector.rows;
    let far_corner = projector.grid.size.as_vec2() + FRUSTUM_MARGIN_PIXELS;
    [
        rows.w * FRUSTUM_MARGIN_PIXELS + rows.x,
        rows.w * FRUSTUM_MARGIN_PIXELS + rows.y,
        rows.w * far_corner.x - rows.x,
        rows.w * far_corner.y - rows.y,
    ]
}

/// The first pixel whose centre is past `position`, from 0 to `size`.
#[inline(always)]
fn round_to_pixel<S: Simd>(position: Floats8<S>, size: f32) -> Ints8<S> {
    (position + 0.5).at_least(0.0).at_most(size).to_int()
}
