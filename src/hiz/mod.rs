//! The occlusion buffer: hierarchical Z with coverage masks (after Hasselgren, Andersson and
//! Akenine-Moller, Masked Software Occlusion Culling, 2016).
//!
//! Screen space has its origin at the top left. `x` counts pixels and `y` counts rows of samples:
//! every standard MSAA pattern has each of its samples on a row of its own.
//! *Depth* is larger for nearer: `1 / w` in perspective, clip `z` in an orthographic view.
//!
//! | Level | Size | Holds |
//! |---|---|---|
//! | sample | 1x1 | a coverage bit |
//! | tile | 8x4 | a depth that bounds all of it, and one that bounds its covered samples |
//! | block | 32x16 | the farthest depth of its 16 tiles |

mod boxes;
mod coarse;
mod demand;
mod polygons;
mod projector;
mod setup;
#[cfg(test)]
mod tests;
mod tree;

pub use coarse::CoarseDepths;
use fearless_simd::{Level, u8x64};
use glam::UVec2;
pub use projector::{POSITION_ERROR, Projector, SampleGrid, View};
pub use tree::{Purpose, Role, Roles, ViewedTree, Work};

use crate::simd::*;

const TILE_WIDTH: usize = 8;
const TILE_HEIGHT: usize = 4;
const BLOCK_WIDTH: usize = 32;
const BLOCK_HEIGHT: usize = 16;
/// The depth of a sample that nothing covers.
const UNCOVERED: f32 = f32::MIN;

/// 4x4 tiles, one a lane.
#[derive(Clone, Copy)]
struct Block {
    /// Every sample of the tile is at least this near.
    far: Lanes<f32>,
    /// The samples in `covered` are at least this near.
    covered_far: Lanes<f32>,
    /// A byte for each row, with the leftmost sample in the lowest bit.
    covered: Lanes<u32>,
}

impl Block {
    const EMPTY: Self =
        Self { far: Lanes::splat(UNCOVERED), covered_far: Lanes::splat(UNCOVERED), covered: Lanes::splat(0) };
}

pub struct OcclusionBuffer {
    level: Level,
    /// In samples.
    size: UVec2,
    columns: usize,
    blocks: Vec<Block>,
    /// The top level, with a vector of padding so that a load may start at any block.
    block_far: Vec<f32>,
    /// The same shape. For each block, the depth that detail must be nearer than to be of use.
    demand: Vec<f32>,
    /// Where each of a block's rows has its sample, within the pixel.
    sample_x: Lanes<f32>,
    /// Rows of samples in a pixel.
    sample_rows: f32,
    is_empty: bool,
    scratch: polygons::Scratch,
    grazed: Vec<coarse::Grazed>,
}

impl Default for OcclusionBuffer {
    fn default() -> Self {
        let (blocks, block_far) = (Vec::new(), Vec::new());
        Self {
            level: level(),
            size: UVec2::ZERO,
            columns: 0,
            blocks,
            block_far,
            sample_x: Lanes::splat(0.5),
            sample_rows: 1.0,
            is_empty: true,
            demand: Vec::new(),
            scratch: Default::default(),
            grazed: Vec::new(),
        }
    }
}

impl OcclusionBuffer {
    pub fn reset(&mut self, grid: SampleGrid) {
        let size = grid.size_in_samples();
        (self.sample_x, self.sample_rows) = (grid.sample_x(), grid.samples as f32);
        self.grazed.clear();
        if self.is_empty && size == self.size {
            return;
        }
        (self.size, self.is_empty) = (size, true);
        self.columns = (size.x as usize).div_ceil(BLOCK_WIDTH);
        let count = self.columns * (size.y as usize).div_ceil(BLOCK_HEIGHT);
        self.scratch.fit(self.columns);
        self.blocks.clear();
        self.blocks.shrink_to(count * 2);
        dispatch!(self.level, _ => self.blocks.resize(count, Block::EMPTY));
        self.block_far.clear();
        self.block_far.resize(count + LANES, UNCOVERED);
    }

    /// Whether no occluder has been drawn.
    pub fn is_empty(&self) -> bool {
        self.is_empty
    }

    /// One level of the hierarchy (0 for samples, 1 for tiles, 2 for blocks) as its size and its
    /// depths row by row, with `None` where something is uncovered.
    #[cfg(any(test, feature = "debug_ui"))]
    pub fn picture(&self, level: usize) -> (UVec2, Vec<Option<f32>>) {
        let (width, height) = [(1, 1), (TILE_WIDTH, TILE_HEIGHT), (BLOCK_WIDTH, BLOCK_HEIGHT)][level.min(2)];
        let depth = |x: usize, y: usize| {
            let index = y / BLOCK_HEIGHT * self.columns + x / BLOCK_WIDTH;
            let (block, tile) = (&self.blocks[index], y / TILE_HEIGHT % 4 * 4 + x / TILE_WIDTH % 4);
            let is_covered = block.covered.0[tile] >> (y % TILE_HEIGHT * TILE_WIDTH + x % TILE_WIDTH) & 1 == 1;
            match level {
                0 if is_covered => block.covered_far.0[tile].max(block.far.0[tile]),
                0 | 1 => block.far.0[tile],
                _ => self.block_far[index],
            }
        };
        let rows = (0..self.size.y as usize).step_by(height);
        let depths = rows.flat_map(|y| (0..self.size.x as usize).step_by(width).map(move |x| depth(x, y)));
        let size = UVec2::new(self.size.x.div_ceil(width as u32), self.size.y.div_ceil(height as u32));
        (size, depths.map(|depth| (depth > UNCOVERED).then_some(depth)).collect())
    }
}

/// Of the blocks whose top level starts `block_far`, up to index `last` or 15, those where
/// `nearest` may show.
#[inline(always)]
fn open_blocks<S: Simd>(simd: S, block_far: &[f32], last: usize, nearest: Floats<S>) -> u32 {
    bits(nearest.simd_ge(Floats::from_slice(simd, &block_far[..LANES]))) & ((2 << last.min(LANES - 1)) - 1)
}

impl Block {
    /// Whether something no nearer than `nearest` may show at any of the samples in `coverage`.
    #[inline(always)]
    fn shows<S: Simd>(&self, simd: S, coverage: Words<S>, nearest: Floats<S>) -> bool {
        let before_covered = nearest.simd_ge(self.covered_far.load(simd));
        let open = before_covered.select(coverage, coverage & !self.covered.load(simd));
        (open.simd_ne(0) & nearest.simd_ge(self.far.load(simd))).any_true()
    }
}

/// Turns a span on each of a block's 16 rows, from `start` up to `end`, into its tiles' masks.
#[inline(always)]
fn tile_coverage<S: Simd>(simd: S, start: Ints<S>, end: Ints<S>) -> Words<S> {
    const TRANSPOSE: [u8; 16] = [0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15];
    let rows = bits_from(simd, start) & !bits_from(simd, end);
    rows.swizzle_dyn_within_blocks(u8x64::block_splat(TRANSPOSE.simd_into(simd)))
}

#[inline(always)]
fn bits_from<S: Simd>(simd: S, first: Ints<S>) -> Words<S> {
    let first: Words<S> = first.max(0).bitcast();
    first.simd_lt(32).select(Words::splat(simd, u32::MAX) << first, Words::splat(simd, 0))
}
