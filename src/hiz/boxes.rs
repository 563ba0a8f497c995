//! Tests boxes against the buffer, by their rectangle on screen and their nearest depth.

use fearless_simd::{f32x4, u8x64};
use glam::{Affine3A, Vec2, Vec3A, Vec4, Vec4Swizzles};

use super::{
    block::{PixelRect, rows_to_tiles},
    buffer::OcclusionBuffer,
    projected_bounds::{FRUSTUM_MARGIN_PIXELS, MIN_RELATIVE_W, ProjectedBounds, ProjectedBoundsPacket},
    projector::Projector,
};
use crate::{
    geometry::{Bounds, BoxPacket},
    simd::{eight::*, *},
};

/// One box in homogeneous screen space. Its corners are its centre plus or minus each of its half axes.
#[derive(Clone, Copy)]
struct HomogeneousBox {
    center: Vec4,
    half_axes: [Vec4; 3],
}

impl HomogeneousBox {
    #[inline(always)]
    fn new(projector: &Projector, bounds: &Bounds) -> Self {
        let matrix = &projector.screen_from_local;
        let half_size = bounds.half_size();
        // The origin is subtracted before the mean is taken. The other order would round the centre, and move the box.
        let center = ((bounds.min - projector.origin) + (bounds.max - projector.origin)) * 0.5;
        Self {
            center: *matrix * center.extend(1.0),
            half_axes: [matrix.x_axis * half_size.x, matrix.y_axis * half_size.y, matrix.z_axis * half_size.z],
        }
    }

    /// The least and the greatest values of four linear functions over the box.
    #[inline(always)]
    fn range(&self, functions: impl Fn(Vec4) -> Vec4) -> (Vec4, Vec4) {
        let [x, y, z] = self.half_axes;
        let at_center = functions(self.center);
        let radius = functions(x).abs() + functions(y).abs() + functions(z).abs();
        (at_center - radius, at_center + radius)
    }

    /// Where the box is on screen, with an occludee's margins. `None` if it is off screen.
    #[inline(always)]
    fn screen_bounds<S: Simd>(&self, simd: S, projector: &Projector) -> Option<ProjectedBounds> {
        // Close to the eye's plane, dividing by `w` would magnify the rounding errors without limit.
        let (min, max) = self.range(|point| point);
        let is_ahead = min.w > (self.center.w * MIN_RELATIVE_W).max(0.0);
        if !is_ahead {
            // The box has no rectangle, so only the frustum can rule it out.
            let is_off_screen = self.is_outside_frustum_sides(projector) || max.w < 0.0;
            return (!is_off_screen).then_some(ProjectedBounds { rect: PixelRect::default(), nearest: f32::INFINITY });
        }

        let (min, max) = self.corner_range(simd);
        // The margins are largest at the nearest depth, so those serve for the whole box.
        let nearest = max.z;
        let bounds = Vec4::from((min.xy(), max.xy()));
        let dilation = projector.margins.dilation(nearest);
        let rect = PixelRect::from_screen_bounds(simd, bounds, dilation, projector.grid.size)?;
        Some(ProjectedBounds { rect, nearest: projector.margins.biased_depth(nearest).max(0.0) })
    }

    /// Whether the box is wholly outside the left, the top, the right or the bottom of the frustum.
    #[inline(always)]
    fn is_outside_frustum_sides(&self, projector: &Projector) -> bool {
        // Each lane is one side, such as `x >= -margin`, multiplied through by `w` so that it is linear.
        let offsets = Vec4::from((Vec2::ZERO, projector.grid.size.as_vec2())) + FRUSTUM_MARGIN_PIXELS;
        let inwards = Vec4::new(1.0, 1.0, -1.0, -1.0);
        let (_, max_distances) = self.range(|point| offsets * point.w + point.xyxy() * inwards);
        max_distances.cmplt(Vec4::ZERO).any()
    }

    /// The least and the greatest `(x, y, depth)` of the corners, which must be ahead of the eye.
    #[inline(always)]
    fn corner_range<S: Simd>(&self, simd: S) -> (Vec4, Vec4) {
        const X_SIGNS: Lanes<f32> = Lanes([1., 1., 1., 1., -1., -1., -1., -1., 1., 1., 1., 1., -1., -1., -1., -1.]);
        const Y_SIGNS: Lanes<f32> = Lanes([1., 1., 1., 1., 1., 1., 1., 1., -1., -1., -1., -1., -1., -1., -1., -1.]);
        /// The byte shuffle that copies a corner's `w` to all four of its lanes.
        const BROADCAST_W: [u8; 16] = [12, 13, 14, 15, 12, 13, 14, 15, 12, 13, 14, 15, 12, 13, 14, 15];

        // A vector holds four corners, so two hold the box's opposite faces.
        let [x, y, z] = self.half_axes;
        let along_y = splat_vec4(simd, y).mul_add(Y_SIGNS.load(simd), splat_vec4(simd, self.center));
        let middle = splat_vec4(simd, x).mul_add(X_SIGNS.load(simd), along_y);
        let upper = middle + splat_vec4(simd, z);
        let lower = middle - splat_vec4(simd, z);

        // Divide each corner by its own `w`.
        let broadcast_w = u8x64::block_splat(BROADCAST_W.simd_into(simd));
        let upper = upper / upper.swizzle_dyn_within_blocks(broadcast_w);
        let lower = lower / lower.swizzle_dyn_within_blocks(broadcast_w);

        // Halve the corners from eight to four, to two, and to one.
        let (first, second) = upper.at_most(lower).split();
        let (first, second) = first.at_most(second).split();
        let min = first.at_most(second);
        let (first, second) = upper.at_least(lower).split();
        let (first, second) = first.at_least(second).split();
        let max = first.at_least(second);
        (Vec4::from_array(min.to_array()), Vec4::from_array(max.to_array()))
    }
}

