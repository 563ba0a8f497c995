//! Lists of blocks that are yet to be drawn.
//!
//! Blocks are listed in one loop and drawn in another. Then neither loop has a branch that waits on its own arithmetic,
//! and the processor overlaps their iterations.

use super::block::{BLOCK_HEIGHT, BLOCK_WIDTH, BlockCorner};
use crate::simd::{eight::*, *};

/// A block and a polygon to draw in it, as `y << 16 | x | lane`: the block's top left corner, and the polygon's lane in
/// its packet. Adding two jobs adds their columns and their bands.
#[derive(Clone, Copy)]
pub struct BlockJob(pub u32);

const _: () = assert!(LANES <= BLOCK_WIDTH, "a lane must fit in the bits that are 0 in a block's x");

impl BlockJob {
    const Y_SHIFT: u32 = 16;
    /// The bits that hold `x`, without those of the lane.
    const X_MASK: u32 = (1 << Self::Y_SHIFT) - BLOCK_WIDTH as u32;
    /// What going down one band adds to a job.
    const BAND_STRIDE: u32 = (BLOCK_HEIGHT as u32) << Self::Y_SHIFT;

    #[inline(always)]
    pub const fn new(column: usize, band: usize, lane: usize) -> Self {
        Self(band as u32 * Self::BAND_STRIDE + (column * BLOCK_WIDTH + lane) as u32)
    }

    #[inline(always)]
    pub fn lane(self) -> usize {
        self.0 as usize % LANES
    }

    /// The block's index in a buffer of this many bands.
    #[inline(always)]
    pub fn block_index(self, bands: usize) -> usize {
        let column = (self.0 & Self::X_MASK) as usize / BLOCK_WIDTH;
        let band = (self.0 / Self::BAND_STRIDE) as usize;
        column * bands + band
    }

    #[inline(always)]
    pub fn corner<S: Simd>(self, simd: S) -> BlockCorner<S> {
        let job = Ints8::splat(simd, self.0 as i32);
        BlockCorner { x: (job & Self::X_MASK as i32).to_float(), y: (job >> Self::Y_SHIFT).to_float() }
    }
}

/// A list of [`BlockJob`]s, which is added to eight at a time and without branches.
#[derive(Clone, Default)]
pub struct BlockQueue {
    /// It keeps its full length. Only the first `len` are jobs.
    jobs: Vec<u32>,
    len: usize,
}

impl BlockQueue {
    /// Makes room for one polygon that fills a buffer of `block_count` blocks, and for a packet of small polygons.
    pub fn resize_for(&mut self, block_count: usize) {
        // A small polygon has up to eight blocks, and a push writes eight jobs however few it keeps.
        self.jobs.resize(block_count + (LANES + 1) * LANES8, 0);
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Of the eight blocks at `offsets` from `first`, adds those whose bits are set in `mask`.
    #[inline(always)]
    pub fn push_masked<S: Simd>(&mut self, simd: S, offsets: &LeftPackTable, first: BlockJob, mask: u32) {
        // The wanted jobs are in the first lanes. All eight are stored, and the next push overwrites the rest.
        let jobs = offsets.get(simd, mask) + first.0;
        jobs.store_slice(&mut self.jobs[self.len..self.len + LANES8]);
        self.len += mask.count_ones() as usize;
    }

    /// Empties the queue, and returns the jobs that it had.
    #[inline(always)]
    pub fn take_jobs(&mut self) -> &[u32] {
        let len = std::mem::take(&mut self.len);
        &self.jobs[..len]
    }
}

/// Eight blocks down one column.
pub static ONE_COLUMN_OFFSETS: LeftPackTable = block_offset_table(8);
/// Four blocks down one column, and then the four to their right.
pub static TWO_COLUMN_OFFSETS: LeftPackTable = block_offset_table(4);

/// The offsets of eight blocks, in columns of this many bands.
const fn block_offset_table(bands: usize) -> LeftPackTable {
    let mut offsets = [0; LANES8];
    let mut index = 0;
    while index < LANES8 {
        offsets[index] = BlockJob::new(index / bands, index % bands, 0).0;
        index += 1;
    }
    LeftPackTable::new(offsets)
}
