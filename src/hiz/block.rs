//! One block of 4x2 tiles, a tile to a lane: how a surface is added to it, and how one is tested.

use fearless_simd::{f32x4, i32x4, u8x32};
use glam::{UVec2, Vec2Swizzles, Vec4};

use crate::simd::{eight::*, *};

pub const TILE_WIDTH: usize = 8;
pub const TILE_HEIGHT: usize = 4;
pub const BLOCK_WIDTH: usize = 32;
pub const BLOCK_HEIGHT: usize = 8;

/// Each tile's top left corner in its block.
pub const TILE_X: Lanes8<f32> = Lanes8([0., 8., 16., 24., 0., 8., 16., 24.]);
pub const TILE_Y: Lanes8<f32> = Lanes8([0., 0., 0., 0., 4., 4., 4., 4.]);

/// One sample of each pixel. A tile has a byte for each row, with the leftmost pixel in the lowest bit.
pub type CoverageMask = Lanes8<u32>;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub struct Block {
    /// Every sample of the tile is at least this near.
    pub far: Lanes8<f32>,
    /// Its covered samples are at least this near. Unless that is nearer than `far`, its coverage means nothing.
    pub covered_far: Lanes8<f32>,
}

impl Block {
    /// Adds a surface that is at least as near as `depth` at the samples in `new`. Returns the block's farthest depth.
    #[inline(always)]
    pub fn merge_coverage<S: Simd, const SAMPLES: usize>(
        &mut self,
        simd: S,
        covered: &mut [CoverageMask; SAMPLES],
        new: [Uints8<S>; SAMPLES],
        depth: Floats8<S>,
    ) -> f32 {
        // Depths are not negative, so their bits have their order. As words, they need no blends to choose among.
        let (none, all) = (Uints8::splat(simd, 0), Uints8::splat(simd, u32::MAX));
        let [depth, far, old_depth]: [Ints8<S>; 3] =
            [depth.bitcast(), self.far.load(simd).bitcast(), self.covered_far.load(simd).bitcast()];
        let has_old = old_depth.simd_gt(far);
        let (mut old, mut gained, mut only_old, mut union) = ([none; SAMPLES], none, none, all);
        for sample in 0..SAMPLES {
            old[sample] = has_old.select(covered[sample].load(simd), none);
            gained |= new[sample] & !old[sample];
            only_old |= old[sample] & !new[sample];
            union &= old[sample] | new[sample];
        }
        let is_nearer = depth.simd_gt(old_depth);
        let adds = !(gained | is_nearer.select(new[0], none)).simd_eq(0) & depth.simd_gt(far);
        let completes = adds & union.simd_eq(all);

        // Once the tile is complete, the mask remembers the nearer of the two surfaces: the
        // outline of a wall against what is behind it. The mask also starts again with a surface
        // that is farther in front of it than it is in front of the tile.
        let takes_new = adds & (is_nearer | !completes);
        let drops_old = takes_new & (completes | (depth - old_depth).simd_gt(old_depth - far));
        for sample in 0..SAMPLES {
            covered[sample].0 = (drops_old.select(none, old[sample]) | takes_new.select(new[sample], none)).to_array();
        }

        let [depth, far, old_depth]: [Uints8<S>; 3] = [depth.bitcast(), far.bitcast(), old_depth.bitcast()];
        let replaces_old = only_old.simd_eq(0);
        let far = far.max(completes.select(depth.min(replaces_old.select(all, old_depth)), none));
        let old_depth = (drops_old | (takes_new & replaces_old)).select(all, old_depth);
        self.covered_far.0 = old_depth.min(takes_new.select(depth, all)).bitcast::<Floats8<S>>().to_array();
        self.far.0 = far.bitcast::<Floats8<S>>().to_array();
        f32::from_bits(far.reduce_min())
    }

    /// Whether something no nearer than `nearest` may show at any sample of the pixels in `tested`.
    #[inline(always)]
    pub fn is_any_sample_visible<S: Simd>(
        &self,
        simd: S,
        covered: &[CoverageMask],
        tested: Uints8<S>,
        nearest: Floats8<S>,
    ) -> bool {
        let mut hidden = nearest.simd_lt(self.covered_far.load(simd)).select(tested, Uints8::splat(simd, 0));
        for sample in covered {
            hidden &= sample.load(simd);
        }
        (!hidden.simd_eq(tested) & nearest.simd_ge(self.far.load(simd))).any_true()
    }
}

/// Turns a word for each of a block's rows into a word for each of its tiles.
#[inline(always)]
pub fn rows_to_tiles<S: Simd>(simd: S, rows: Uints8<S>) -> Uints8<S> {
    const TRANSPOSE: [u8; 16] = [0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15];
    rows.swizzle_dyn_within_blocks(u8x32::block_splat(TRANSPOSE.simd_into(simd)))
}

/// Pixels from `left` and `top` up to `right` and `bottom`.
#[derive(Clone, Copy, Default)]
pub struct PixelRect {
    pub left: u32,
    pub top: u32,
    pub right: u32,
    pub bottom: u32,
}

impl PixelRect {
    /// The pixels whose centres are within `margin` of `bounds`: left, top, right and bottom.
    #[inline(always)]
    pub fn from_screen_bounds<S: Simd>(simd: S, bounds: Vec4, margin: f32, size: UVec2) -> Option<Self> {
        // Pixel `i` has its centre at `i + 0.5`, so rounding gives the first pixel and the one past the last.
        let bounds = (bounds + margin * Vec4::new(-1.0, -1.0, 1.0, 1.0) + 0.5).clamp(Vec4::ZERO, size.as_vec2().xyxy());
        let [left, top, right, bottom] =
            f32x4::load_array(simd, bounds.to_array()).to_int::<i32x4<S>>().to_array().map(|edge| edge as u32);
        (left < right && top < bottom).then_some(Self { left, top, right, bottom })
    }

    #[inline(always)]
    pub fn columns(self) -> std::ops::Range<usize> {
        self.left as usize / BLOCK_WIDTH..(self.right as usize).div_ceil(BLOCK_WIDTH)
    }

    #[inline(always)]
    pub fn bands(self) -> std::ops::Range<usize> {
        self.top as usize / BLOCK_HEIGHT..(self.bottom as usize).div_ceil(BLOCK_HEIGHT)
    }

    /// Its pixels in a block that it overlaps, a row to a lane.
    #[inline(always)]
    pub fn row_masks<S: Simd>(self, simd: S, column: usize, band: usize) -> Uints8<S> {
        let x = (column * BLOCK_WIDTH) as u32;
        let row = (u32::MAX << self.left.saturating_sub(x)) & (u32::MAX >> (x + 32).saturating_sub(self.right));
        let y = Ints8::load_array(simd, [0, 1, 2, 3, 4, 5, 6, 7]) + (band * BLOCK_HEIGHT) as i32;
        (y.simd_ge(self.top as i32) & y.simd_lt(self.bottom as i32))
            .select(Uints8::splat(simd, row), Uints8::splat(simd, 0))
    }
}
