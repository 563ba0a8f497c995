//! Projects eight boxes at once.

use glam::Vec4;

use super::{block::PixelRect, projector::Projector};
use crate::{
    geometry::BoxPacket,
    simd::{eight::*, *},
};

/// Where a box is on screen, with its margins.
#[derive(Clone, Copy)]
pub struct ProjectedBounds {
    pub rect: PixelRect,
    /// It is infinite for a box around the eye's plane, which has no rectangle.
    pub nearest: f32,
}

/// A box is ahead if the nearest of it is this share of its centre's distance from the eye's plane.
pub const MIN_RELATIVE_W: f32 = 1e-3;

pub struct ProjectedBoundsPacket {
    rects: [Lanes8<i32>; 4],
    nearest: Lanes8<f32>,
    /// A bit for each box.
    pub on_screen_mask: u32,
}

/// The least and the greatest coordinate of each box along each axis, less the projector's origin.
struct AxisRanges<S: Simd>([[Floats8<S>; 2]; 3]);

impl<S: Simd> AxisRanges<S> {
    #[inline(always)]
    fn max_dot(&self, row: Vec4) -> Floats8<S> {
        let [x, y, z] = &self.0;
        (x[0].mul_add(row.x, row.w).at_least(x[1].mul_add(row.x, row.w)) + (y[0] * row.y).at_least(y[1] * row.y))
            + (z[0] * row.z).at_least(z[1] * row.z)
    }

    #[inline(always)]
    fn corner_dot(&self, corner: usize, row: Vec4) -> Floats8<S> {
        let [x, y, z] = &self.0;
        x[corner % 2].mul_add(row.x, y[corner / 2 % 2].mul_add(row.y, z[corner / 4].mul_add(row.z, row.w)))
    }
}

impl ProjectedBoundsPacket {
    #[inline(always)]
    pub fn new<S: Simd>(simd: S, projector: &Projector, boxes: &BoxPacket) -> Self {
        let mut ends = AxisRanges([[splat8(simd, 0.0); 2]; 3]);
        for (axis, ends) in ends.0.iter_mut().enumerate() {
            *ends = [
                boxes.min[axis].load(simd) - projector.origin[axis],
                boxes.max[axis].load(simd) - projector.origin[axis],
            ];
        }
        let ([to_x, to_y, to_depth, to_w], size) = (projector.rows, projector.grid.size.as_vec2());
        let (low, high) = (splat8(simd, f32::MIN), splat8(simd, f32::MAX));
        let ([mut left, mut top, mut right, mut bottom], mut least_w, mut most_w) = ([high, high, low, low], high, low);
        for corner in 0..8 {
            let w = ends.corner_dot(corner, to_w);
            let inverse = splat8(simd, 1.0) / w;
            let (x, y) = (ends.corner_dot(corner, to_x) * inverse, ends.corner_dot(corner, to_y) * inverse);
            (left, top, right, bottom) = (left.at_most(x), top.at_most(y), right.at_least(x), bottom.at_least(y));
            (least_w, most_w) = (least_w.at_most(w), most_w.at_least(w));
        }

        // Of `w` and the depth times `w`, one is the same at every corner.
        let (depth, margins) = (ends.max_dot(to_depth) / least_w, &projector.margins);
        let nearest = depth.mul_add(depth.mul_add(margins.depth[2], margins.depth[1]), margins.depth[0]).at_least(0.0);
        let margin = depth.mul_add(margins.pixels[1], margins.pixels[0]);
        let [left, top] = [to_pixel(left - margin, size.x), to_pixel(top - margin, size.y)];
        let [right, bottom] = [to_pixel(right + margin, size.x), to_pixel(bottom + margin, size.y)];
        let is_ahead = least_w.simd_gt((least_w + most_w) * (0.5 * MIN_RELATIVE_W)) & least_w.simd_gt(0.0);
        let mut on_screen = movemask8(is_ahead & left.simd_lt(right) & top.simd_lt(bottom));
        let around_eye = movemask8(!is_ahead & most_w.simd_ge(0.0));
        if around_eye != 0 {
            let mut inside = high;
            for side in frustum_side_planes(projector) {
                inside = inside.at_most(ends.max_dot(side));
            }
            on_screen |= around_eye & !movemask8(inside.simd_lt(0.0));
        }
        Self {
            rects: [
                Lanes8(left.to_array()),
                Lanes8(top.to_array()),
                Lanes8(right.to_array()),
                Lanes8(bottom.to_array()),
            ],
            nearest: Lanes8(is_ahead.select(nearest, splat8(simd, f32::INFINITY)).to_array()),
            on_screen_mask: on_screen,
        }
    }

    #[inline(always)]
    pub fn get(&self, lane: usize) -> ProjectedBounds {
        let [left, top, right, bottom] = self.rects.each_ref().map(|edge| edge.0[lane % LANES8] as u32);
        ProjectedBounds { rect: PixelRect { left, top, right, bottom }, nearest: self.nearest.0[lane % LANES8] }
    }
}

/// The frustum's sides, two pixels out.
#[inline(always)]
fn frustum_side_planes(projector: &Projector) -> [Vec4; 4] {
    let ([to_x, to_y, _, to_w], size) = (projector.rows, projector.grid.size.as_vec2() + 2.0);
    [to_w * 2.0 + to_x, to_w * 2.0 + to_y, to_w * size.x - to_x, to_w * size.y - to_y]
}

#[inline(always)]
fn to_pixel<S: Simd>(position: Floats8<S>, size: f32) -> Ints8<S> {
    (position + 0.5).at_least(0.0).at_most(size).to_int()
}