/// Four copies of a `Vec4`, side by side.
#[inline(always)]
fn splat_vec4<S: Simd>(simd: S, vector: Vec4) -> Floats<S> {
    Floats::block_splat(f32x4::load_array(simd, vector.to_array()))
}

impl OcclusionBuffer {
    /// Whether any of a box may be visible. It must pass [`Bounds::is_in_coordinate_range`].
    pub fn is_box_visible(&self, projector: &Projector, bounds: &Bounds) -> bool {
        self.is_homogeneous_box_visible(projector, HomogeneousBox::new(projector, bounds))
    }

    /// A bit for each of up to 64 boxes that may be visible. It is twice as fast as testing them one by one.
    pub fn visible_box_mask(&self, projector: &Projector, boxes: &[Bounds]) -> u64 {
        dispatch!(self.simd_level, simd => self.visible_box_mask_simd(simd, projector, boxes))
    }

    #[inline(always)]
    fn visible_box_mask_simd<S: Simd>(&self, simd: S, projector: &Projector, boxes: &[Bounds]) -> u64 {
        let mut visible_mask = 0;
        for (batch_index, batch) in boxes.chunks(LANES8).enumerate() {
            let projected = ProjectedBoundsPacket::new(simd, projector, &BoxPacket::new(batch, |&bounds| bounds));
            for lane in set_bits(projected.on_screen_mask & first_lanes_mask(batch.len())) {
                let is_visible = self.is_rect_visible(simd, projected.get(lane));
                visible_mask |= u64::from(is_visible) << (batch_index * LANES8 + lane);
            }
        }
        visible_mask
    }

    /// Whether any of a box with its own transform may be visible. This is tighter than a test of a box around it.
    pub fn is_oriented_box_visible(
        &self,
        projector: &Projector,
        center: Vec3A,
        half_size: Vec3A,
        transform: &Affine3A,
    ) -> bool {
        let axes = &transform.matrix3;
        // The large terms, the translation and the origin, cancel before the small one is added.
        let relative_center = *axes * center + (transform.translation - projector.origin);
        let half_axis = |axis: Vec3A, length: f32| projector.screen_from_local * (axis * length).extend(0.0);
        let screen_box = HomogeneousBox {
            center: projector.screen_from_local * relative_center.extend(1.0),
            half_axes: [
                half_axis(axes.x_axis, half_size.x),
                half_axis(axes.y_axis, half_size.y),
                half_axis(axes.z_axis, half_size.z),
            ],
        };
        self.is_homogeneous_box_visible(projector, screen_box)
    }

    fn is_homogeneous_box_visible(&self, projector: &Projector, screen_box: HomogeneousBox) -> bool {
        dispatch!(self.simd_level, simd => match screen_box.screen_bounds(simd, projector) {
            Some(bounds) => self.is_rect_visible(simd, bounds),
            None => false,
        })
    }

    /// Whether something no nearer than `nearest` may be visible at any sample of the pixels in `rect`.
    #[inline(always)]
    pub(super) fn is_rect_visible<S: Simd>(&self, simd: S, ProjectedBounds { rect, nearest }: ProjectedBounds) -> bool {
        // Nothing can occlude a box that crosses the eye's plane.
        if nearest == f32::INFINITY {
            return true;
        }

        let nearest = splat8(simd, nearest);
        let bands = rect.bands();
        let mut first_band = bands.start;
        while first_band < bands.end {
            // A load has eight bands, of which some may be below the rectangle or in the next column.
            let in_rect_mask = first_lanes_mask((bands.end - first_band).min(LANES8));
            for column in rect.columns() {
                // The top level rules out eight blocks at a time, and only the rest have their tiles tested.
                let open_mask = movemask8(nearest.simd_ge(self.load_block_far(simd, column, first_band)));
                for offset in set_bits(open_mask & in_rect_mask) {
                    let band = first_band + offset;
                    let index = self.block_index(column, band);
                    let pixels = rows_to_tiles(simd, rect.row_masks(simd, column, band));
                    if self.blocks[index].is_any_sample_visible(simd, self.block_coverage(index), pixels, nearest) {
                        return true;
                    }
                }
            }
            first_band += LANES8;
        }
        false
    }
}
