//! The layout of a tile, and its buffers of visibility and colour.
//!
//! A tile is 4x4 cells, a cell is 4x4 blocks, and a block is 4x4 pixels, so each step fills one vector. A block's index
//! is `16 * cell + block in cell`.

use glam::{IVec2, UVec2};

use crate::{raster::scene::Pixel, simd::*};

/// The side of a tile, in pixels.
pub const TILE_SIZE: usize = 64;
/// The side of a cell, in pixels.
pub const CELL_SIZE: i32 = 1 << CELL_SHIFT;
pub const CELL_SHIFT: u32 = 4;
/// The side of a block, in pixels.
pub const BLOCK_SIZE: i32 = 1 << BLOCK_SHIFT;
pub const BLOCK_SHIFT: u32 = 2;
pub const BLOCKS_PER_TILE: usize = 256;
/// The id of no triangle.
pub const NO_TRIANGLE: u32 = u32::MAX;
/// The lane mask that has every lane.
pub const ALL_LANES: u32 = 0xffff;

/// How many columns and rows of tiles cover an image.
pub fn tile_grid(size: UVec2) -> UVec2 {
    size.map(|side| side.div_ceil(TILE_SIZE as u32))
}

/// Where a lane lies in its 4x4 square.
#[inline(always)]
pub fn lane_offset(lane: usize) -> IVec2 {
    IVec2::new(lane as i32 & 3, lane as i32 >> 2)
}

/// Where a block starts in its tile, in pixels.
#[inline(always)]
pub fn block_offset(block: usize) -> IVec2 {
    lane_offset(block / LANES) * CELL_SIZE + lane_offset(block % LANES) * BLOCK_SIZE
}

/// The block at a column and row of blocks.
#[inline(always)]
pub fn block_at(column: i32, row: i32) -> usize {
    // The high two bits of each coordinate pick the cell, and the low two pick the block in it.
    ((row & 0b1100) << 4 | (column & 0b1100) << 2 | (row & 0b11) << 2 | column & 0b11) as usize
}

/// The lanes of a 4x4 square that lie from `first` to `last`, which may be outside it.
#[inline(always)]
pub fn lanes_within(first: IVec2, last: IVec2) -> u32 {
    // Each mask has the bits from the first on, less those past the last. A row takes four bits.
    let columns = (0xf << first.x.clamp(0, 4)) & !(0xf << (last.x + 1).clamp(0, 4)) & 0xf;
    let rows = (0xffff << (4 * first.y.clamp(0, 4))) & !(0xffff << (4 * (last.y + 1).clamp(0, 4)));
    // The product repeats the columns in each row.
    (columns * 0x1111) & rows
}

/// A value for each pixel of a tile.
pub type TileBuffer<T> = [Lanes<T>; BLOCKS_PER_TILE];

/// A tile of the visibility buffer: one surface for each pixel.
pub struct VisibilityLayer {
    pub triangle_ids: TileBuffer<u32>,
    pub depths: TileBuffer<f32>,
    /// For each cell, a bit for each block that is in use. The others hold nothing of meaning.
    pub used_masks: [u32; LANES],
    /// For each cell, a bit for each *partial* block: one where a surface may have only some of a pixel's samples.
    pub partial_masks: [u32; LANES],
    /// In a partial block, a bit for each sample that the pixel's surface has.
    pub sample_masks: TileBuffer<u32>,
}

impl VisibilityLayer {
    /// An empty layer, with no block in use.
    pub fn boxed() -> Box<Self> {
        Box::new(Self {
            triangle_ids: [Lanes::splat(NO_TRIANGLE); BLOCKS_PER_TILE],
            depths: [Lanes::splat(0.0); BLOCKS_PER_TILE],
            used_masks: [0; LANES],
            partial_masks: [0; LANES],
            sample_masks: [Lanes::splat(0); BLOCKS_PER_TILE],
        })
    }

    /// Empties the layer, and puts in use the blocks of the first `size` pixels.
    pub fn clear(&mut self, size: IVec2) {
        self.triangle_ids.fill(Lanes::splat(NO_TRIANGLE));
        self.depths.fill(Lanes::splat(0.0));
        self.partial_masks = [0; LANES];
        self.used_masks = std::array::from_fn(|cell| {
            // This is measured from the cell's corner. It is negative for a cell outside the image, which gets no
            // block.
            let last_pixel = size - 1 - lane_offset(cell) * CELL_SIZE;
            lanes_within(IVec2::ZERO, last_pixel >> BLOCK_SHIFT)
        });
    }

    #[inline(always)]
    pub fn is_used(&self, block: usize) -> bool {
        has_block(&self.used_masks, block)
    }

    #[inline(always)]
    pub fn is_partial(&self, block: usize) -> bool {
        has_block(&self.partial_masks, block)
    }

    pub fn used_blocks(&self) -> impl Iterator<Item = usize> + use<> {
        blocks_in(self.used_masks)
    }
}

