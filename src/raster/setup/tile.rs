//! A tile is 4x4 cells, a cell 4x4 blocks, and a block 4x4 pixels: one vector at each step.
//! A block's index is `16 * cell + block in cell`.

use glam::{IVec2, UVec2};

use crate::{raster::scene::Pixel, simd::*};

pub const TILE_SIZE: usize = 64;
pub const CELL_SIZE: i32 = 16;
pub const BLOCK_SIZE: i32 = 4;
pub const BLOCKS_PER_TILE: usize = 256;
/// The id of no triangle.
pub const NO_TRIANGLE: u32 = u32::MAX;

pub fn tile_grid(size: UVec2) -> UVec2 {
    size.map(|side| side.div_ceil(TILE_SIZE as u32))
}

/// Where a lane lies in its 4x4 square.
#[inline(always)]
pub fn lane_offset(lane: usize) -> IVec2 {
    IVec2::new(lane as i32 & 3, lane as i32 >> 2)
}

/// Where a block starts in its tile.
#[inline(always)]
pub fn block_offset(block: usize) -> IVec2 {
    lane_offset(block >> 4) * CELL_SIZE + lane_offset(block & 15) * BLOCK_SIZE
}

/// The block at a column and row of blocks.
#[inline(always)]
pub fn block_at(column: i32, row: i32) -> usize {
    ((row & 12) << 4 | (column & 12) << 2 | (row & 3) << 2 | column & 3) as usize
}

/// The lanes of a 4x4 square that lie from `first` to `last`, which may be outside it.
#[inline(always)]
pub fn lanes_within(first: IVec2, last: IVec2) -> u32 {
    let columns = (0xf << first.x.clamp(0, 4)) & !(0xf << (last.x + 1).clamp(0, 4)) & 0xf;
    let rows = (0xffff << (4 * first.y.clamp(0, 4))) & !(0xffff << (4 * (last.y + 1).clamp(0, 4)));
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
    /// The same for the blocks where a surface may have only some of a pixel's samples, and a bit for each of those.
    pub partial_masks: [u32; LANES],
    pub sample_masks: TileBuffer<u32>,
}

impl VisibilityLayer {
    pub fn boxed() -> Box<Self> {
        Box::new(Self {
            triangle_ids: [Lanes::splat(NO_TRIANGLE); BLOCKS_PER_TILE],
            depths: [Lanes::splat(0.0); BLOCKS_PER_TILE],
            used_masks: [0; LANES],
            partial_masks: [0; LANES],
            sample_masks: [Lanes::splat(0); BLOCKS_PER_TILE],
        })
    }

    /// Empties it, with the blocks of the first `size` pixels in use.
    pub fn clear(&mut self, size: IVec2) {
        self.triangle_ids.fill(Lanes::splat(NO_TRIANGLE));
        self.depths.fill(Lanes::splat(0.0));
        self.partial_masks = [0; LANES];
        self.used_masks =
            std::array::from_fn(|cell| lanes_within(IVec2::ZERO, (size - 1 - lane_offset(cell) * CELL_SIZE) >> 2));
    }

    #[inline(always)]
    pub fn is_used(&self, block: usize) -> bool {
        self.used_masks[block >> 4] >> (block & 15) & 1 == 1
    }

    #[inline(always)]
    pub fn is_partial(&self, block: usize) -> bool {
        self.partial_masks[block >> 4] >> (block & 15) & 1 == 1
    }

    pub fn used_blocks(&self) -> impl Iterator<Item = usize> + use<> {
        blocks_in(self.used_masks)
    }
}

/// Given a bit for each block of each cell.
fn blocks_in(cells: [u32; LANES]) -> impl Iterator<Item = usize> {
    (0..LANES).flat_map(move |cell| set_bits(cells[cell]).map(move |block| cell * LANES + block))
}

/// A tile's colours. Where an edge crosses a block, each sample has its own.
pub struct TileColors {
    pub pixels: Box<TileBuffer<u32>>,
    /// For each cell, a bit for each block whose colours are in `samples`.
    pub split_masks: [u32; LANES],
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
    pub fn set_sample_count(&mut self, count: usize) {
        self.sample_count = count;
        self.samples.resize(if count > 1 { count * BLOCKS_PER_TILE } else { 0 }, Lanes::splat(0));
    }

    pub fn sample_count(&self) -> usize {
        self.sample_count
    }

    #[inline(always)]
    pub fn is_split(&self, block: usize) -> bool {
        self.split_masks[block >> 4] >> (block & 15) & 1 == 1
    }

    pub fn split_blocks(&self) -> impl Iterator<Item = usize> + use<> {
        blocks_in(self.split_masks)
    }

    /// It splits the block, if that is still to be done.
    #[inline(always)]
    pub fn samples_mut(&mut self, block: usize) -> &mut [Lanes<u32>] {
        let was_split = self.is_split(block);
        let samples = &mut self.samples[block * self.sample_count..][..self.sample_count];
        if !was_split {
            self.split_masks[block >> 4] |= 1 << (block & 15);
            samples.fill(self.pixels[block]);
        }
        samples
    }
}

/// The rows of a picture that a tile covers.
pub struct TileRows<'a> {
    /// From the tile's first pixel on.
    pub pixels: &'a mut [Pixel],
    pub stride: usize,
    pub size: IVec2,
}

impl TileRows<'_> {
    /// Asks for some rows' memory ahead of [`TileRows::write`], which would wait for each line in turn.
    pub fn prefetch(&self, rows: std::ops::Range<usize>) {
        for y in rows.start..rows.end.min(self.size.y as usize) {
            self.pixels[y * self.stride..][..self.size.x as usize].chunks(LANES).for_each(|line| prefetch(&line[0]));
        }
    }

    pub fn read(&self, colors: &mut TileBuffer<u32>) {
        for (y, row) in (0..self.size.y).zip(self.pixels.chunks(self.stride)) {
            let (whole, rest) = row[..self.size.x as usize].as_chunks::<4>();
            let last = (!rest.is_empty()).then(|| std::array::from_fn(|x| rest[x.min(rest.len() - 1)]));
            for (column, pixels) in (0..).zip(whole.iter().chain(&last)) {
                colors[block_at(column, y >> 2)].0.as_chunks_mut::<4>().0[y as usize & 3] =
                    pixels.map(u32::from_le_bytes);
            }
        }
    }

    pub fn write(&mut self, colors: &TileBuffer<u32>) {
        for (y, row) in (0..self.size.y).zip(self.pixels.chunks_mut(self.stride)) {
            let part = |column: usize| {
                colors[block_at(column as i32, y >> 2)].0.as_chunks::<4>().0[y as usize & 3].map(u32::to_le_bytes)
            };
            let (whole, rest) = row[..self.size.x as usize].as_chunks_mut::<4>();
            for (column, pixels) in whole.iter_mut().enumerate() {
                *pixels = part(column);
            }
            if !rest.is_empty() {
                rest.copy_from_slice(&part(whole.len())[..rest.len()]);
            }
        }
    }
}
