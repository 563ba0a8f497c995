//! A packet of polygons after setup: each one's edges, depth plane and rectangle on screen.

use glam::{UVec2, Vec4};

use super::{
    block::{BLOCK_HEIGHT, BLOCK_WIDTH, PixelRect, ScreenRect},
    depth_plane::DepthPlane,
};
use crate::simd::*;

/// The index of the edge that only a quad has. A triangle's three come before it.
pub(super) const QUAD_EDGE: usize = 3;
/// The index of the edge along which the near plane cuts a polygon.
pub(super) const NEAR_PLANE_EDGE: usize = 4;

/// One edge of each polygon, as the line `x = slope * y + intercept`.
///
/// The intercept is stored as a bound on each side, of which one is infinite, so that using it takes no branch.
#[derive(Clone, Copy, Default)]
pub(super) struct EdgePacket {
    pub slope: Lanes<f32>,
    /// The intercept if the edge bounds the polygon on the left, and otherwise negative infinity.
    pub left: Lanes<f32>,
    /// The intercept if the edge bounds the polygon on the right, and otherwise infinity.
    pub right: Lanes<f32>,
}

/// A range of `x` on screen.
#[derive(Clone, Copy, Default)]
pub(super) struct XRange<T> {
    pub left: T,
    pub right: T,
}

/// A packet on screen, with a polygon to a lane. Only the lanes that setup returned are valid.
#[derive(Default)]
pub(super) struct ScreenPacket {
    /// A triangle's three edges, and then [`QUAD_EDGE`] and [`NEAR_PLANE_EDGE`].
    pub edges: [EdgePacket; 5],
    /// Whether [`QUAD_EDGE`] is in use.
    pub has_quads: bool,
    /// A bit for each polygon that has a [`NEAR_PLANE_EDGE`].
    pub near_clipped_mask: u32,

    // These six are the fields of each polygon's `DepthPlane`.
    pub dz_dx: Lanes<f32>,
    pub dz_dy: Lanes<f32>,
    pub depth_at_origin: Lanes<f32>,
    pub tile_min_offset: Lanes<f32>,
    pub nearest: Lanes<f32>,
    pub farthest: Lanes<f32>,

    /// The rectangle around each polygon's corners. It is set only if some polygon is to be tested.
    pub bounds: ScreenRect<Lanes<f32>>,
    /// The pixels of which each polygon may cover a sample.
    pub pixel_rects: ScreenRect<Lanes<i32>>,
    /// The left and the right of `pixel_rects`, as floats.
    pub pixel_x_ranges: XRange<Lanes<f32>>,
}

impl ScreenPacket {
    #[inline(always)]
    pub fn depth_plane(&self, lane: usize) -> DepthPlane {
        DepthPlane {
            dz_dx: self.dz_dx.0[lane],
            dz_dy: self.dz_dy.0[lane],
            at_origin: self.depth_at_origin.0[lane],
            tile_min_offset: self.tile_min_offset.0[lane],
            nearest: self.nearest.0[lane],
            farthest: self.farthest.0[lane],
        }
    }

    /// The pixels of which a polygon may cover a sample.
    #[inline(always)]
    pub fn pixel_rect(&self, lane: usize) -> PixelRect {
        PixelRect {
            left: self.pixel_rects.left.0[lane] as u32,
            top: self.pixel_rects.top.0[lane] as u32,
            right: self.pixel_rects.right.0[lane] as u32,
            bottom: self.pixel_rects.bottom.0[lane] as u32,
        }
    }

    /// The left and the right of [`ScreenPacket::pixel_rect`], as floats.
    #[inline(always)]
    pub fn pixel_x_range(&self, lane: usize) -> XRange<f32> {
        XRange { left: self.pixel_x_ranges.left.0[lane], right: self.pixel_x_ranges.right.0[lane] }
    }

    /// The rectangle around the pixel rectangles of the polygons in `mask`.
    #[inline(always)]
    pub fn union_pixel_rect<S: Simd>(&self, simd: S, mask: u32) -> PixelRect {
        let is_used = Mask::from_bitmask(simd, mask.into());
        let zero = Uints::splat(simd, 0);
        let left = load_side(simd, &self.pixel_rects.left).bitcast::<Uints<S>>();
        let top = load_side(simd, &self.pixel_rects.top).bitcast::<Uints<S>>();
        let right = load_side(simd, &self.pixel_rects.right).bitcast::<Uints<S>>();
        let bottom = load_side(simd, &self.pixel_rects.bottom).bitcast::<Uints<S>>();

        // The left and the top are inverted, so that all four take the greatest, and an unused lane can be 0.
        PixelRect {
            left: !is_used.select(left ^ u32::MAX, zero).reduce_max(),
            top: !is_used.select(top ^ u32::MAX, zero).reduce_max(),
            right: is_used.select(right, zero).reduce_max(),
            bottom: is_used.select(bottom, zero).reduce_max(),
        }
    }

    /// A bit for each polygon whose rectangle reaches into a column of blocks.
    #[inline(always)]
    pub fn lanes_in_column<S: Simd>(&self, simd: S, column: usize) -> u32 {
        let x = (column * BLOCK_WIDTH) as i32;
        let left = load_side(simd, &self.pixel_rects.left);
        let right = load_side(simd, &self.pixel_rects.right);
        movemask(left.simd_lt(x + BLOCK_WIDTH as i32) & right.simd_gt(x))
    }

    /// A bit for each polygon whose rectangle reaches into a band of blocks.
    #[inline(always)]
    pub fn lanes_in_band<S: Simd>(&self, simd: S, band: usize) -> u32 {
        let y = (band * BLOCK_HEIGHT) as i32;
        let top = load_side(simd, &self.pixel_rects.top);
        let bottom = load_side(simd, &self.pixel_rects.bottom);
        movemask(top.simd_lt(y + BLOCK_HEIGHT as i32) & bottom.simd_gt(y))
    }

    /// The pixels whose centres are within `dilation` of a polygon's bounds, if there are any.
    #[inline(always)]
    pub fn dilated_pixel_rect<S: Simd>(
        &self,
        simd: S,
        lane: usize,
        dilation: f32,
        viewport_size: UVec2,
    ) -> Option<PixelRect> {
        let ScreenRect { left, top, right, bottom } = &self.bounds;
        let bounds = Vec4::new(left.0[lane], top.0[lane], right.0[lane], bottom.0[lane]);
        PixelRect::from_screen_bounds(simd, bounds, dilation, viewport_size)
    }
}

#[inline(always)]
fn load_side<S: Simd>(simd: S, side: &Lanes<i32>) -> Ints<S> {
    Ints::load_array_ref(simd, &side.0)
}
