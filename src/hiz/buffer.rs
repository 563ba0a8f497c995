//! The buffer's memory.

use fearless_simd::Level;
use glam::{UVec2, Vec2};

use super::{
    block::{BLOCK_HEIGHT, BLOCK_WIDTH, Block, CoverageMask, PixelRect},
    block_queue::BlockQueue,
    sample_grid::SampleGrid,
};
use crate::simd::{eight::*, *};

#[derive(Clone)]
pub struct OcclusionBuffer {
    pub(super) simd_level: Level,
    pub(super) size: UVec2,
    /// Each sample's place in its pixel.
    pub(super) sample_positions: &'static [Vec2],
    pub(super) columns: usize,
    pub(super) bands: usize,
    /// Column by column: most polygons reach over many bands and few columns.
    pub(super) blocks: Vec<Block>,
    /// For each block, one for each sample. It is never cleared.
    pub(super) coverage: Vec<CoverageMask>,
    /// The top level, with padding so that a load may start at any block, or a column past it.
    pub(super) block_far: Vec<f32>,
    /// The same shape. For each block, the depth that detail must be nearer than to be of use.
    pub(super) detail_block_far: Vec<f32>,
    pub(super) is_empty: bool,
    /// Blocks that an edge crosses, and blocks that a polygon covers whole.
    pub(super) partial_blocks: BlockQueue,
    pub(super) full_blocks: BlockQueue,
    pub(super) grazing_polygons: Vec<GrazingPolygon>,
}

/// A polygon that is seen nearly edge-on. With MSAA a pixel is shaded at its centre even if only a sample
/// is on the polygon, and the polygon's plane may there be far behind the next wall.
#[derive(Clone)]
pub(super) struct GrazingPolygon {
    pub rect: PixelRect,
    pub nearest: f32,
    pub farthest: f32,
    /// How much less than a sample's depth the pixel's may be.
    pub depth_extrapolation: f32,
}

impl Default for OcclusionBuffer {
    fn default() -> Self {
        let (blocks, covered, block_far, demand, on_edges, inside, grazed) = Default::default();
        let (level, size, samples) = (detected_level(), UVec2::ZERO, &[][..]);
        Self {
            simd_level: level,
            size,
            sample_positions: samples,
            columns: 0,
            bands: 0,
            blocks,
            coverage: covered,
            block_far,
            detail_block_far: demand,
            is_empty: true,
            partial_blocks: on_edges,
            full_blocks: inside,
            grazing_polygons: grazed,
        }
    }
}

impl OcclusionBuffer {
    pub fn reset(&mut self, grid: SampleGrid) {
        self.grazing_polygons.clear();
        if self.is_empty && (grid.size, grid.sample_positions()) == (self.size, self.sample_positions) {
            return;
        }
        (self.size, self.sample_positions, self.is_empty) = (grid.size, grid.sample_positions(), true);
        self.columns = (self.size.x as usize).div_ceil(BLOCK_WIDTH);
        self.bands = (self.size.y as usize).div_ceil(BLOCK_HEIGHT);
        let count = self.columns * self.bands;
        self.partial_blocks.resize_for(count);
        self.full_blocks.resize_for(count);
        self.blocks.clear();
        self.blocks.shrink_to(count * 2);
        self.blocks.resize(count, Block::default());
        self.coverage.resize(count * self.sample_positions.len(), CoverageMask::default());
        self.coverage.shrink_to(self.coverage.len() * 2);
        self.block_far.clear();
        self.block_far.resize(count + self.bands + LANES8, 0.0);
    }

    /// Whether no occluder has been drawn.
    pub fn is_empty(&self) -> bool {
        self.is_empty
    }

    #[inline(always)]
    pub(super) fn block_coverage(&self, block: usize) -> &[CoverageMask] {
        &self.coverage[block * self.sample_positions.len()..][..self.sample_positions.len()]
    }

    /// The top level, for eight blocks down a column.
    #[inline(always)]
    pub(super) fn load_block_far<S: Simd>(&self, simd: S, block: usize) -> Floats8<S> {
        Floats8::from_slice(simd, &self.block_far[block..block + LANES8])
    }

    /// One level of the hierarchy (0 for pixels, 1 for tiles, 2 for blocks) as its size and its
    /// depths row by row, with `None` where something is uncovered.
    #[cfg(any(test, feature = "debug_ui"))]
    pub fn debug_depth_image(&self, level: usize) -> (UVec2, Vec<Option<f32>>) {
        use super::block::{TILE_HEIGHT, TILE_WIDTH};
        let (width, height) = [(1, 1), (TILE_WIDTH, TILE_HEIGHT), (BLOCK_WIDTH, BLOCK_HEIGHT)][level.min(2)];
        let depth = |x: usize, y: usize| {
            let index = x / BLOCK_WIDTH * self.bands + y / BLOCK_HEIGHT;
            let (block, tile) = (&self.blocks[index], y / TILE_HEIGHT % 2 * 4 + x / TILE_WIDTH % 4);
            let has_pixel =
                |sample: &CoverageMask| sample.0[tile] >> (y % TILE_HEIGHT * TILE_WIDTH + x % TILE_WIDTH) & 1 == 1;
            match level {
                0 if self.block_coverage(index).iter().all(has_pixel) => {
                    block.covered_far.0[tile].max(block.far.0[tile])
                }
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
