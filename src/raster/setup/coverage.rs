//! Finds the pixels of a tile that a triangle covers, by edge functions in exact integers
//! (Pineda, 1988), descending from cells to blocks. Edges follow the top-left rule.

use glam::IVec2;

use super::{
    tile::{BLOCK_SIZE, CELL_SIZE, TILE_SIZE, block_at, lane_offset, lanes_within},
    triangles::{SUBPIXEL_BITS, ScreenTriangle},
};
use crate::simd::*;

/// A triangle whose rectangle has no more blocks than this skips the descent.
const SMALL_TRIANGLE_MAX_BLOCKS: i32 = 6;

/// `per_x * x + per_y * y + at_origin`, in whole pixels. It is not negative inside the triangle.
#[derive(Clone, Copy, Debug)]
pub struct EdgeFunction {
    pub step_x: i32,
    pub step_y: i32,
    pub at_origin: i64,
    /// The 256ths that `at_origin` was rounded down by.
    pub fraction: i32,
}

impl ScreenTriangle {
    /// Its edges, for samples at `sample` subpixels plus whole pixels.
    #[inline(always)]
    pub fn edge_functions(&self, sample: IVec2) -> [EdgeFunction; 3] {
        let (a, b, c) =
            (IVec2::new(self.x[0], self.y[0]), IVec2::new(self.x[1], self.y[1]), IVec2::new(self.x[2], self.y[2]));
        [EdgeFunction::between(a, b, sample), EdgeFunction::between(b, c, sample), EdgeFunction::between(c, a, sample)]
    }
}

impl EdgeFunction {
    /// From one corner to the next clockwise, in subpixels.
    #[inline(always)]
    pub fn between(from: IVec2, to: IVec2, sample: IVec2) -> Self {
        let (per_x, per_y) = (from.y - to.y, to.x - from.x);
        let is_top_or_left = (per_x > 0) | ((per_x == 0) & (per_y > 0));
        let value = i64::from(per_x) * i64::from(sample.x - from.x) + i64::from(per_y) * i64::from(sample.y - from.y);
        // Whole pixels add multiples of 256, so the low bits can never change the sign.
        let value = value - i64::from(!is_top_or_left);
        Self {
            step_x: per_x,
            step_y: per_y,
            at_origin: value >> SUBPIXEL_BITS,
            fraction: value as i32 & ((1 << SUBPIXEL_BITS) - 1),
        }
    }
}

/// The centre of a pixel, in subpixels.
#[inline(always)]
pub fn pixel_center(pixel: IVec2) -> IVec2 {
    (pixel << SUBPIXEL_BITS) + (1 << (SUBPIXEL_BITS - 1))
}

/// Takes the blocks that a triangle covers.
pub trait CoverageSink<S: Simd> {
    /// Its samples may be anywhere in a pixel, and not only at the centre.
    const IS_MULTISAMPLED: bool = false;

    /// Given a bit for each cell that the triangle covers whole, and its farthest and nearest
    /// depth in each cell, returns the cells to go into. Small triangles do not ask.
    #[inline(always)]
    fn select_cells(&mut self, _covered: u32, _farthest: Floats<S>, _nearest: Floats<S>) -> u32 {
        u32::MAX
    }

    fn visit_block(&mut self, block: usize, covered: Mask<S>, depth: Floats<S>);

    /// For a block that an edge may cross, with the three edges' values at its pixels' centres.
    #[inline(always)]
    fn visit_partial_block(&mut self, block: usize, [a, b, c]: [Ints<S>; 3], depth: Floats<S>) {
        self.visit_block(block, (a | b | c).simd_ge(0), depth);
    }
}

