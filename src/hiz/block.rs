//! One block of 4x2 tiles, with a tile to a lane: how a surface is merged into it, and how one is tested against it.

use std::ops::Range;

use fearless_simd::{f32x4, i32x4, u8x32};
use glam::{UVec2, Vec2Swizzles, Vec4};

use crate::simd::{eight::*, *};

pub const TILE_WIDTH: usize = 8;
pub const TILE_HEIGHT: usize = 4;
pub const BLOCK_WIDTH: usize = 32;
pub const BLOCK_HEIGHT: usize = 8;

/// The left of each tile in its block.
pub const TILE_X: Lanes8<f32> = Lanes8([0., 8., 16., 24., 0., 8., 16., 24.]);
/// The top of each tile in its block.
pub const TILE_Y: Lanes8<f32> = Lanes8([0., 0., 0., 0., 4., 4., 4., 4.]);

/// A bit for one sample of each of a block's pixels. A tile's word has a byte for each row, with the leftmost pixel in
/// the lowest bit.
pub type CoverageMask = Lanes8<u32>;

/// A block's top left corner on screen, repeated in every lane.
#[derive(Clone, Copy)]
pub struct BlockCorner<S: Simd> {
    pub x: Floats8<S>,
    pub y: Floats8<S>,
}

/// The `y` of the top of each of eight bands.
#[inline(always)]
pub fn band_tops<S: Simd>(simd: S, first_band: usize) -> Floats8<S> {
    // Here and elsewhere, a number goes through `i32` because that converts to a float in one instruction.
    (LANE_INDICES8.load(simd) + first_band as i32 as f32) * BLOCK_HEIGHT as f32
}

/// The `x` of the left of a column, in every lane.
#[inline(always)]
pub fn column_left<S: Simd>(simd: S, column: usize) -> Floats8<S> {
    splat8(simd, (column * BLOCK_WIDTH) as i32 as f32)
}

/// The two depths of each tile: the paper's reference layer, and its working layer.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub struct Block {
    /// Every sample of the tile is at least this near.
    pub far: Lanes8<f32>,
    /// The tile's covered samples are at least this near. Unless that is nearer than `far`, its masks mean nothing.
    pub covered_far: Lanes8<f32>,
}

impl Block {
    /// Adds a surface that is at least as near as `new_depth` at the samples in `new_masks`. `stored_masks` are this
    /// block's. Returns the block's farthest depth.
    #[inline(always)]
    pub fn merge_coverage<S: Simd, const SAMPLES: usize>(
        &mut self,
        simd: S,
        stored_masks: &mut [CoverageMask; SAMPLES],
        new_masks: [Uints8<S>; SAMPLES],
        new_depth: Floats8<S>,
    ) -> f32 {
        let zeros = Uints8::splat(simd, 0);
        let ones = Uints8::splat(simd, u32::MAX);

        // Depths are not negative, so their bits have their order. As integers, they need no blends to choose among.
        let new_depth: Ints8<S> = new_depth.bitcast();
        let far: Ints8<S> = self.far.load(simd).bitcast();
        let old_depth: Ints8<S> = self.covered_far.load(simd).bitcast();

        // Compare the samples of the new surface with those of the old one, which is the working layer.
        let has_old = old_depth.simd_gt(far);
        let mut old_masks = [zeros; SAMPLES];
        let mut only_new = zeros;
        let mut only_old = zeros;
        let mut fully_covered_pixels = ones;
        for sample in 0..SAMPLES {
            // Masks are never cleared, so a tile without a working layer may hold stale ones.
            old_masks[sample] = has_old.select(stored_masks[sample].load(simd), zeros);
            only_new |= new_masks[sample] & !old_masks[sample];
            only_old |= old_masks[sample] & !new_masks[sample];
            fully_covered_pixels &= old_masks[sample] | new_masks[sample];
        }

        // The new surface is of use if it is in front of `far`, and covers more samples or some at a nearer depth. For
        // the latter only the first sample position is looked at, since ignoring a surface is always safe.
        let is_nearer = new_depth.simd_gt(old_depth);
        let is_useful = !(only_new | is_nearer.select(new_masks[0], zeros)).simd_eq(0) & new_depth.simd_gt(far);
        let completes_tile = is_useful & fully_covered_pixels.simd_eq(ones);

        // Choose what the working layer holds next. It is usually the union of the two surfaces. If they complete the
        // tile, `far` takes over that union, and the layer keeps only the nearer one: the outline of an occluder
        // against what is behind it.
        let takes_new = is_useful & (is_nearer | !completes_tile);
        // The old surface is also dropped if it is closer to `far` than to the new one, since a union would waste the
        // new one's depth. This is the paper's heuristic, on the depths' bits.
        let drops_old = takes_new & (completes_tile | (new_depth - old_depth).simd_gt(old_depth - far));
        for sample in 0..SAMPLES {
            let merged = drops_old.select(zeros, old_masks[sample]) | takes_new.select(new_masks[sample], zeros);
            stored_masks[sample].0 = merged.to_array();
        }

        // As unsigned integers, `ones` leaves a minimum as it is, and `zeros` leaves a maximum.
        let new_depth: Uints8<S> = new_depth.bitcast();
        let far: Uints8<S> = far.bitcast();
        let old_depth: Uints8<S> = old_depth.bitcast();

        // A complete tile is as near as the farther surface, or as the new one if that covers all of the old.
        let covers_old = only_old.simd_eq(0);
        let complete_depth = new_depth.min(covers_old.select(ones, old_depth));
        let far = far.max(completes_tile.select(complete_depth, zeros));

        // The working layer is as near as the farther of the surfaces that are left in it.
        let is_old_gone = drops_old | (takes_new & covers_old);
        let covered_far = is_old_gone.select(ones, old_depth).min(takes_new.select(new_depth, ones));

        self.covered_far.0 = covered_far.bitcast::<Floats8<S>>().to_array();
        self.far.0 = far.bitcast::<Floats8<S>>().to_array();
        f32::from_bits(far.reduce_min())
    }

