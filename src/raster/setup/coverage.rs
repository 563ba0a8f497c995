//! The rasterizer. It finds the pixels of a tile that a triangle covers, by edge functions in exact integers (Pineda,
//! 1988), descending from cells to blocks. Edges follow the top-left rule.

use glam::IVec2;

use super::{
    tile::{BLOCK_SHIFT, BLOCK_SIZE, CELL_SHIFT, CELL_SIZE, TILE_SIZE, block_at, lane_offset, lanes_within},
    triangles::{SUBPIXEL_BITS, ScreenTriangle},
};
use crate::simd::*;

/// A triangle whose bounds have no more blocks than this skips the descent.
const SMALL_TRIANGLE_MAX_BLOCKS: i32 = 6;

/// An edge's value changes by less than this across a tile, so a point with this value has all of its tile inside.
pub const FAR_INSIDE_EDGE: i32 = 1 << 30;

/// `step_x * x + step_y * y + at_origin`, with `x` and `y` in whole pixels. It is not negative inside the triangle.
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
        let a = IVec2::new(self.x[0], self.y[0]);
        let b = IVec2::new(self.x[1], self.y[1]);
        let c = IVec2::new(self.x[2], self.y[2]);
        [EdgeFunction::between(a, b, sample), EdgeFunction::between(b, c, sample), EdgeFunction::between(c, a, sample)]
    }
}

impl EdgeFunction {
    /// The edge from one corner to the next clockwise, with its origin at `sample`. All three are in subpixels.
    #[inline(always)]
    pub fn between(from: IVec2, to: IVec2, sample: IVec2) -> Self {
        // The value is the cross product of the edge with the way to the sample, in square subpixels.
        let step_x = from.y - to.y;
        let step_y = to.x - from.x;
        let value = i64::from(step_x) * i64::from(sample.x - from.x) + i64::from(step_y) * i64::from(sample.y - from.y);

        // A sample that is exactly on an edge is inside only if that is a top or a left edge.
        let is_top_or_left = (step_x > 0) | ((step_x == 0) & (step_y > 0));
        let value = value - i64::from(!is_top_or_left);

        // Whole pixels add multiples of 256, so the low bits can never change the sign.
        Self { step_x, step_y, at_origin: value >> SUBPIXEL_BITS, fraction: value as i32 & ((1 << SUBPIXEL_BITS) - 1) }
    }

    /// `at_origin`, clamped to fit a lane. That keeps the sign at every pixel of the tile that starts at the origin.
    #[inline(always)]
    pub fn clamped_at_origin(&self) -> i32 {
        self.at_origin.clamp(-i64::from(FAR_INSIDE_EDGE), i64::from(FAR_INSIDE_EDGE)) as i32
    }
}

/// The centre of a pixel, in subpixels.
#[inline(always)]
pub fn pixel_center(pixel: IVec2) -> IVec2 {
    (pixel << SUBPIXEL_BITS) + (1 << (SUBPIXEL_BITS - 1))
}

/// Takes the blocks that a triangle covers.
pub trait CoverageSink<S: Simd> {
    /// Whether its samples may be anywhere in a pixel, and not only at the centre.
    const IS_MULTISAMPLED: bool = false;

    /// Given a bit for each cell that the triangle covers whole, and its farthest and nearest depth in each cell,
    /// returns the cells to go into. It is not called for small triangles.
    #[inline(always)]
    fn select_cells(&mut self, _covered: u32, _farthest: Floats<S>, _nearest: Floats<S>) -> u32 {
        u32::MAX
    }

    /// Takes a block, with the pixels whose centres are covered and the triangle's depth at each centre.
    fn visit_block(&mut self, block: usize, covered: Mask<S>, depth: Floats<S>);

    /// Takes a block that an edge may cross, with the three edges' values at its pixels' centres.
    #[inline(always)]
    fn visit_partial_block(&mut self, block: usize, [a, b, c]: [Ints<S>; 3], depth: Floats<S>) {
        // The OR is negative if any of the three is.
        self.visit_block(block, (a | b | c).simd_ge(0), depth);
    }
}

