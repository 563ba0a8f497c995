//! Tests boxes against the buffer, by their rectangle on screen and their nearest depth.

use fearless_simd::{f32x4, u8x64};
use glam::{Affine3A, Vec2Swizzles, Vec3A, Vec4, Vec4Swizzles};

use super::{BLOCK_HEIGHT, BLOCK_WIDTH, OcclusionBuffer, Projector, open_blocks, tile_coverage};
use crate::{geometry::Bounds, simd::*};

/// Where a box is on screen, with its margins.
pub(super) enum Extent {
    OffScreen,
    AroundEye,
    /// The samples from left and top up to right and bottom, and the nearest depth.
    Rect([i32; 4], f32),
}

/// A box in homogeneous screen space.
#[derive(Clone, Copy)]
pub(super) struct ScreenBox {
    center: Vec4,
    half_axes: [Vec4; 3],
}

impl ScreenBox {
    #[inline(always)]
    pub(super) fn new(projector: &Projector, bounds: &Bounds) -> Self {
        let (matrix, half) = (&projector.matrix, bounds.half_size());
        // Each corner less the origin, and then the mean: the other order would round the box.
        let center = ((bounds.min - projector.origin) + (bounds.max - projector.origin)) * 0.5;
        Self {
            center: *matrix * center.extend(1.0),
            half_axes: [matrix.x_axis * half.x, matrix.y_axis * half.y, matrix.z_axis * half.z],
        }
    }

    /// The least and greatest value of four linear functions over the box.
    #[inline(always)]
    fn range(&self, functions: impl Fn(Vec4) -> Vec4) -> (Vec4, Vec4) {
        let [x, y, z] = self.half_axes;
        let reach = functions(x).abs() + functions(y).abs() + functions(z).abs();
        (functions(self.center) - reach, functions(self.center) + reach)
    }

    /// The least and greatest `(x, y, depth)` of the corners, which must be in front of the eye.
    #[inline(always)]
    fn corner_range<S: Simd>(&self, simd: S) -> (Vec4, Vec4) {
        const X_SIGN: Lanes<f32> = Lanes([1., 1., 1., 1., -1., -1., -1., -1., 1., 1., 1., 1., -1., -1., -1., -1.]);
        const Y_SIGN: Lanes<f32> = Lanes([1., 1., 1., 1., 1., 1., 1., 1., -1., -1., -1., -1., -1., -1., -1., -1.]);
        const W: [u8; 16] = [12, 13, 14, 15, 12, 13, 14, 15, 12, 13, 14, 15, 12, 13, 14, 15];
        let [x, y, z] = self.half_axes;
        // Four corners to a vector.
        let face = repeat(simd, x)
            .mul_add(X_SIGN.load(simd), repeat(simd, y).mul_add(Y_SIGN.load(simd), repeat(simd, self.center)));
        let (top, bottom) = (face + repeat(simd, z), face - repeat(simd, z));
        let w = u8x64::block_splat(W.simd_into(simd));
        let (top, bottom) = (top / top.swizzle_dyn_within_blocks(w), bottom / bottom.swizzle_dyn_within_blocks(w));
        let (a, b) = top.min(bottom).split();
        let (a, b) = a.min(b).split();
        let (c, d) = top.max(bottom).split();
        let (c, d) = c.max(d).split();
        (Vec4::from_array(a.min(b).to_array()), Vec4::from_array(c.max(d).to_array()))
    }
}

#[inline(always)]
fn repeat<S: Simd>(simd: S, vector: Vec4) -> Floats<S> {
    Floats::block_splat(f32x4::load_array(simd, vector.to_array()))
}

impl OcclusionBuffer {
    /// Whether any of the box may show. Its coordinates must be usable.
    pub fn shows_box(&self, projector: &Projector, bounds: &Bounds) -> bool {
        dispatch!(self.level, simd => self.box_depth(simd, projector, ScreenBox::new(projector, bounds))).is_some()
    }