    /// Whether something no nearer than `nearest` may be visible at any sample of `tested_pixels`. `stored_masks` are
    /// this block's.
    #[inline(always)]
    pub fn is_any_sample_visible<S: Simd>(
        &self,
        simd: S,
        stored_masks: &[CoverageMask],
        tested_pixels: Uints8<S>,
        nearest: Floats8<S>,
    ) -> bool {
        // The working layer occludes a pixel if it is in front, and covers all of the pixel's samples.
        let is_behind_covered = nearest.simd_lt(self.covered_far.load(simd));
        let mut occluded_pixels = is_behind_covered.select(tested_pixels, Uints8::splat(simd, 0));
        for mask in stored_masks {
            occluded_pixels &= mask.load(simd);
        }

        // Any other pixel is occluded only by `far`. A tile with no tested pixels has no open one.
        let has_open_pixel = !occluded_pixels.simd_eq(tested_pixels);
        (has_open_pixel & nearest.simd_ge(self.far.load(simd))).any_true()
    }
}

/// Turns a word for each of a block's rows of pixels into a word for each of its tiles.
#[inline(always)]
pub fn rows_to_tiles<S: Simd>(simd: S, rows: Uints8<S>) -> Uints8<S> {
    // Four rows of four bytes are a square, whose columns are the tiles.
    const TRANSPOSE: [u8; 16] = [0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15];
    rows.swizzle_dyn_within_blocks(u8x32::block_splat(TRANSPOSE.simd_into(simd)))
}

/// The sides of a rectangle on screen, or of one in each lane.
#[derive(Clone, Copy, Default)]
pub struct ScreenRect<T> {
    pub left: T,
    pub top: T,
    pub right: T,
    pub bottom: T,
}

/// The pixels from `left` and `top` up to, but not including, `right` and `bottom`.
pub type PixelRect = ScreenRect<u32>;

impl PixelRect {
    /// The pixels of a viewport whose centres are within `margin` of `bounds`, if there are any. `bounds` has the left,
    /// top, right and bottom.
    #[inline(always)]
    pub fn from_screen_bounds<S: Simd>(simd: S, bounds: Vec4, margin: f32, viewport_size: UVec2) -> Option<Self> {
        let dilated = bounds + margin * Vec4::new(-1.0, -1.0, 1.0, 1.0);

        // Pixel `i` has its centre at `i + 0.5`, so rounding gives the first pixel and the one past the last.
        let clamped = (dilated + 0.5).clamp(Vec4::ZERO, viewport_size.as_vec2().xyxy());
        let sides = f32x4::load_array(simd, clamped.to_array()).to_int::<i32x4<S>>().to_array();
        let [left, top, right, bottom] = sides.map(|side| side as u32);
        (left < right && top < bottom).then_some(Self { left, top, right, bottom })
    }

    /// The columns of blocks that it reaches into.
    #[inline(always)]
    pub fn columns(self) -> Range<usize> {
        self.left as usize / BLOCK_WIDTH..(self.right as usize).div_ceil(BLOCK_WIDTH)
    }

    /// The bands of blocks that it reaches into.
    #[inline(always)]
    pub fn bands(self) -> Range<usize> {
        self.top as usize / BLOCK_HEIGHT..(self.bottom as usize).div_ceil(BLOCK_HEIGHT)
    }

    /// Its pixels in a block that it overlaps, with a row to a lane.
    #[inline(always)]
    pub fn row_masks<S: Simd>(self, simd: S, column: usize, band: usize) -> Uints8<S> {
        let block_left = (column * BLOCK_WIDTH) as u32;
        let block_right = block_left + BLOCK_WIDTH as u32;
        // The leftmost pixel is the lowest bit, so the shifts clear the pixels outside each side. The rectangle
        // overlaps the block, so neither shift reaches 32.
        let from_left = u32::MAX << self.left.saturating_sub(block_left);
        let up_to_right = u32::MAX >> block_right.saturating_sub(self.right);

        // Every row of the rectangle has the same bits, and the other rows have none.
        let y = Ints8::load_array(simd, [0, 1, 2, 3, 4, 5, 6, 7]) + (band * BLOCK_HEIGHT) as i32;
        let has_row = y.simd_ge(self.top as i32) & y.simd_lt(self.bottom as i32);
        has_row.select(Uints8::splat(simd, from_left & up_to_right), Uints8::splat(simd, 0))
    }
}
