//! Tests boxes against the buffer, by their rectangle on screen and their nearest depth.

use fearless_simd::{f32x4, u8x64};
use glam::{Affine3A, Vec3A, Vec4, Vec4Swizzles};

use super::{
    block::{PixelRect, rows_to_tiles},
    buffer::OcclusionBuffer,
    projected_bounds::{MIN_RELATIVE_W, ProjectedBounds, ProjectedBoundsPacket},
    projector::Projector,
};
use crate::{
    geometry::{Bounds, BoxPacket},
    simd::{eight::*, *},
};

/// A box in homogeneous screen space.
#[derive(Clone, Copy)]
struct HomogeneousBox {
    center: Vec4,
    half_axes: [Vec4; 3],
}

impl HomogeneousBox {
    #[inline(always)]
    fn new(projector: &Projector, bounds: &Bounds) -> Self {
        let (matrix, half) = (&projector.screen_from_local, bounds.half_size());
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

    /// `None` if it is off screen.
    #[inline(always)]
    fn screen_bounds<S: Simd>(&self, simd: S, projector: &Projector) -> Option<ProjectedBounds> {
        let ((least, most), size) = (self.range(|point| point), projector.grid.size);
        let is_ahead = least.w > (self.center.w * MIN_RELATIVE_W).max(0.0);
        if !is_ahead {
            let limits = Vec4::from((glam::Vec2::ZERO, size.as_vec2())) + 2.0;
            let (_, sides) = self.range(|point| limits * point.w + point.xyxy() * Vec4::new(1.0, 1.0, -1.0, -1.0));
            let is_outside = sides.cmplt(Vec4::ZERO).any() || most.w < 0.0;
            return (!is_outside).then_some(ProjectedBounds { rect: PixelRect::default(), nearest: f32::INFINITY });
        }
        let ((min, max), margins) = (self.corner_range(simd), &projector.margins);
        let rect =
            PixelRect::from_screen_bounds(simd, Vec4::from((min.xy(), max.xy())), margins.dilation(max.z), size)?;
        Some(ProjectedBounds { rect, nearest: margins.biased_depth(max.z).max(0.0) })
    }

    /// The least and greatest `(x, y, depth)` of the corners, which must be in front of the eye.
    #[inline(always)]
    fn corner_range<S: Simd>(&self, simd: S) -> (Vec4, Vec4) {
        const X_SIGN: Lanes<f32> = Lanes([1., 1., 1., 1., -1., -1., -1., -1., 1., 1., 1., 1., -1., -1., -1., -1.]);
        const Y_SIGN: Lanes<f32> = Lanes([1., 1., 1., 1., 1., 1., 1., 1., -1., -1., -1., -1., -1., -1., -1., -1.]);
        const W: [u8; 16] = [12, 13, 14, 15, 12, 13, 14, 15, 12, 13, 14, 15, 12, 13, 14, 15];
        let [x, y, z] = self.half_axes;
        // Four corners to a vector.
        let face = splat_vec4(simd, x)
            .mul_add(X_SIGN.load(simd), splat_vec4(simd, y).mul_add(Y_SIGN.load(simd), splat_vec4(simd, self.center)));
        let (top, bottom) = (face + splat_vec4(simd, z), face - splat_vec4(simd, z));
        let w = u8x64::block_splat(W.simd_into(simd));
        let (top, bottom) = (top / top.swizzle_dyn_within_blocks(w), bottom / bottom.swizzle_dyn_within_blocks(w));
        let (a, b) = top.at_most(bottom).split();
        let (a, b) = a.at_most(b).split();
        let (c, d) = top.at_least(bottom).split();
        let (c, d) = c.at_least(d).split();
        (Vec4::from_array(a.at_most(b).to_array()), Vec4::from_array(c.at_least(d).to_array()))
    }
}

#[inline(always)]
fn splat_vec4<S: Simd>(simd: S, vector: Vec4) -> Floats<S> {
    Floats::block_splat(f32x4::load_array(simd, vector.to_array()))
}

impl OcclusionBuffer {
    /// Whether any of the box may show. Its coordinates must be usable.
    pub fn is_box_visible(&self, projector: &Projector, bounds: &Bounds) -> bool {
        self.is_homogeneous_box_visible(projector, HomogeneousBox::new(projector, bounds))
    }

    /// The same for up to 64 boxes, as a bit for each. It is twice as fast.
    pub fn visible_box_mask(&self, projector: &Projector, boxes: &[Bounds]) -> u64 {
        dispatch!(self.simd_level, simd => self.visible_box_mask_simd(simd, projector, boxes))
    }

    #[inline(always)]
    fn visible_box_mask_simd<S: Simd>(&self, simd: S, projector: &Projector, boxes: &[Bounds]) -> u64 {
        let mut shown = 0;
        for (index, boxes) in boxes.chunks(LANES8).enumerate() {
            let extents = ProjectedBoundsPacket::new(simd, projector, &BoxPacket::new(boxes, |&bounds| bounds));
            for lane in set_bits(extents.on_screen_mask & ((1 << boxes.len()) - 1)) {
                shown |= u64::from(self.is_rect_visible(simd, extents.get(lane))) << (index * LANES8 + lane);
            }
        }
        shown
    }

    /// The same for a box with its own transform, which is tighter than a box around it.
    pub fn is_oriented_box_visible(
        &self,
        projector: &Projector,
        center: Vec3A,
        half_size: Vec3A,
        transform: &Affine3A,
    ) -> bool {
        let center = transform.matrix3 * center + (transform.translation - projector.origin);
        let axis = |axis: Vec3A, half: f32| projector.screen_from_local * (axis * half).extend(0.0);
        let linear = &transform.matrix3;
        let screen_box = HomogeneousBox {
            center: projector.screen_from_local * center.extend(1.0),
            half_axes: [
                axis(linear.x_axis, half_size.x),
                axis(linear.y_axis, half_size.y),
                axis(linear.z_axis, half_size.z),
            ],
        };
        self.is_homogeneous_box_visible(projector, screen_box)
    }

    fn is_homogeneous_box_visible(&self, projector: &Projector, screen_box: HomogeneousBox) -> bool {
        dispatch!(self.simd_level, simd => match screen_box.screen_bounds(simd, projector) {
            Some(extent) => self.is_rect_visible(simd, extent),
            None => false,
        })
    }

    #[inline(always)]
    pub(super) fn is_rect_visible<S: Simd>(&self, simd: S, ProjectedBounds { rect, nearest }: ProjectedBounds) -> bool {
        if nearest == f32::INFINITY {
            return true;
        }
        let (depth, bands) = (splat8(simd, nearest), rect.bands());
        let mut first = bands.start;
        while first < bands.end {
            let in_rect = (1 << (bands.end - first).min(LANES8)) - 1;
            for column in rect.columns() {
                let open = movemask8(depth.simd_ge(self.load_block_far(simd, column * self.bands + first))) & in_rect;
                for band in set_bits(open).map(|offset| first + offset) {
                    let (index, tested) =
                        (column * self.bands + band, rows_to_tiles(simd, rect.row_masks(simd, column, band)));
                    if self.blocks[index].is_any_sample_visible(simd, self.block_coverage(index), tested, depth) {
                        return true;
                    }
                }
            }
            first += LANES8;
        }
        false
    }
}
