//! The buffer's memory.

use fearless_simd::Level;
use glam::{UVec2, Vec2};

use super::{
    block::{BLOCK_HEIGHT, BLOCK_WIDTH, Block, Coverage},
    projector::SampleGrid,
};
use crate::simd::{eight::*, *};

pub struct OcclusionBuffer {
    pub(super) level: Level,
    pub(super) size: UVec2,
    /// Each sample's place in its pixel.
    pub(super) samples: &'static [Vec2],
    pub(super) columns: usize,
    pub(super) bands: usize,
    /// Column by column: most polygons reach over many bands and few columns.
    pub(super) blocks: Vec<Block>,
    /// For each block, one for each sample. It is never cleared.
    pub(super) covered: Vec<Coverage>,
    /// The top level, with padding so that a load may start at any block, or a column past it.
    pub(super) block_far: Vec<f32>,
    /// The same shape. For each block, the depth that detail must be nearer than to be of use.
    pub(super) demand: Vec<f32>,
    pub(super) is_empty: bool,
    /// Blocks that an edge crosses, and blocks that a polygon covers whole.
    pub(super) on_edges: BlockList,
    pub(super) inside: BlockList,
    pub(super) grazed: Vec<Grazed>,
}

/// A polygon that is seen nearly edge-on. With MSAA a pixel is shaded at its centre even if only a sample
/// is on the polygon, and the polygon's plane may there be far behind the next wall.
pub(super) struct Grazed {
    pub rect: super::block::Rect,
    pub nearest: f32,
    pub farthest: f32,
    /// How much less than a sample's depth the pixel's may be.
    pub overshoot: f32,
}

impl Default for OcclusionBuffer {
    fn default() -> Self {
        let (blocks, covered, block_far, demand, on_edges, inside, grazed) = Default::default();
        let (level, size, samples) = (level(), UVec2::ZERO, &[][..]);
        Self {
            level,
            size,
            samples,
            columns: 0,
            bands: 0,
            blocks,
            covered,
            block_far,
            demand,
            is_empty: true,
            on_edges,
            inside,
            grazed,
        }
    }
}

impl OcclusionBuffer {
    pub fn reset(&mut self, grid: SampleGrid) {
        self.grazed.clear();
        if self.is_empty && (grid.pixels, grid.places()) == (self.size, self.samples) {
            return;
        }
        (self.size, self.samples, self.is_empty) = (grid.pixels, grid.places(), true);
        self.columns = (self.size.x as usize).div_ceil(BLOCK_WIDTH);
        self.bands = (self.size.y as usize).div_ceil(BLOCK_HEIGHT);
        let count = self.columns * self.bands;
        self.on_edges.fit(count);
        self.inside.fit(count);
        self.blocks.clear();
        self.blocks.shrink_to(count * 2);
        self.blocks.resize(count, Block::default());
        self.covered.resize(count * self.samples.len(), Coverage::default());
        self.covered.shrink_to(self.covered.len() * 2);
        self.block_far.clear();
        self.block_far.resize(count + self.bands + EIGHT, 0.0);
    }

    /// Whether no occluder has been drawn.
    pub fn is_empty(&self) -> bool {
        self.is_empty
    }

    #[inline(always)]
    pub(super) fn covered_in(&self, block: usize) -> &[Coverage] {
        &self.covered[block * self.samples.len()..][..self.samples.len()]
    }

    /// The top level, for eight blocks down a column.
    #[inline(always)]
    pub(super) fn far_from<S: Simd>(&self, simd: S, block: usize) -> Floats8<S> {
        Floats8::from_slice(simd, &self.block_far[block..block + EIGHT])
    }

    /// One level of the hierarchy (0 for pixels, 1 for tiles, 2 for blocks) as its size and its
    /// depths row by row, with `None` where something is uncovered.
    #[cfg(any(test, feature = "debug_ui"))]
    pub fn picture(&self, level: usize) -> (UVec2, Vec<Option<f32>>) {
        use super::block::{TILE_HEIGHT, TILE_WIDTH};
        let (width, height) = [(1, 1), (TILE_WIDTH, TILE_HEIGHT), (BLOCK_WIDTH, BLOCK_HEIGHT)][level.min(2)];
        let depth = |x: usize, y: usize| {
            let index = x / BLOCK_WIDTH * self.bands + y / BLOCK_HEIGHT;
            let (block, tile) = (&self.blocks[index], y / TILE_HEIGHT % 2 * 4 + x / TILE_WIDTH % 4);
            let has_pixel =
                |sample: &Coverage| sample.0[tile] >> (y % TILE_HEIGHT * TILE_WIDTH + x % TILE_WIDTH) & 1 == 1;
            match level {
                0 if self.covered_in(index).iter().all(has_pixel) => block.covered_far.0[tile].max(block.far.0[tile]),
                0 | 1 => block.far.0[tile],
                _ => self.block_far[index],
            }
        };
        let rows = (0..self.size.y as usize).step_by(height);
        let depths = rows.flat_map(|y| (0..self.size.x as usize).step_by(width).map(move |x| depth(x, y)));
        let size = UVec2::new(self.size.x.div_ceil(width as u32), self.size.y.div_ceil(height as u32));
        (size, depths.map(|depth| (depth > 0.0).then_some(depth)).collect())
    }
}

/// A block and a polygon: `y << 16 | x | lane`, with the block's corner and the polygon's lane in its packet.
#[derive(Clone, Copy)]
pub(super) struct Job(pub u32);

impl Job {
    const NEXT_BAND: u32 = (BLOCK_HEIGHT as u32) << 16;

    #[inline(always)]
    pub const fn new(column: usize, band: usize, lane: usize) -> Self {
        Self(band as u32 * Self::NEXT_BAND + (column * BLOCK_WIDTH + lane) as u32)
    }

    #[inline(always)]
    pub fn lane(self) -> usize {
        self.0 as usize % LANES
    }

    #[inline(always)]
    pub fn block(self, bands: usize) -> usize {
        (self.0 & 0xffff) as usize / BLOCK_WIDTH * bands + (self.0 / Self::NEXT_BAND) as usize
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
#[derive(Default)]
pub(super) struct BlockList {
    pub jobs: Vec<u32>,
    pub len: usize,
}

impl BlockList {
    /// It holds one polygon of any size, and a packet of small ones.
    fn fit(&mut self, blocks: usize) {
        self.jobs.resize(blocks + (LANES + 1) * EIGHT, 0);
    }

    /// Adds those of the eight blocks of a `pattern` whose bits are set.
    #[inline(always)]
    pub fn add<S: Simd>(&mut self, simd: S, pattern: &Packings, first: Job, bits: u32) {
        (pattern.get(simd, bits) + first.0).store_slice(&mut self.jobs[self.len..self.len + EIGHT]);
        self.len += bits.count_ones() as usize;
    }
}

pub(super) static ONE_COLUMN: Packings = pattern(8);
pub(super) static TWO_COLUMNS: Packings = pattern(4);

const fn pattern(bands: usize) -> Packings {
    let (mut jobs, mut index) = ([0; EIGHT], 0);
    while index < EIGHT {
        jobs[index] = Job::new(index / bands, index % bands, 0).0;
        index += 1;
    }
    Packings::of(jobs)
}
