//! Reduces the buffer to a few thousand cells, for questions about all of the space that it leaves open.
//!
//! The cells bound where pixels are *shaded*. With MSAA that can be behind the buffer's depths, so the polygons that
//! may cause it are recorded as they are drawn: see [`GrazingPolygon`].

use glam::{UVec2, Vec2, Vec2Swizzles, Vec4};

use super::{
    block::{BLOCK_HEIGHT, BLOCK_WIDTH, PixelRect, rows_to_tiles},
    buffer::{GrazingPolygon, OcclusionBuffer},
    projected_bounds::ProjectedBounds,
    sample_grid::SampleGrid,
    screen_packet::ScreenPacket,
};
use crate::simd::{eight::*, *};

/// The most cells across and down.
const MAX_CELLS: UVec2 = UVec2::new(64, 48);

/// A polygon is grazing if a pixel on its edge may be shaded more than this fraction of its depth behind it.
const GRAZING_THRESHOLD: f32 = 0.01;

/// The farthest depth that is shaded in each cell of a grid over the viewport.
pub struct CoarseDepths {
    /// The number of cells across and down. The last column and row may reach past the viewport.
    pub grid_size: UVec2,
    /// The viewport's size, in cells.
    pub viewport_in_cells: Vec2,
    /// Row by row. A depth is 0 or less where a sample is uncovered.
    pub depths: Vec<f32>,
    /// Where a pixel may be shaded at a depth under 0: left, top, right and bottom, as fractions of the viewport.
    pub negative_depth_rects: Vec<Vec4>,
}

impl OcclusionBuffer {
    /// Records those of the polygons in `polygon_mask` that are grazing.
    #[inline(always)]
    pub(super) fn record_grazing_polygons<S: Simd>(
        &mut self,
        simd: S,
        grid: SampleGrid,
        packet: &ScreenPacket,
        polygon_mask: u32,
    ) {
        // Without MSAA, a pixel is shaded at its only sample.
        if self.sample_positions.len() == 1 {
            return;
        }

        // This bounds the change in depth from any sample to its pixel's centre.
        let depth_per_pixel = packet.dz_dx.load(simd).abs() + packet.dz_dy.load(simd).abs();
        let extrapolation = depth_per_pixel * grid.max_sample_offset();
        let grazing_mask = movemask(extrapolation.simd_gt(packet.farthest.load(simd) * GRAZING_THRESHOLD));
        for lane in set_bits(polygon_mask & grazing_mask) {
            self.grazing_polygons.push(GrazingPolygon {
                rect: packet.pixel_rect(lane),
                nearest: packet.nearest.0[lane],
                farthest: packet.farthest.0[lane],
                depth_extrapolation: extrapolation.to_array()[lane],
            });
        }
    }

