//! One polygon's depth over the screen. It is taken at the corners of tiles and blocks. No sample is within
//! a sixteenth of a pixel of those, which is far more than their rounding error.

use glam::Vec2;

use super::block::{BLOCK_HEIGHT, TILE_X, TILE_Y};
use crate::simd::{eight::*, *};

#[derive(Clone, Copy)]
pub struct DepthPlane {
    pub dz_dx: f32,
    pub dz_dy: f32,
    pub at_origin: f32,
    /// How much farther than at its top left corner it gets in a tile. It is not positive.
    pub tile_min_offset: f32,
    pub nearest: f32,
    pub farthest: f32,
}

impl DepthPlane {
    /// How much nearer than at its top left corner the plane gets in a rectangle of this size.
    #[inline(always)]
    pub fn max_offset(&self, size: Vec2) -> f32 {
        (Vec2::new(self.dz_dx, self.dz_dy) * size).max(Vec2::ZERO).element_sum()
    }

    #[inline(always)]
    pub fn min_offset(&self, size: Vec2) -> f32 {
        (Vec2::new(self.dz_dx, self.dz_dy) * size).min(Vec2::ZERO).element_sum()
    }

    #[inline(always)]
    pub fn clamp<S: Simd>(&self, depth: Floats8<S>) -> Floats8<S> {
        depth.at_most(self.nearest).at_least(self.farthest)
    }

    /// At the left of the screen, at the top of eight bands.
    #[inline(always)]
    pub fn at_band_starts<S: Simd>(&self, simd: S, first: usize) -> Floats8<S> {
        ((LANE_INDICES8.load(simd) + first as i32 as f32) * BLOCK_HEIGHT as f32).mul_add(self.dz_dy, self.at_origin)
    }

    #[inline(always)]
    pub fn at_tile_corners<S: Simd>(&self, simd: S, [x, y]: [Floats8<S>; 2], offset: f32) -> Floats8<S> {
        let (x, y) = (x + TILE_X.load(simd), y + TILE_Y.load(simd));
        self.clamp(x.mul_add(self.dz_dx, y.mul_add(self.dz_dy, self.at_origin)) + offset)
    }

    #[inline(always)]
    pub fn farthest_in_tiles<S: Simd>(&self, simd: S, corner: [Floats8<S>; 2]) -> Floats8<S> {
        self.at_tile_corners(simd, corner, self.tile_min_offset)
    }
}
