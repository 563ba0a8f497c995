//! The buffer at a few thousand cells, for questions about all of the space that it leaves open.

use glam::{UVec2, Vec2};

use super::{BLOCK_HEIGHT, BLOCK_WIDTH, OcclusionBuffer, TILE_HEIGHT, TILE_WIDTH, setup::ScreenPacket};
use crate::simd::*;

/// The most cells across and down.
const MAX_CELLS: UVec2 = UVec2::new(64, 48);

/// A polygon is grazed if it is shaded more than this share of its depth past its edge.
const GRAZED: f32 = 0.01;
/// No sample is farther from its pixel's centre, along each axis.
const SAMPLE_REACH: f32 = 7.0 / 16.0;

/// A polygon that is seen nearly edge-on. With MSAA a pixel is shaded at its centre even if only a sample
/// is on the polygon, and the polygon's plane may there be far behind the next wall.
pub(super) struct Grazed {
    /// Samples from left and top up to right and bottom.
    rect: [i32; 4],
    nearest: f32,
    /// How much less than a sample's depth the pixel's may be.
    overshoot: f32,
}

/// The farthest depth that is shaded in each cell of a grid over the viewport.
pub struct CoarseDepths {
    pub cells: UVec2,
    /// The viewport's size in cells. The last column and row may reach past it.
    pub viewport: Vec2,
    /// Row by row. It is `f32::MIN` or less where a sample is uncovered.
    pub depths: Vec<f32>,
}

impl OcclusionBuffer {
    #[inline(always)]
    pub(super) fn note_grazed<S: Simd>(&mut self, simd: S, packet: &ScreenPacket, lanes: u32) {
        if self.sample_rows == 1.0 {
            return;
        }
        let [per_x, per_y] = [packet.depth[0].load(simd).abs(), packet.depth[1].load(simd).abs()];
        let overshoot = per_y.mul_add(self.sample_rows, per_x) * SAMPLE_REACH;
        let (rects, grazed) = (&packet.drawn, lanes & bits(overshoot.simd_gt(packet.farthest.load(simd) * GRAZED)));
        for lane in set_bits(grazed) {
            let rect = [rects.left.0[lane], rects.top.0[lane], rects.right.0[lane], rects.bottom.0[lane]];
            self.grazed.push(Grazed { rect, nearest: packet.nearest.0[lane], overshoot: overshoot.to_array()[lane] });
        }
    }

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

        let (seen, width) = (depths.clone(), columns.div_ceil(across));
        for Grazed { rect: [left, top, right, bottom], nearest, overshoot } in &self.grazed {
            let (cell_width, cell_height) = (across * BLOCK_WIDTH, down * BLOCK_HEIGHT);
            for row in *top as usize / cell_height..(*bottom as usize).div_ceil(cell_height) {
                let cells =
                    row * width + *left as usize / cell_width..row * width + (*right as usize).div_ceil(cell_width);
                for (depth, &seen) in depths[cells.clone()].iter_mut().zip(&seen[cells]) {
                    *depth = if *nearest * (1.0 + GRAZED) >= seen && seen - overshoot < *depth {
                        seen - overshoot
                    } else {
                        *depth
                    };
                }
            }
        }
        CoarseDepths {
            cells: UVec2::new(width as u32, bands.div_ceil(down) as u32),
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