    /// Reduces the buffer to a grid whose cells are each a whole number of blocks.
    pub fn coarse_depths(&self) -> CoarseDepths {
        // Both divisions round up: cells are as small as `MAX_CELLS` allows, and cover every block.
        let size_in_blocks = UVec2::new(self.columns as u32, self.bands as u32);
        let blocks_per_cell = (size_in_blocks + MAX_CELLS - 1) / MAX_CELLS;
        let grid_size = (size_in_blocks + blocks_per_cell - 1) / blocks_per_cell;
        let pixels_per_cell = blocks_per_cell * UVec2::new(BLOCK_WIDTH as u32, BLOCK_HEIGHT as u32);
        let drawn_depths = dispatch!(self.simd_level, simd => self.farthest_in_cells(simd, grid_size, blocks_per_cell));

        // Each grazing polygon is compared with the depths as drawn, so that their extrapolations do not add up.
        let mut depths = drawn_depths.clone();
        let mut negative_depth_rects = Vec::new();
        for &GrazingPolygon { rect, nearest, farthest, depth_extrapolation } in &self.grazing_polygons {
            // The polygon may be in the buffer itself, so it is biased in order not to occlude itself.
            let nearest = nearest * (1.0 + GRAZING_THRESHOLD);
            // A depth that is extrapolated below 0 has passed infinity, and the cells cannot express that.
            if depth_extrapolation >= farthest
                && dispatch!(self.simd_level, simd => self.is_rect_visible(simd, ProjectedBounds { rect, nearest }))
            {
                let sides = [rect.left, rect.top, rect.right, rect.bottom].map(|side| side as f32);
                negative_depth_rects.push(Vec4::from(sides) / self.size.as_vec2().xyxy());
            }

            // In each cell where it may be visible, shading reaches that much behind its farthest visible sample.
            let columns = rect.left / pixels_per_cell.x..rect.right.div_ceil(pixels_per_cell.x);
            let rows = rect.top / pixels_per_cell.y..rect.bottom.div_ceil(pixels_per_cell.y);
            for row in rows {
                for column in columns.clone() {
                    let cell = (row * grid_size.x + column) as usize;
                    if nearest >= drawn_depths[cell] {
                        // A visible sample is behind neither the cell's depth nor the polygon's own farthest.
                        let shaded_depth = drawn_depths[cell].max(farthest) - depth_extrapolation;
                        depths[cell] = depths[cell].min(shaded_depth);
                    }
                }
            }
        }

        let viewport_in_cells = self.size.as_vec2() / pixels_per_cell.as_vec2();
        CoarseDepths { grid_size, viewport_in_cells, depths, negative_depth_rects }
    }

    /// The farthest depth of the blocks in each cell, row by row.
    #[inline(always)]
    fn farthest_in_cells<S: Simd>(&self, simd: S, grid_size: UVec2, blocks_per_cell: UVec2) -> Vec<f32> {
        let mut depths = vec![f32::MAX; grid_size.element_product() as usize];
        let mut column_depths = Vec::with_capacity(self.bands);
        for column in 0..self.columns {
            column_depths.clear();
            column_depths.extend_from_slice(&self.block_far[self.block_index(column, 0)..][..self.bands]);

            // A block that reaches past the viewport may never be covered whole, so its top level is of no use.
            let is_whole_column = column < self.size.x as usize / BLOCK_WIDTH;
            let whole_bands = if is_whole_column { self.size.y as usize / BLOCK_HEIGHT } else { 0 };
            for (band, far) in column_depths.iter_mut().enumerate().skip(whole_bands) {
                *far = self.farthest_in_viewport(simd, column, band);
            }

            // Fold this column of blocks into its column of cells.
            let cell_column = column / blocks_per_cell.x as usize;
            let cell_depths = depths[cell_column..].iter_mut().step_by(grid_size.x as usize);
            for (depth, blocks) in cell_depths.zip(column_depths.chunks(blocks_per_cell.y as usize)) {
                // This is faster than `f32::min`, which looks for NaN.
                *depth = blocks.iter().fold(*depth, |farthest, &far| if far < farthest { far } else { farthest });
            }
        }
        depths
    }

    /// The farthest depth in the part of a block that is inside the viewport.
    #[inline(always)]
    fn farthest_in_viewport<S: Simd>(&self, simd: S, column: usize, band: usize) -> f32 {
        let index = self.block_index(column, band);
        let block = &self.blocks[index];
        let viewport = PixelRect { left: 0, top: 0, right: self.size.x, bottom: self.size.y };
        let inside_pixels = rows_to_tiles(simd, viewport.row_masks(simd, column, band));

        let mut covered_pixels = inside_pixels;
        for mask in self.block_coverage(index) {
            covered_pixels &= mask.load(simd);
        }

        // A tile whose masks cover all of its pixels in the viewport is as near as those covered samples.
        let far = block.far.load(simd);
        let far = covered_pixels.simd_eq(inside_pixels).select(far.at_least(block.covered_far.load(simd)), far);

        // A tile that is wholly outside counts as nearest of all, which leaves the minimum as it is.
        let is_outside_viewport = inside_pixels.simd_eq(0);
        is_outside_viewport.select(splat8(simd, f32::MAX), far).reduce_min()
    }
}
