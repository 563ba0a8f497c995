//! The buffer's memory. The other files of this folder add the methods that draw into it and test against it.

use fearless_simd::Level;
use glam::{UVec2, Vec2};

use super::{
    block::{BLOCK_HEIGHT, BLOCK_WIDTH, Block, CoverageMask, PixelRect},
    block_queue::BlockQueue,
    sample_grid::SampleGrid,
};
use crate::simd::{eight::*, *};

/// Bounds on the depth of the occluders at every sample of one viewport.
#[derive(Clone)]
pub struct OcclusionBuffer {
    pub(super) simd_level: Level,
    /// In pixels.
    pub(super) size: UVec2,
    /// Each sample's position in its pixel.
    pub(super) sample_positions: &'static [Vec2],
    pub(super) columns: usize,
    pub(super) bands: usize,
    /// Column by column, since most polygons reach over many bands and few columns.
    pub(super) blocks: Vec<Block>,
    /// For each block, a mask for each sample position. It is never cleared, since a cleared [`Block`] ignores its
    /// masks.
    pub(super) coverage: Vec<CoverageMask>,
    /// The top level: each block's farthest depth. It has padding, so that a load of eight may start at any block, or a
    /// column past it.
    pub(super) block_far: Vec<f32>,
    /// For each block, the depth that detail must be nearer than to be of use. It has the layout of `block_far`.
    pub(super) detail_block_far: Vec<f32>,
    pub(super) is_empty: bool,
    /// Blocks that a polygon's edge may cross, which need masks.
    pub(super) partial_blocks: BlockQueue,
    /// Blocks that a polygon covers whole.
    pub(super) full_blocks: BlockQueue,
    pub(super) grazing_polygons: Vec<GrazingPolygon>,
}

/// A polygon that is seen nearly edge-on. With MSAA a pixel is shaded at its centre even if only one sample is on the
/// polygon, and there the polygon's plane may be far behind the next occluder.
#[derive(Clone)]
pub(super) struct GrazingPolygon {
    pub rect: PixelRect,
    pub nearest: f32,
    pub farthest: f32,
    /// How much less than a sample's depth the depth at the pixel's centre may be.
    pub depth_extrapolation: f32,
}

impl Default for OcclusionBuffer {
    fn default() -> Self {
        Self {
            simd_level: detected_level(),
            size: UVec2::ZERO,
            sample_positions: &[],
            columns: 0,
            bands: 0,
            blocks: Vec::new(),
            coverage: Vec::new(),
            block_far: Vec::new(),
            detail_block_far: Vec::new(),
            is_empty: true,
            partial_blocks: BlockQueue::default(),
            full_blocks: BlockQueue::default(),
            grazing_polygons: Vec::new(),
        }
    }
}

impl OcclusionBuffer {
    /// Clears the buffer, and fits it to a viewport.
    pub fn reset(&mut self, grid: SampleGrid) {
        self.grazing_polygons.clear();
        // A buffer that nothing was drawn into is clear already.
        if self.is_empty && grid.size == self.size && grid.sample_positions() == self.sample_positions {
            return;
        }

        self.is_empty = true;
        self.size = grid.size;
        self.sample_positions = grid.sample_positions();
        self.columns = (self.size.x as usize).div_ceil(BLOCK_WIDTH);
        self.bands = (self.size.y as usize).div_ceil(BLOCK_HEIGHT);

        let block_count = self.columns * self.bands;
        self.partial_blocks.resize_for(block_count);
        self.full_blocks.resize_for(block_count);
        // A depth of 0 is infinitely far, so it occludes nothing.
        self.block_far.clear();
        self.block_far.resize(block_count + self.bands + LANES8, 0.0);

        // The two large arrays give memory back once they need less than half of it.
        self.blocks.clear();
        self.blocks.shrink_to(block_count * 2);
        self.blocks.resize(block_count, Block::default());
        self.coverage.resize(block_count * self.sample_positions.len(), CoverageMask::default());
        self.coverage.shrink_to(self.coverage.len() * 2);
    }

    /// Whether no occluder has been drawn.
    pub fn is_empty(&self) -> bool {
        self.is_empty
    }

    /// A block's index in `blocks` and `block_far`.
    #[inline(always)]
    pub(super) fn block_index(&self, column: usize, band: usize) -> usize {
        column * self.bands + band
    }

    /// A block's mask for each sample position.
    #[inline(always)]
    pub(super) fn block_coverage(&self, index: usize) -> &[CoverageMask] {
        let sample_count = self.sample_positions.len();
        &self.coverage[index * sample_count..][..sample_count]
    }

    /// The top level for eight blocks down a column. Lanes past the column's end belong to other blocks.
    #[inline(always)]
    pub(super) fn load_block_far<S: Simd>(&self, simd: S, column: usize, first_band: usize) -> Floats8<S> {
        let index = self.block_index(column, first_band);
        Floats8::from_slice(simd, &self.block_far[index..index + LANES8])
    }

    /// One level of the hierarchy (0 for pixels, 1 for tiles, 2 for blocks) as its size and its depths row by row, with
    /// `None` where something is uncovered.
    #[cfg(any(test, feature = "debug_ui"))]
    pub fn debug_depth_image(&self, level: usize) -> (UVec2, Vec<Option<f32>>) {
        use super::block::{TILE_HEIGHT, TILE_WIDTH};
        let (texel_width, texel_height) = match level {
            0 => (1, 1),
            1 => (TILE_WIDTH, TILE_HEIGHT),
            _ => (BLOCK_WIDTH, BLOCK_HEIGHT),
        };
        let size = UVec2::new(self.size.x.div_ceil(texel_width as u32), self.size.y.div_ceil(texel_height as u32));

        let mut depths = Vec::with_capacity(size.element_product() as usize);
        for y in (0..self.size.y as usize).step_by(texel_height) {
            for x in (0..self.size.x as usize).step_by(texel_width) {
                let depth = self.debug_depth_at(level, x, y);
                depths.push((depth > 0.0).then_some(depth));
            }
        }
        (size, depths)
    }

    /// The depth that one level of the hierarchy has for a pixel.
    #[cfg(any(test, feature = "debug_ui"))]
    fn debug_depth_at(&self, level: usize, x: usize, y: usize) -> f32 {
        use super::block::{TILE_HEIGHT, TILE_WIDTH};
        let index = self.block_index(x / BLOCK_WIDTH, y / BLOCK_HEIGHT);
        let block = &self.blocks[index];
        // A block's tiles, and a tile's pixels, are both numbered row by row.
        let tile = y % BLOCK_HEIGHT / TILE_HEIGHT * (BLOCK_WIDTH / TILE_WIDTH) + x % BLOCK_WIDTH / TILE_WIDTH;
        let pixel_bit = y % TILE_HEIGHT * TILE_WIDTH + x % TILE_WIDTH;
        let is_covered = || self.block_coverage(index).iter().all(|mask| has_bit(mask.0[tile], pixel_bit));
        match level {
            0 if is_covered() => block.covered_far.0[tile].max(block.far.0[tile]),
            0 | 1 => block.far.0[tile],
            _ => self.block_far[index],
        }
    }
}