    /// The same for a box with its own transform, which is tighter than a box around it.
    pub fn shows_oriented_box(
        &self,
        projector: &Projector,
        center: Vec3A,
        half_size: Vec3A,
        transform: &Affine3A,
    ) -> bool {
        let center = transform.matrix3 * center + (transform.translation - projector.origin);
        let axis = |axis: Vec3A, half: f32| projector.matrix * (axis * half).extend(0.0);
        let linear = &transform.matrix3;
        let screen_box = ScreenBox {
            center: projector.matrix * center.extend(1.0),
            half_axes: [
                axis(linear.x_axis, half_size.x),
                axis(linear.y_axis, half_size.y),
                axis(linear.z_axis, half_size.z),
            ],
        };
        dispatch!(self.level, simd => self.box_depth(simd, projector, screen_box)).is_some()
    }

    #[inline(always)]
    pub(super) fn extent_of<S: Simd>(&self, simd: S, projector: &Projector, screen_box: ScreenBox) -> Extent {
        let size = self.size.as_vec2();
        let (least, _) = screen_box.range(|point| point);
        let is_in_front = least.w > screen_box.center.w * 1e-3;
        if !is_in_front {
            // Around the eye's plane it has no rectangle, so only the frustum can reject it.
            let margin = glam::vec2(2.0, 2.0 * projector.rows_per_pixel);
            let limits = Vec4::from((margin, size + margin));
            let (_, sides) =
                screen_box.range(|point| limits * point.w + point.xyxy() * Vec4::new(1.0, 1.0, -1.0, -1.0));
            let (_, ahead) = screen_box.range(|point| point);
            return if sides.cmplt(Vec4::ZERO).any() || ahead.w < 0.0 { Extent::OffScreen } else { Extent::AroundEye };
        }

        let (min, max) = screen_box.corner_range(simd);
        let margins = &projector.margins;
        let nearest = margins.depth[0] + max.z * (margins.depth[1] + max.z * margins.depth[2]);
        let margin = (margins.pixels[0] + margins.pixels[1] * max.z)
            * Vec4::new(-1.0, -projector.rows_per_pixel, 1.0, projector.rows_per_pixel);
        // Sample `i` is at `i + 0.5`, so rounding gives the first sample and the one past the last.
        let rect = (Vec4::from((min.xy(), max.xy())) + margin + 0.5).clamp(Vec4::ZERO, size.xyxy());
        let [left, top, right, bottom] =
            f32x4::load_array(simd, rect.to_array()).to_int::<fearless_simd::i32x4<S>>().to_array();
        if left < right && top < bottom { Extent::Rect([left, top, right, bottom], nearest) } else { Extent::OffScreen }
    }

    /// The box's nearest depth if any of it may show.
    #[inline(always)]
    pub(super) fn box_depth<S: Simd>(&self, simd: S, projector: &Projector, screen_box: ScreenBox) -> Option<f32> {
        let ([left, top, right, bottom], nearest) = match self.extent_of(simd, projector, screen_box) {
            Extent::OffScreen => return None,
            Extent::AroundEye => return Some(f32::INFINITY),
            Extent::Rect(rect, nearest) => (rect, nearest),
        };

        let depth = splat(simd, nearest);
        let (first, last) = (left as usize / BLOCK_WIDTH, (right - 1) as usize / BLOCK_WIDTH);
        let lane: Ints<S> = LANE.load(simd).to_int();
        for band in top as usize / BLOCK_HEIGHT..(bottom as usize).div_ceil(BLOCK_HEIGHT) {
            let mut start = first;
            while start <= last {
                for offset in
                    set_bits(open_blocks(simd, &self.block_far[band * self.columns + start..], last - start, depth))
                {
                    let (row, x) = (lane + (band * BLOCK_HEIGHT) as i32, ((start + offset) * BLOCK_WIDTH) as i32);
                    let end = (row.simd_ge(top) & row.simd_lt(bottom))
                        .select(Ints::splat(simd, right - x), Ints::splat(simd, 0));
                    let coverage = tile_coverage(simd, Ints::splat(simd, left - x), end);
                    if self.blocks[band * self.columns + start + offset].shows(simd, coverage, depth) {
                        return Some(nearest);
                    }
                }
                start += LANES;
            }
        }
        None
    }
}
