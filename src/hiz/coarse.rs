//! The buffer at a few thousand cells, for questions about all of the space that it leaves open.

use glam::{UVec2, Vec2};

use super::{BLOCK_HEIGHT, BLOCK_WIDTH, OcclusionBuffer, TILE_HEIGHT, TILE_WIDTH};

/// The most cells across and down.
const MAX_CELLS: UVec2 = UVec2::new(64, 48);

/// The farthest depth in each cell of a grid over the viewport.
pub struct CoarseDepths {
    pub cells: UVec2,
    /// The viewport's size in cells. The last column and row may reach past it.
    pub viewport: Vec2,
    /// Row by row. It is `f32::MIN` where a sample is uncovered.
    pub depths: Vec<f32>,
}

impl OcclusionBuffer {
    pub fn coarse_depths(&self) -> CoarseDepths {
        let (columns, bands) = (self.columns, (self.size.y as usize).div_ceil(BLOCK_HEIGHT));
        let (across, down) = (columns.div_ceil(MAX_CELLS.x as usize), bands.div_ceil(MAX_CELLS.y as usize));
        let (whole_columns, whole_bands) = (self.size.x as usize / BLOCK_WIDTH, self.size.y as usize / BLOCK_HEIGHT);
        let (mut depths, mut row) = (Vec::new(), Vec::new());
        for first in (0..bands).step_by(down) {
            row.clear();
            row.resize(columns, f32::MAX);
            for band in first..bands.min(first + down) {
                let whole = if band < whole_bands { whole_columns } else { 0 };
                for (far, &block) in row.iter_mut().zip(&self.block_far[band * columns..][..whole]) {
                    *far = if block < *far { block } else { *far };
                }
                for (column, far) in row.iter_mut().enumerate().skip(whole) {
                    *far = far.min(self.farthest_in_viewport(column, band));
                }
            }
            depths.extend(row.chunks(across).map(|blocks| blocks.iter().copied().fold(f32::MAX, f32::min)));
        }
        CoarseDepths {
            cells: UVec2::new(columns.div_ceil(across) as u32, bands.div_ceil(down) as u32),
            viewport: self.size.as_vec2() / Vec2::new((across * BLOCK_WIDTH) as f32, (down * BLOCK_HEIGHT) as f32),
            depths,
        }
    }

    /// For a block that reaches past the viewport's edge, where nothing is ever covered.
    fn farthest_in_viewport(&self, column: usize, band: usize) -> f32 {
        let block = &self.blocks[band * self.columns + column];
        let of_tile = |tile: usize| {
            let width = (self.size.x as usize).saturating_sub(column * BLOCK_WIDTH + tile % 4 * TILE_WIDTH);
            let height = (self.size.y as usize).saturating_sub(band * BLOCK_HEIGHT + tile / 4 * TILE_HEIGHT);
            let rows = ((1u64 << (height.min(TILE_HEIGHT) * TILE_WIDTH)) - 1) as u32;
            let inside = rows & (((1 << width.min(TILE_WIDTH)) - 1) * 0x0101_0101);
            match inside {
                0 => f32::MAX,
                _ if inside & !block.covered.0[tile] == 0 => block.far.0[tile].max(block.covered_far.0[tile]),
                _ => block.far.0[tile],
            }
        };
        (0..16).map(of_tile).fold(f32::MAX, f32::min)
    }
}
