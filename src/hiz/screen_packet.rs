use glam::{UVec2, Vec4};

use super::{
    block::{BLOCK_HEIGHT, BLOCK_WIDTH, PixelRect},
    depth_plane::DepthPlane,
};
use crate::simd::*;

/// The line `x = slope * y + intercept`, for each polygon.
#[derive(Clone, Copy, Default)]
pub(super) struct EdgePacket {
    pub slope: Lanes<f32>,
    /// The intercept if the polygon is to the right of the edge, else negative infinity.
    pub left: Lanes<f32>,
    /// The intercept if it is to the left, else infinity.
    pub right: Lanes<f32>,
}

/// A packet on screen.
#[derive(Default)]
pub(super) struct ScreenPacket {
    /// A triangle's three, a quad's fourth, and the near plane's.
    pub edges: [EdgePacket; 5],
    pub has_quads: bool,
    /// A bit for each polygon that the near plane cuts.
    pub near_clipped_mask: u32,
    /// `depth = [0] * x + [1] * y + [2]`.
    pub depth_planes: [Lanes<f32>; 3],
    pub tile_min_offset: Lanes<f32>,
    pub nearest: Lanes<f32>,
    pub farthest: Lanes<f32>,
    /// The corners' left, top, right and bottom.
    pub bounds: [Lanes<f32>; 4],
    /// The same for the pixels of which it may cover a sample.
    pub pixel_rects: [Lanes<i32>; 4],
    pub pixel_x_range: [Lanes<f32>; 2],
}

impl ScreenPacket {
    #[inline(always)]
    pub fn depth_plane(&self, lane: usize) -> DepthPlane {
        let [per_x, per_y, at_origin] = &self.depth_planes;
        DepthPlane {
            dz_dx: per_x.0[lane],
            dz_dy: per_y.0[lane],
            at_origin: at_origin.0[lane],
            tile_min_offset: self.tile_min_offset.0[lane],
            nearest: self.nearest.0[lane],
            farthest: self.farthest.0[lane],
        }
    }

    #[inline(always)]
    pub fn pixel_rect(&self, lane: usize) -> PixelRect {
        let [left, top, right, bottom] = self.pixel_rects.each_ref().map(|edge| edge.0[lane] as u32);
        PixelRect { left, top, right, bottom }
    }

    /// The rectangle around several.
    #[inline(always)]
    pub fn union_pixel_rect<S: Simd>(&self, simd: S, lanes: u32) -> PixelRect {
        let (is_used, none) = (Mask::from_bitmask(simd, lanes.into()), Uints::splat(simd, 0));
        let mut edges = [0; 4];
        for (index, edge) in edges.iter_mut().enumerate() {
            // The left and the top are inverted, so that all four take the greatest.
            let flip = if index < 2 { u32::MAX } else { 0 };
            *edge = is_used.select(self.pixel_rect_side(simd, index).bitcast::<Uints<S>>() ^ flip, none).reduce_max()
                ^ flip;
        }
        PixelRect { left: edges[0], top: edges[1], right: edges[2], bottom: edges[3] }
    }

    #[inline(always)]
    fn pixel_rect_side<S: Simd>(&self, simd: S, index: usize) -> Ints<S> {
        Ints::load_array_ref(simd, &self.pixel_rects[index].0)
    }

    /// A bit for each polygon whose rectangle reaches into a column of blocks.
    #[inline(always)]
    pub fn lanes_in_column<S: Simd>(&self, simd: S, column: usize) -> u32 {
        let x = (column * BLOCK_WIDTH) as i32;
        movemask(
            self.pixel_rect_side(simd, 0).simd_lt(x + BLOCK_WIDTH as i32) & self.pixel_rect_side(simd, 2).simd_gt(x),
        )
    }

    #[inline(always)]
    pub fn lanes_in_band<S: Simd>(&self, simd: S, band: usize) -> u32 {
        let y = (band * BLOCK_HEIGHT) as i32;
        movemask(
            self.pixel_rect_side(simd, 1).simd_lt(y + BLOCK_HEIGHT as i32) & self.pixel_rect_side(simd, 3).simd_gt(y),
        )
    }

    /// A polygon's rectangle's left and right.
    #[inline(always)]
    pub fn pixel_x_range(&self, lane: usize) -> [f32; 2] {
        [self.pixel_x_range[0].0[lane], self.pixel_x_range[1].0[lane]]
    }

    #[inline(always)]
    pub fn dilated_pixel_rect<S: Simd>(&self, simd: S, lane: usize, widening: f32, size: UVec2) -> Option<PixelRect> {
        PixelRect::from_screen_bounds(
            simd,
            Vec4::from_array(self.bounds.each_ref().map(|edge| edge.0[lane])),
            widening,
            size,
        )
    }
}