/// Whether a set of blocks, given as a lane mask for each cell, has this one.
#[inline(always)]
pub fn has_block(cells: &[u32; LANES], block: usize) -> bool {
    cells[block / LANES] >> (block % LANES) & 1 == 1
}

/// Adds a block to a set that is given as a lane mask for each cell.
#[inline(always)]
pub fn add_block(cells: &mut [u32; LANES], block: usize) {
    cells[block / LANES] |= 1 << (block % LANES);
}

/// The blocks of a set that is given as a lane mask for each cell.
fn blocks_in(cells: [u32; LANES]) -> impl Iterator<Item = usize> {
    (0..LANES).flat_map(move |cell| set_bits(cells[cell]).map(move |block| cell * LANES + block))
}

/// A tile's colours. Where an edge crosses a block, each sample has its own.
pub struct TileColors {
    /// The colours of the blocks that are whole.
    pub pixels: Box<TileBuffer<u32>>,
    /// For each cell, a bit for each block whose colours are in `samples`.
    pub split_masks: [u32; LANES],
    /// For each block, a vector for each sample.
    samples: Vec<Lanes<u32>>,
    sample_count: usize,
}

impl Default for TileColors {
    fn default() -> Self {
        Self {
            pixels: Box::new([Lanes::splat(0); BLOCKS_PER_TILE]),
            split_masks: [0; LANES],
            samples: Vec::new(),
            sample_count: 1,
        }
    }
}

impl TileColors {
    /// Makes room for `count` samples in each pixel.
    pub fn set_sample_count(&mut self, count: usize) {
        self.sample_count = count;
        let len = if count > 1 { count * BLOCKS_PER_TILE } else { 0 };
        self.samples.resize(len, Lanes::splat(0));
    }

    pub fn sample_count(&self) -> usize {
        self.sample_count
    }

    #[inline(always)]
    pub fn is_split(&self, block: usize) -> bool {
        has_block(&self.split_masks, block)
    }

    pub fn split_blocks(&self) -> impl Iterator<Item = usize> + use<> {
        blocks_in(self.split_masks)
    }

    /// A block's samples. If it is still whole, it is split first, and each sample gets its pixel's colour.
    #[inline(always)]
    pub fn samples_mut(&mut self, block: usize) -> &mut [Lanes<u32>] {
        let was_split = self.is_split(block);
        let samples = &mut self.samples[block * self.sample_count..][..self.sample_count];
        if !was_split {
            add_block(&mut self.split_masks, block);
            samples.fill(self.pixels[block]);
        }
        samples
    }
}

/// The rows of an image that a tile covers.
pub struct TileRows<'a> {
    /// The image, from the tile's first pixel on.
    pub pixels: &'a mut [Pixel],
    /// The pixels from one row to the next.
    pub stride: usize,
    /// The size of the part of the tile that is in the image.
    pub size: IVec2,
}

impl TileRows<'_> {
    /// Asks for some rows' memory ahead of [`TileRows::write`], which would wait for each cache line in turn.
    pub fn prefetch(&self, rows: std::ops::Range<usize>) {
        for y in rows.start..rows.end.min(self.size.y as usize) {
            let row = &self.pixels[y * self.stride..][..self.size.x as usize];
            // Sixteen pixels of four bytes fill a cache line.
            for cache_line in row.chunks(LANES) {
                prefetch(&cache_line[0]);
            }
        }
    }

    /// Copies the rows into a tile's blocks.
    pub fn read(&self, colors: &mut TileBuffer<u32>) {
        for (y, row) in (0..self.size.y).zip(self.pixels.chunks(self.stride)) {
            let (whole, rest) = row[..self.size.x as usize].as_chunks::<4>();
            // A block that reaches past the image's edge repeats the last pixel.
            let padded = (!rest.is_empty()).then(|| std::array::from_fn(|x| rest[x.min(rest.len() - 1)]));
            for (column, pixels) in (0..).zip(whole.iter().chain(&padded)) {
                let (block_rows, _) = colors[block_at(column, y >> BLOCK_SHIFT)].0.as_chunks_mut::<4>();
                block_rows[y as usize % 4] = pixels.map(u32::from_le_bytes);
            }
        }
    }

    /// Copies a tile's blocks into the rows.
    pub fn write(&mut self, colors: &TileBuffer<u32>) {
        for (y, row) in (0..self.size.y).zip(self.pixels.chunks_mut(self.stride)) {
            let row_of_block = |column: usize| {
                let (block_rows, _) = colors[block_at(column as i32, y >> BLOCK_SHIFT)].0.as_chunks::<4>();
                block_rows[y as usize % 4].map(u32::to_le_bytes)
            };
            let (whole, rest) = row[..self.size.x as usize].as_chunks_mut::<4>();
            for (column, pixels) in whole.iter_mut().enumerate() {
                *pixels = row_of_block(column);
            }

            // The last block may reach past the image's edge, and then only some of its row is written.
            if !rest.is_empty() {
                rest.copy_from_slice(&row_of_block(whole.len())[..rest.len()]);
            }
        }
    }
}
