//! The buffer at a few thousand cells, for questions about all of the space that it leaves open.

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

/// A polygon is grazed if it is shaded more than this share of its depth past its edge.
const GRAZING_THRESHOLD: f32 = 0.01;

/// The farthest depth that is shaded in each cell of a grid over the viewport.
pub struct CoarseDepths {
    pub grid_size: UVec2,
    /// The viewport's size in cells. The last column and row may reach past it.
    pub viewport_in_cells: Vec2,
    /// Row by row. It is 0 or less where a sample is uncovered.
    pub depths: Vec<f32>,
    /// Where a pixel may be shaded at a depth under 0: left, top, right and bottom, as shares of the viewport.
    pub negative_depth_rects: Vec<Vec4>,
}

impl OcclusionBuffer {
    #[inline(always)]
    pub(super) fn record_grazing_polygons<S: Simd>(
        &mut self,
        simd: S,
        grid: SampleGrid,
        packet: &ScreenPacket,
        lanes: u32,
    ) {
        if self.sample_positions.len() == 1 {
            return;
        }
        let overshoot = (packet.depth_planes[0].load(simd).abs() + packet.depth_planes[1].load(simd).abs())
            * grid.max_sample_offset();
        for lane in set_bits(lanes & movemask(overshoot.simd_gt(packet.farthest.load(simd) * GRAZING_THRESHOLD))) {
            let (rect, nearest, farthest) = (packet.pixel_rect(lane), packet.nearest.0[lane], packet.farthest.0[lane]);
            self.grazing_polygons.push(GrazingPolygon {
                rect,
                nearest,
                farthest,
                depth_extrapolation: overshoot.to_array()[lane],
            });
        }
    }

    pub fn coarse_depths(&self) -> CoarseDepths {
        let blocks = UVec2::new(self.columns as u32, self.bands as u32);
        let in_cell = (blocks + MAX_CELLS - 1) / MAX_CELLS;
        let (cells, cell_size) =
            ((blocks + in_cell - 1) / in_cell, in_cell * UVec2::new(BLOCK_WIDTH as u32, BLOCK_HEIGHT as u32));
        let seen = dispatch!(self.simd_level, simd => self.farthest_in_cells(simd, cells, in_cell));
        let (mut depths, mut past_infinity) = (seen.clone(), Vec::new());
        for GrazingPolygon { rect, nearest, farthest, depth_extrapolation: overshoot } in &self.grazing_polygons {
            let columns = rect.left / cell_size.x..rect.right.div_ceil(cell_size.x);
            let rows = rect.top / cell_size.y..rect.bottom.div_ceil(cell_size.y);
            let is_shown = || dispatch!(self.simd_level, simd => self.is_rect_visible(simd, ProjectedBounds { rect: *rect, nearest: nearest * (1.0 + GRAZING_THRESHOLD) }));
            if overshoot >= farthest && is_shown() {
                let edges = [rect.left, rect.top, rect.right, rect.bottom].map(|edge| edge as f32);
                past_infinity.push(Vec4::from(edges) / self.size.as_vec2().xyxy());
            }
            for cell in rows.flat_map(|row| columns.clone().map(move |column| (row * cells.x + column) as usize)) {
                if nearest * (1.0 + GRAZING_THRESHOLD) >= seen[cell] {
                    depths[cell] = depths[cell].min(seen[cell].max(*farthest) - overshoot);
                }
            }
        }
        CoarseDepths {
            grid_size: cells,
            viewport_in_cells: self.size.as_vec2() / cell_size.as_vec2(),
            depths,
            negative_depth_rects: past_infinity,
        }
    }

    #[inline(always)]
    fn farthest_in_cells<S: Simd>(&self, simd: S, cells: UVec2, in_cell: UVec2) -> Vec<f32> {
        let mut depths = vec![f32::MAX; cells.element_product() as usize];
        let mut in_column = Vec::with_capacity(self.bands);
        for column in 0..self.columns {
            in_column.clear();
            in_column.extend_from_slice(&self.block_far[column * self.bands..][..self.bands]);
            let is_whole = column < self.size.x as usize / BLOCK_WIDTH;
            let whole_bands = if is_whole { self.size.y as usize / BLOCK_HEIGHT } else { 0 };
            for (band, far) in in_column.iter_mut().enumerate().skip(whole_bands) {
                *far = self.farthest_in_viewport(simd, column, band);
            }
            let of_column = depths[column / in_cell.x as usize..].iter_mut().step_by(cells.x as usize);
            for (depth, blocks) in of_column.zip(in_column.chunks(in_cell.y as usize)) {
                *depth = blocks.iter().fold(*depth, |far, &block| if block < far { block } else { far });
            }
        }
        depths
    }

    /// For a block that reaches past the viewport's edge, where samples may stay uncovered.
    #[inline(always)]
    fn farthest_in_viewport<S: Simd>(&self, simd: S, column: usize, band: usize) -> f32 {
        let (index, viewport) =
            (column * self.bands + band, PixelRect { left: 0, top: 0, right: self.size.x, bottom: self.size.y });
        let (block, inside) = (&self.blocks[index], rows_to_tiles(simd, viewport.row_masks(simd, column, band)));
        let mut covered = inside;
        for sample in self.block_coverage(index) {
            covered &= sample.load(simd);
        }
        let far = block.far.load(simd);
        let far = covered.simd_eq(inside).select(far.at_least(block.covered_far.load(simd)), far);
        inside.simd_eq(0).select(splat8(simd, f32::MAX), far).reduce_min()
    }
}
