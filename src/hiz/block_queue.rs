//! Work on blocks that has been found, and is still to be done.

use super::block::{BLOCK_HEIGHT, BLOCK_WIDTH};
use crate::simd::{eight::*, *};

/// A block and a polygon: `y << 16 | x | lane`, with the block's corner and the polygon's lane in its packet.
#[derive(Clone, Copy)]
pub struct BlockJob(pub u32);

impl BlockJob {
    const BAND_STRIDE: u32 = (BLOCK_HEIGHT as u32) << 16;

    #[inline(always)]
    pub const fn new(column: usize, band: usize, lane: usize) -> Self {
        Self(band as u32 * Self::BAND_STRIDE + (column * BLOCK_WIDTH + lane) as u32)
    }

    #[inline(always)]
    pub fn lane(self) -> usize {
        self.0 as usize % LANES
    }

    #[inline(always)]
    pub fn block_index(self, bands: usize) -> usize {
        (self.0 & 0xffff) as usize / BLOCK_WIDTH * bands + (self.0 / Self::BAND_STRIDE) as usize
    }

    /// The block's `x` and `y`, in every lane.
    #[inline(always)]
    pub fn corner<S: Simd>(self, simd: S) -> [Floats8<S>; 2] {
        let job = Ints8::splat(simd, self.0 as i32);
        [(job & (0x10000 - BLOCK_WIDTH as i32)).to_float(), (job >> 16).to_float()]
    }
}

/// Blocks are listed first and worked on later. Then neither loop has a branch that waits on its own
/// arithmetic, and the processor overlaps their turns.
#[derive(Clone, Default)]
pub struct BlockQueue {
    pub jobs: Vec<u32>,
    pub len: usize,
}

impl BlockQueue {
    /// It holds one polygon of any size, and a packet of small ones.
    pub fn resize_for(&mut self, blocks: usize) {
        self.jobs.resize(blocks + (LANES + 1) * LANES8, 0);
    }

    /// Adds those of the eight blocks of a `pattern` whose bits are set.
    #[inline(always)]
    pub fn push_masked<S: Simd>(&mut self, simd: S, pattern: &LeftPackTable, first: BlockJob, bits: u32) {
        (pattern.get(simd, bits) + first.0).store_slice(&mut self.jobs[self.len..self.len + LANES8]);
        self.len += bits.count_ones() as usize;
    }
}

pub static ONE_COLUMN_OFFSETS: LeftPackTable = block_offset_table(8);
pub static TWO_COLUMN_OFFSETS: LeftPackTable = block_offset_table(4);

const fn block_offset_table(bands: usize) -> LeftPackTable {
    let (mut jobs, mut index) = ([0; LANES8], 0);
    while index < LANES8 {
        jobs[index] = BlockJob::new(index / bands, index % bands, 0).0;
        index += 1;
    }
    LeftPackTable::new(jobs)
}