/// Hands `sink` each block that a triangle may cover in the tile whose first pixel is `tile_origin`.
#[inline(always)]
pub fn rasterize_triangle<S: Simd, T: CoverageSink<S>>(
    simd: S,
    triangle: &ScreenTriangle,
    tile_origin: IVec2,
    sink: &mut T,
) {
    let in_tile = TriangleInTile::new(simd, triangle, tile_origin);
    // For a few blocks, testing their pixels costs less than testing cells and blocks first.
    let first_block = in_tile.first_pixel >> BLOCK_SHIFT;
    let last_block = in_tile.last_pixel >> BLOCK_SHIFT;
    if (last_block - first_block + 1).element_product() <= SMALL_TRIANGLE_MAX_BLOCKS {
        in_tile.visit_blocks(first_block, last_block, sink);
    } else {
        in_tile.descend(simd, sink);
    }
}

/// A triangle's edges and depth, measured from the first pixel of one tile.
///
/// The steps go from a block's first pixel to each of its pixels. Times 4 they go to each block of a cell, and times 16
/// to each cell of the tile.
struct TriangleInTile<'a, S: Simd> {
    triangle: &'a ScreenTriangle,
    tile_origin: IVec2,
    /// The triangle's bounds, cut to the tile.
    first_pixel: IVec2,
    last_pixel: IVec2,
    edges: [EdgeFunction; 3],
    edges_at_origin: [i32; 3],
    edge_steps: [Ints<S>; 3],
    depth_steps: Floats<S>,
}

impl<'a, S: Simd> TriangleInTile<'a, S> {
    #[inline(always)]
    fn new(simd: S, triangle: &'a ScreenTriangle, tile_origin: IVec2) -> Self {
        let first_pixel = (triangle.first_pixel() - tile_origin).max(IVec2::ZERO);
        let last_pixel = (triangle.last_pixel() - tile_origin).min(IVec2::splat(TILE_SIZE as i32 - 1));

        let lane_x: Ints<S> = LANE_X.load(simd).to_int();
        let lane_y: Ints<S> = LANE_Y.load(simd).to_int();
        let edges = triangle.edge_functions(pixel_center(tile_origin));
        let mut edges_at_origin = [0; 3];
        let mut edge_steps = [lane_x; 3];
        for (index, edge) in edges.iter().enumerate() {
            edges_at_origin[index] = edge.clamped_at_origin();
            edge_steps[index] = lane_x * edge.step_x + lane_y * edge.step_y;
        }

        let [per_x, per_y, _] = triangle.depth_plane;
        let depth_steps = LANE_X.load(simd).mul_add(per_x, LANE_Y.load(simd) * per_y);
        Self { triangle, tile_origin, first_pixel, last_pixel, edges, edges_at_origin, edge_steps, depth_steps }
    }

    /// The depth at a pixel of the tile.
    #[inline(always)]
    fn depth_at(&self, pixel: IVec2) -> f32 {
        self.triangle.depth_at(self.tile_origin.x + pixel.x, self.tile_origin.y + pixel.y)
    }

    /// Visits a rectangle of blocks without testing them.
    #[inline(always)]
    fn visit_blocks(&self, first_block: IVec2, last_block: IVec2, sink: &mut impl CoverageSink<S>) {
        for row in first_block.y..last_block.y + 1 {
            for column in first_block.x..last_block.x + 1 {
                let corner = IVec2::new(column, row) * BLOCK_SIZE;
                // Each lane's value is the edge's at the block's first pixel, plus the step to the lane's own.
                let mut values = self.edge_steps;
                for (index, edge) in self.edges.iter().enumerate() {
                    values[index] += self.edges_at_origin[index] + edge.step_x * corner.x + edge.step_y * corner.y;
                }
                sink.visit_partial_block(block_at(column, row), values, self.depth_steps + self.depth_at(corner));
            }
        }
    }

