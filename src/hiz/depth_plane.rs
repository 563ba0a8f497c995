//! One polygon's depth over the screen.
//!
//! It is evaluated at the corners of tiles and blocks. No sample is within a sixteenth of a pixel of those, which is
//! far more than their rounding error.

use glam::Vec2;

use super::block::{BlockCorner, TILE_X, TILE_Y, band_tops};
use crate::simd::{eight::*, *};

/// The plane `depth = dz_dx * x + dz_dy * y + at_origin`, and the range of depths that the polygon has on it.
#[derive(Clone, Copy)]
pub struct DepthPlane {
    pub dz_dx: f32,
    pub dz_dy: f32,
    pub at_origin: f32,
    /// [`DepthPlane::min_offset`] for a tile.
    pub tile_min_offset: f32,
    pub nearest: f32,
    pub farthest: f32,
}

impl DepthPlane {
    /// The plane's nearest depth in a rectangle of this size, less its depth at the top left corner. It is not
    /// negative.
    #[inline(always)]
    pub fn max_offset(&self, size: Vec2) -> f32 {
        (Vec2::new(self.dz_dx, self.dz_dy) * size).max(Vec2::ZERO).element_sum()
    }

    /// The plane's farthest depth in a rectangle of this size, less its depth at the top left corner. It is not
    /// positive.
    #[inline(always)]
    pub fn min_offset(&self, size: Vec2) -> f32 {
        (Vec2::new(self.dz_dx, self.dz_dy) * size).min(Vec2::ZERO).element_sum()
    }

    /// Limits depths to the polygon's own range, which the plane leaves beyond the polygon's edges.
    #[inline(always)]
    pub fn clamp<S: Simd>(&self, depth: Floats8<S>) -> Floats8<S> {
        depth.at_most(self.nearest).at_least(self.farthest)
    }

    /// The depth at the left of the screen, at the top of each of eight bands. It is not clamped.
    #[inline(always)]
    pub fn at_band_starts<S: Simd>(&self, simd: S, first_band: usize) -> Floats8<S> {
        band_tops(simd, first_band).mul_add(self.dz_dy, self.at_origin)
    }

    /// The depth at the top left corner of each of a block's tiles, plus `offset`. The sum is clamped.
    #[inline(always)]
    pub fn at_tile_corners<S: Simd>(&self, simd: S, corner: BlockCorner<S>, offset: f32) -> Floats8<S> {
        let x = corner.x + TILE_X.load(simd);
        let y = corner.y + TILE_Y.load(simd);
        self.clamp(x.mul_add(self.dz_dx, y.mul_add(self.dz_dy, self.at_origin)) + offset)
    }

    /// The farthest that the polygon can be in each of a block's tiles.
    #[inline(always)]
    pub fn farthest_in_tiles<S: Simd>(&self, simd: S, corner: BlockCorner<S>) -> Floats8<S> {
        self.at_tile_corners(simd, corner, self.tile_min_offset)
    }
}