#[inline(always)]
pub fn rasterize_triangle<S: Simd, T: CoverageSink<S>>(simd: S, triangle: &ScreenTriangle, tile: IVec2, sink: &mut T) {
    let first = (IVec2::new(triangle.pixel_bounds[0].into(), triangle.pixel_bounds[1].into()) - tile).max(IVec2::ZERO);
    let last = (IVec2::new(triangle.pixel_bounds[2].into(), triangle.pixel_bounds[3].into()) - tile)
        .min(IVec2::splat(TILE_SIZE as i32 - 1));
    let (lane_x, lane_y): (Ints<S>, Ints<S>) = (LANE_X.load(simd).to_int(), LANE_Y.load(simd).to_int());
    let edges = triangle.edge_functions(pixel_center(tile));
    let (mut origin, mut steps) = ([0; 3], [lane_x; 3]);
    for (index, edge) in edges.iter().enumerate() {
        // Across a tile a value changes by less than 2^30, so clamping keeps every sign.
        origin[index] = edge.at_origin.clamp(-(1 << 30), 1 << 30) as i32;
        steps[index] = lane_x * edge.step_x + lane_y * edge.step_y;
    }
    let [per_x, per_y, _] = triangle.depth_plane;
    let depth_steps = LANE_X.load(simd).mul_add(per_x, LANE_Y.load(simd) * per_y);

    let (first_block, last_block): (IVec2, IVec2) = (first >> 2, last >> 2);
    if (last_block - first_block + 1).element_product() <= SMALL_TRIANGLE_MAX_BLOCKS {
        for row in first_block.y..last_block.y + 1 {
            for column in first_block.x..last_block.x + 1 {
                let (x, y) = (column * BLOCK_SIZE, row * BLOCK_SIZE);
                let mut values = steps;
                for index in 0..3 {
                    values[index] += origin[index] + edges[index].step_x * x + edges[index].step_y * y;
                }
                sink.visit_partial_block(
                    block_at(column, row),
                    values,
                    depth_steps + triangle.depth_at(tile.x + x, tile.y + y),
                );
            }
        }
        return;
    }

    // From a square's first pixel to the one where the edge's value is greatest, and least.
    let mut at_cells = [[0; LANES]; 3];
    let (mut rises, mut touched, mut covered) = ([0; 3], Ints::splat(simd, 0), Ints::splat(simd, 0));
    for (index, edge) in edges.iter().enumerate() {
        let values = (steps[index] << 4) + origin[index];
        at_cells[index] = values.to_array();
        let margin = if T::IS_MULTISAMPLED { (edge.step_x.abs() + edge.step_y.abs()) / 2 + 1 } else { 0 };
        let rise = edge.step_x.max(0) + edge.step_y.max(0);
        rises[index] = rise * (BLOCK_SIZE - 1) + margin;
        touched |= values + (rise * (CELL_SIZE - 1) + margin);
        covered |= values + ((edge.step_x.min(0) + edge.step_y.min(0)) * (CELL_SIZE - 1) - margin);
    }
    let touched = movemask(touched.simd_ge(0)) & lanes_within(first >> 4, last >> 4);
    if touched == 0 {
        return;
    }
    let covered = movemask(covered.simd_ge(0)) & touched;
    let cell_depths = depth_steps.mul_add(CELL_SIZE as f32, triangle.depth_at(tile.x, tile.y));
    let (span, margin) =
        ((CELL_SIZE - 1) as f32, if T::IS_MULTISAMPLED { (per_x.abs() + per_y.abs()) * 0.5 } else { 0.0 });
    let farthest = cell_depths + ((per_x.min(0.0) + per_y.min(0.0)) * span - margin);
    let nearest = (cell_depths + ((per_x.max(0.0) + per_y.max(0.0)) * span + margin)).min(triangle.nearest_depth);

    for cell in set_bits(touched & sink.select_cells(covered, farthest, nearest)) {
        let corner = lane_offset(cell) * CELL_SIZE;
        let block_depths =
            depth_steps.mul_add(BLOCK_SIZE as f32, triangle.depth_at(tile.x + corner.x, tile.y + corner.y)).to_array();
        if covered >> cell & 1 == 1 {
            for (block, depth) in block_depths.into_iter().enumerate() {
                sink.visit_block(cell * LANES + block, Mask::splat(simd, true), depth_steps + depth);
            }
            continue;
        }
        let (mut at_blocks, mut touched) = ([[0; LANES]; 3], Ints::splat(simd, 0));
        for index in 0..3 {
            let values = (steps[index] << 2) + at_cells[index][cell];
            at_blocks[index] = values.to_array();
            touched |= values + rises[index];
        }
        for block in set_bits(movemask(touched.simd_ge(0)) & lanes_within((first - corner) >> 2, (last - corner) >> 2))
        {
            let values =
                [steps[0] + at_blocks[0][block], steps[1] + at_blocks[1][block], steps[2] + at_blocks[2][block]];
            sink.visit_partial_block(cell * LANES + block, values, depth_steps + block_depths[block]);
        }
    }
}