    /// Tests the 16 cells at once, and then the 16 blocks of each cell that an edge crosses.
    #[inline(always)]
    fn descend<T: CoverageSink<S>>(&self, simd: S, sink: &mut T) {
        // A square is touched if each edge's greatest value in it is not negative, and covered if each least value is
        // not. An OR gathers the three signs.
        let mut edges_at_cells = [[0; LANES]; 3];
        let mut rises_in_block = [0; 3];
        let mut greatest_signs = Ints::splat(simd, 0);
        let mut least_signs = Ints::splat(simd, 0);
        for (index, edge) in self.edges.iter().enumerate() {
            // A lane is a cell here, and holds the edge's value at that cell's first pixel.
            let values = (self.edge_steps[index] << CELL_SHIFT) + self.edges_at_origin[index];
            edges_at_cells[index] = values.to_array();

            // A sample is up to half a pixel from the centre along each axis.
            let margin = if T::IS_MULTISAMPLED { (edge.step_x.abs() + edge.step_y.abs()) / 2 + 1 } else { 0 };
            // An edge is linear, so it is greatest and least at corners of a square. These are what it gains and loses
            // towards those corners, for each pixel of the side.
            let rise = edge.step_x.max(0) + edge.step_y.max(0);
            let fall = edge.step_x.min(0) + edge.step_y.min(0);
            rises_in_block[index] = rise * (BLOCK_SIZE - 1) + margin;
            greatest_signs |= values + (rise * (CELL_SIZE - 1) + margin);
            least_signs |= values + (fall * (CELL_SIZE - 1) - margin);
        }

        // Past a sharp corner, a square can pass all three edges and still miss the triangle. The bounds drop most of
        // those.
        let cells_in_bounds = lanes_within(self.first_pixel >> CELL_SHIFT, self.last_pixel >> CELL_SHIFT);
        let touched = movemask(greatest_signs.simd_ge(0)) & cells_in_bounds;
        if touched == 0 {
            return;
        }
        let covered = movemask(least_signs.simd_ge(0)) & touched;

        // The sink may drop cells by their depths, before any of their blocks is looked at.
        let (farthest, nearest) = self.cell_depth_bounds(T::IS_MULTISAMPLED);
        for cell in set_bits(touched & sink.select_cells(covered, farthest, nearest)) {
            let corner = lane_offset(cell) * CELL_SIZE;
            let block_depths = self.depth_steps.mul_add(BLOCK_SIZE as f32, self.depth_at(corner)).to_array();
            // A cell that is covered whole needs no more edge tests.
            if covered >> cell & 1 == 1 {
                for (block, depth) in block_depths.into_iter().enumerate() {
                    sink.visit_block(cell * LANES + block, Mask::splat(simd, true), self.depth_steps + depth);
                }
                continue;
            }

            // An edge crosses the cell, so its blocks are tested as the cells were.
            let steps = self.edge_steps;
            let mut at_blocks = [[0; LANES]; 3];
            let mut greatest_signs = Ints::splat(simd, 0);
            for index in 0..3 {
                let values = (steps[index] << BLOCK_SHIFT) + edges_at_cells[index][cell];
                at_blocks[index] = values.to_array();
                greatest_signs |= values + rises_in_block[index];
            }
            let blocks_in_bounds =
                lanes_within((self.first_pixel - corner) >> BLOCK_SHIFT, (self.last_pixel - corner) >> BLOCK_SHIFT);
            for block in set_bits(movemask(greatest_signs.simd_ge(0)) & blocks_in_bounds) {
                let values =
                    [steps[0] + at_blocks[0][block], steps[1] + at_blocks[1][block], steps[2] + at_blocks[2][block]];
                sink.visit_partial_block(cell * LANES + block, values, self.depth_steps + block_depths[block]);
            }
        }
    }

    /// The farthest and the nearest depth that the triangle may have in each cell.
    #[inline(always)]
    fn cell_depth_bounds(&self, is_multisampled: bool) -> (Floats<S>, Floats<S>) {
        let [per_x, per_y, _] = self.triangle.depth_plane;
        let at_corners = self.depth_steps.mul_add(CELL_SIZE as f32, self.depth_at(IVec2::ZERO));
        let span = (CELL_SIZE - 1) as f32;
        let margin = if is_multisampled { (per_x.abs() + per_y.abs()) * 0.5 } else { 0.0 };
        // Depth is reversed, so the least is the farthest.
        let farthest = at_corners + ((per_x.min(0.0) + per_y.min(0.0)) * span - margin);
        let nearest = at_corners + ((per_x.max(0.0) + per_y.max(0.0)) * span + margin);
        // The plane goes on past the triangle, but no point of the triangle is nearer than its nearest corner.
        (farthest, nearest.min(self.triangle.nearest_depth))
    }
}
