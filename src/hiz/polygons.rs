//! Draws one projected polygon into the buffer, or tests it, 16 rows at a time.

use super::{
    BLOCK_HEIGHT, BLOCK_WIDTH, Block, OcclusionBuffer, TILE_HEIGHT, TILE_WIDTH,
    setup::{SNAP, ScreenPacket},
    tile_coverage,
};
use crate::simd::*;

impl Block {
    /// Adds a surface that is at least as near as `depth` at the samples in `coverage`.
    #[inline(always)]
    fn cover<S: Simd>(&mut self, simd: S, coverage: Words<S>, depth: Floats<S>) -> Floats<S> {
        let (far, old_depth, old) = (self.far.load(simd), self.covered_far.load(simd), self.covered.load(simd));
        let is_nearer = depth.simd_gt(old_depth);
        let adds = is_nearer.select(coverage, coverage & !old).simd_ne(0) & depth.simd_gt(far);

        let union = old | coverage;
        let union_depth = union.simd_eq(coverage).select(depth, depth.min(old_depth));
        let completes = adds & union.simd_eq(u32::MAX);
        let new_far = completes.select(union_depth, far);

        // Once the tile is complete, the mask remembers the nearer of the two surfaces: the
        // outline of a wall against what is behind it. The mask also starts again with a surface
        // that is farther in front of it than it is in front of the tile.
        let starts_again = completes | (depth - old_depth).simd_gt(old_depth - far) & far.simd_gt(super::UNCOVERED);
        let keeps_old = !adds | (completes & !is_nearer);
        let covered = keeps_old.select(old, starts_again.select(coverage, union));
        let covered_far = keeps_old.select(old_depth, starts_again.select(depth, union_depth));

        self.covered.0 = covered_far.simd_gt(new_far).select(covered, Words::splat(simd, 0)).to_array();
        self.covered_far.0 = covered_far.max(new_far).to_array();
        self.far.0 = new_far.to_array();
        new_far
    }
}

impl OcclusionBuffer {
    #[inline(always)]
    pub(super) fn draw_polygon<S: Simd>(&mut self, simd: S, packet: &ScreenPacket, lane: usize) {
        self.is_empty = false;
        self.scan::<S, true>(simd, packet, lane);
    }

    /// Whether any of the polygon, widened by its margins, may show.
    #[inline(always)]
    pub(super) fn shows_polygon<S: Simd>(&mut self, simd: S, packet: &ScreenPacket, lane: usize) -> bool {
        self.scan::<S, false>(simd, packet, lane)
    }

    #[inline(always)]
    fn scan<S: Simd, const DRAW: bool>(&mut self, simd: S, packet: &ScreenPacket, lane: usize) -> bool {
        let rects = if DRAW { &packet.drawn } else { &packet.tested };
        let (left, top, right, bottom) = (rects.left.0[lane], rects.top.0[lane], rects.right.0[lane], rects.bottom.0[lane]);
        let widening = if DRAW { SNAP } else { packet.pixel_margin.0[lane] };
        let (per_x, per_y) = (packet.depth[0].0[lane], packet.depth[1].0[lane]);
        let (mut at_origin, mut nearest) = (packet.depth[2].0[lane], packet.nearest.0[lane]);
        if !DRAW {
            // A widened polygon keeps the depth that it had at its edge.
            let rows = self.sample_rows;
            at_origin += packet.depth_margin.0[lane] + widening * (per_x.abs() + per_y.abs() * rows);
            nearest += packet.depth_margin.0[lane];
        }

        // Depths are taken at the corners of a tile or block. The half sample that this adds is
        // far more than their rounding error.
        let rise = |width: usize, height: usize| (per_x * width as f32).max(0.0) + (per_y * height as f32).max(0.0);
        let fall = (per_x * TILE_WIDTH as f32).min(0.0) + (per_y * TILE_HEIGHT as f32).min(0.0);
        let corner = if DRAW { fall } else { rise(TILE_WIDTH, TILE_HEIGHT) };
        let tile_depths = LANE_X.load(simd).mul_add(per_x * TILE_WIDTH as f32, LANE_Y.load(simd).mul_add(per_y * TILE_HEIGHT as f32, corner));
        let block_depths = LANE.load(simd).mul_add(per_x * BLOCK_WIDTH as f32, rise(BLOCK_WIDTH, BLOCK_HEIGHT));
        let edge_count = 4 + (packet.cut_by_near >> lane & 1) as usize;
        let (first, last) = (left as usize / BLOCK_WIDTH, (right - 1) as usize / BLOCK_WIDTH);

        for band in top as usize / BLOCK_HEIGHT..(bottom as usize).div_ceil(BLOCK_HEIGHT) {
            let band_top = (band * BLOCK_HEIGHT) as f32;
            let y = LANE.load(simd) + (band_top + 0.5);
            let (mut from, mut to) = (splat(simd, left as f32), splat(simd, right as f32));
            for edges in &packet.edges[..edge_count] {
                let intercept = edges.intercept.0[lane] + edges.outwards.0[lane] * widening;
                let x = y.mul_add(edges.slope.0[lane], intercept) - self.sample_x.load(simd);
                from = from.max(x.min(edges.inside.0[lane]));
                to = to.min(x.max(edges.inside.0[lane]));
            }
            let (from, to) = (from.ceil(), to.ceil());
            let filled = from.simd_lt(to) & y.simd_gt(top as f32) & y.simd_lt(bottom as f32);
            let from: Ints<S> = filled.select(from, splat(simd, right as f32)).to_int();
            let to: Ints<S> = filled.select(to, splat(simd, left as f32)).to_int();
            let (mut start, last) = if last - first < 2 {
                (first, last)
            } else {
                (from.reduce_min() as usize / BLOCK_WIDTH, (to.reduce_max() - 1).max(0) as usize / BLOCK_WIDTH)
            };

            let at_band = at_origin + per_y * band_top;
            while start <= last {
                let block_nearest = (block_depths + (at_band + per_x * (start * BLOCK_WIDTH) as f32)).min(nearest);
                for offset in set_bits(self.open_blocks(simd, band, start, last, block_nearest)) {
                    let (index, x) = (band * self.columns + start + offset, ((start + offset) * BLOCK_WIDTH) as i32);
                    let coverage = tile_coverage(simd, from - x, to - x);
                    let depth = tile_depths + (at_band + per_x * x as f32);
                    if DRAW {
                        let depth = depth.max(packet.farthest.0[lane]).min(nearest);
                        self.block_far[index] = self.blocks[index].cover(simd, coverage, depth).reduce_min();
                    } else if self.blocks[index].shows(simd, coverage, depth.min(nearest)) {
                        return true;
                    }
                }
                start += LANES;
            }
        }
        false
    }
}
