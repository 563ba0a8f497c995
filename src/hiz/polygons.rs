//! Draws one projected polygon into the buffer, or tests it, 16 rows at a time.

use super::{
    BLOCK_HEIGHT, BLOCK_WIDTH, Block, OcclusionBuffer, TILE_HEIGHT, TILE_WIDTH, open_blocks, setup::ScreenPacket,
    tile_coverage,
};
use crate::simd::*;

/// A narrower polygon covers too few blocks whole to pay for finding them.
const MIN_WIDTH_WITH_INSIDE: i32 = 4 * BLOCK_WIDTH as i32;
/// A polygon that is no wider and no higher than this is taken block by block.
const MAX_SMALL_SIDE: i32 = BLOCK_WIDTH as i32;

impl Block {
    /// Adds a surface that is at least as near as `depth` at the samples in `coverage`.
    #[inline(always)]
    fn cover<S: Simd>(&mut self, simd: S, coverage: Words<S>, depth: Floats<S>) -> Floats<S> {
        let (far, old_depth) = (self.far.load(simd), self.covered_far.load(simd));
        // A mask that is no nearer than its tile says nothing.
        let old = old_depth.simd_gt(far).select(self.covered.load(simd), Words::splat(simd, 0));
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
        self.covered.0 = keeps_old.select(old, starts_again.select(coverage, union)).to_array();
        self.covered_far.0 = keeps_old.select(old_depth, starts_again.select(depth, union_depth)).to_array();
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
        let (left, top, right, bottom) =
            (rects.left.0[lane], rects.top.0[lane], rects.right.0[lane], rects.bottom.0[lane]);
        let widening = if DRAW { 0.0 } else { packet.pixel_margin.0[lane] };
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
        let tile_depths = LANE_X
            .load(simd)
            .mul_add(per_x * TILE_WIDTH as f32, LANE_Y.load(simd).mul_add(per_y * TILE_HEIGHT as f32, corner));
        let farthest = packet.farthest.0[lane].min(nearest);
        let block_steps = LANE.load(simd) * (per_x * BLOCK_WIDTH as f32);
        let block_fall = (per_x * BLOCK_WIDTH as f32).min(0.0) + (per_y * BLOCK_HEIGHT as f32).min(0.0);
        let block_rise = rise(BLOCK_WIDTH, BLOCK_HEIGHT);
        let outline = Outline::new(simd, packet, lane, widening, [left, top, right, bottom]);

        // Finding the few blocks of a small polygon would cost more than the work on them.
        if (right - left).max(bottom - top) <= MAX_SMALL_SIDE {
            for band in top as usize / BLOCK_HEIGHT..(bottom as usize).div_ceil(BLOCK_HEIGHT) {
                let columns = left as usize / BLOCK_WIDTH..(right as usize).div_ceil(BLOCK_WIDTH);
                let row = band * self.columns;
                if self.block_far[row..][columns.clone()].iter().all(|&far| nearest < far) {
                    continue;
                }
                let [from, to] = outline.spans(band, self.sample_x.load(simd));
                let (from, to) = (Ints::load_array_ref(simd, &from.0), Ints::load_array_ref(simd, &to.0));
                let at_band = at_origin + per_y * (band * BLOCK_HEIGHT) as i32 as f32;
                for column in columns {
                    let x = (column * BLOCK_WIDTH) as i32;
                    let depth = (tile_depths + (at_band + per_x * x as f32)).min(nearest);
                    let (block, coverage) = (&mut self.blocks[row + column], tile_coverage(simd, from - x, to - x));
                    if DRAW {
                        let far = block.cover(simd, coverage, depth.max(farthest)).reduce_min();
                        self.block_far[row + column] = self.block_far[row + column].max(far);
                    } else if block.shows(simd, coverage, depth) {
                        return true;
                    }
                }
            }
            return false;
        }

        // First the spans and the list of blocks, then the blocks. Neither loop has a branch that
        // waits on its own arithmetic, so the processor overlaps their turns.
        let (first_band, end_band) = (top as usize / BLOCK_HEIGHT, (bottom as usize).div_ceil(BLOCK_HEIGHT));
        for group in (first_band..end_band).step_by(LANES) {
            let [firsts, lasts] = outline.columns(group);
            let inner = (DRAW && right - left >= MIN_WIDTH_WITH_INSIDE).then(
                #[inline(always)]
                || outline.inner_columns(group),
            );
            let Scratch { spans, on_edges, inside } = &mut self.scratch;
            let (mut edge_count, mut inside_count) = (0, 0);
            for (in_group, band) in (group..end_band.min(group + LANES)).enumerate() {
                let in_group = in_group % LANES;
                spans[in_group] = outline.spans(band, self.sample_x.load(simd));
                let at_band = at_origin + per_y * (band * BLOCK_HEIGHT) as i32 as f32;
                let (mut start, last) = (firsts[in_group] as usize, lasts[in_group] as usize);
                while start <= last {
                    let depths = block_steps + (at_band + per_x * (start * BLOCK_WIDTH) as i32 as f32);
                    let block_far = &mut self.block_far[band * self.columns + start..][..LANES];
                    let mut open = open_blocks(simd, block_far, last - start, (depths + block_rise).min(nearest));
                    let row = Row { place: (in_group << 16 | start) as u32, depths, step: per_x * BLOCK_WIDTH as f32 };
                    if let Some([from, to]) = &inner {
                        let below = |column: i32| (1u32 << (column - start as i32).clamp(0, LANES as i32)) - 1;
                        let (before, within) = (below(from[in_group]), below(to[in_group]) & !below(from[in_group]));
                        let old = Floats::from_slice(simd, block_far);
                        let new = (depths + block_fall).min(nearest).max(farthest).max(old);
                        Mask::from_bitmask(simd, (open & within).into()).select(new, old).store_slice(block_far);
                        inside.add(simd, &mut inside_count, &row, open & within);
                        on_edges.add(simd, &mut edge_count, &row, open & before);
                        open &= !(before | within);
                    }
                    on_edges.add(simd, &mut edge_count, &row, open);
                    start += LANES;
                }
            }

            let (blocks, block_far) =
                (&mut self.blocks[group * self.columns..], &mut self.block_far[group * self.columns..]);
            for (in_group, column, depth) in inside.iter(inside_count) {
                let far = &mut blocks[in_group * self.columns + column].far;
                far.0 = far.load(simd).max((tile_depths + depth).min(nearest).max(farthest)).to_array();
            }
            for (in_group, column, depth) in on_edges.iter(edge_count) {
                let (index, x, [from, to]) =
                    (in_group * self.columns + column, (column * BLOCK_WIDTH) as i32, &spans[in_group]);
                let coverage =
                    tile_coverage(simd, Ints::load_array_ref(simd, &from.0) - x, Ints::load_array_ref(simd, &to.0) - x);
                let depth = (tile_depths + depth).min(nearest);
                if DRAW {
                    let far = blocks[index].cover(simd, coverage, depth.max(farthest)).reduce_min();
                    // It may hold a demand, which is nearer.
                    block_far[index] = if far > block_far[index] { far } else { block_far[index] };
                } else if blocks[index].shows(simd, coverage, depth) {
                    return true;
                }
            }
        }
        false
    }
}

/// Memory for one polygon's work on up to 16 bands of blocks.
#[derive(Default)]
pub(super) struct Scratch {
    /// Where each row's span starts and ends, for each band.
    spans: Box<[[Lanes<i32>; 2]; LANES]>,
    on_edges: BlockList,
    /// Blocks that it covers whole. They need no masks.
    inside: BlockList,
}

impl Scratch {
    pub fn fit(&mut self, columns: usize) {
        for list in [&mut self.on_edges, &mut self.inside] {
            list.places.resize((columns + 1) * LANES, 0);
            list.depths.resize((columns + 1) * LANES, 0.0);
        }
    }
}

/// Blocks to visit, as a band and a column, with the polygon's depth at their corners.
#[derive(Default)]
struct BlockList {
    places: Vec<u32>,
    depths: Vec<f32>,
}

/// 16 blocks in a band: the first one's place, the depth at each, and the step between them.
struct Row<S: Simd> {
    place: u32,
    depths: Floats<S>,
    step: f32,
}

impl BlockList {
    /// Adds from the first of the `chosen` blocks to the last. One between them does no harm.
    #[inline(always)]
    fn add<S: Simd>(&mut self, simd: S, count: &mut usize, row: &Row<S>, chosen: u32) {
        let skipped = chosen.trailing_zeros() % 32;
        let places = LANE.load(simd).to_int::<Ints<S>>().bitcast::<Words<S>>() + (row.place + skipped);
        places.store_slice(&mut self.places[*count..*count + LANES]);
        (row.depths + row.step * skipped as i32 as f32).store_slice(&mut self.depths[*count..*count + LANES]);
        *count += (32 - chosen.leading_zeros() - skipped) as usize;
    }

    #[inline(always)]
    fn iter(&self, count: usize) -> impl Iterator<Item = (usize, usize, f32)> {
        self.places[..count]
            .iter()
            .zip(&self.depths)
            .map(|(&place, &depth)| ((place >> 16) as usize % LANES, (place & 0xffff) as usize, depth))
    }
}

/// One polygon's edges.
struct Outline<S: Simd> {
    simd: S,
    /// Each edge's slope, intercept and side, as in [`Edges`](super::setup::Edges).
    edges: [[f32; 3]; 5],
    has_near_edge: bool,
    rect: [i32; 4],
}

impl<S: Simd> Outline<S> {
    #[inline(always)]
    fn new(simd: S, packet: &ScreenPacket, lane: usize, widening: f32, rect: [i32; 4]) -> Self {
        let mut edges = [[0.0; 3]; 5];
        for (edge, all) in edges.iter_mut().zip(&packet.edges) {
            *edge = [all.slope.0[lane], all.intercept.0[lane] + all.outwards.0[lane] * widening, all.inside.0[lane]];
        }
        Self { simd, edges, has_near_edge: packet.cut_by_near >> lane & 1 == 1, rect }
    }

    /// Where the inside starts and ends, given where each edge crosses if it is a left one, and if a right one.
    #[inline(always)]
    fn limits(&self, crossing: impl Fn(f32, f32) -> [Floats<S>; 2]) -> [Floats<S>; 2] {
        let (mut from, mut to) = (splat(self.simd, f32::MIN), splat(self.simd, f32::MAX));
        for (index, &[slope, intercept, inside]) in self.edges.iter().enumerate() {
            if index < 4 || self.has_near_edge {
                let [as_left, as_right] = crossing(slope, intercept);
                (from, to) = (from.max(as_left.min(inside)), to.min(as_right.max(inside)));
            }
        }
        [from, to]
    }

    /// The first and the last column of blocks that it may touch, in 16 bands from `first`.
    #[inline(always)]
    fn columns(&self, first: usize) -> [[i32; LANES]; 2] {
        let [left, top, right, bottom] = self.rect;
        if right - left <= BLOCK_WIDTH as i32 {
            return [[left / BLOCK_WIDTH as i32; LANES], [(right - 1) / BLOCK_WIDTH as i32; LANES]];
        }
        let y = (LANE.load(self.simd) + first as i32 as f32) * BLOCK_HEIGHT as f32;
        let (upper, lower) = (y.max(top as f32) + 0.5, (y + BLOCK_HEIGHT as f32).min(bottom as f32) - 0.5);
        let [from, to] = self.limits(
            #[inline(always)]
            |slope, intercept| {
                let (a, b) = (upper.mul_add(slope, intercept), lower.mul_add(slope, intercept));
                [a.min(b), a.max(b)]
            },
        );
        let (left, right) = (left as f32, (right - 1) as f32);
        let (from, to): (Ints<S>, Ints<S>) =
            ((from - 1.0).max(left).min(right).to_int(), to.max(left).min(right).to_int());
        [(from >> BLOCK_WIDTH.ilog2()).to_array(), (to >> BLOCK_WIDTH.ilog2()).to_array()]
    }

    /// The first column of blocks that it covers whole, and the one past the last, in the same bands.
    #[inline(always)]
    fn inner_columns(&self, first: usize) -> [[i32; LANES]; 2] {
        let [left, top, right, bottom] =
            [self.rect[0] as f32, self.rect[1] as f32, self.rect[2] as f32, self.rect[3] as f32];
        let upper = (LANE.load(self.simd) + first as i32 as f32) * BLOCK_HEIGHT as f32;
        let lower = upper + BLOCK_HEIGHT as f32;
        let [from, to] = self.limits(
            #[inline(always)]
            |slope, intercept| {
                let (a, b) = ((upper + 0.5).mul_add(slope, intercept), (lower - 0.5).mul_add(slope, intercept));
                [a.max(b), a.min(b)]
            },
        );
        let to = (upper.simd_ge(top) & lower.simd_le(bottom)).select(to, splat(self.simd, 0.0));
        let from: Ints<S> = (from.max(left).min(right) / BLOCK_WIDTH as f32).ceil().to_int();
        let to: Ints<S> = (to.max(left).min(right) / BLOCK_WIDTH as f32).to_int();
        [from.to_array(), to.to_array()]
    }

    /// On each row of a band, the first sample inside and the first one past it.
    #[inline(always)]
    fn spans(&self, band: usize, sample_x: Floats<S>) -> [Lanes<i32>; 2] {
        let [left, top, right, bottom] =
            [self.rect[0] as f32, self.rect[1] as f32, self.rect[2] as f32, self.rect[3] as f32];
        let y = LANE.load(self.simd) + ((band * BLOCK_HEIGHT) as i32 as f32 + 0.5);
        let [from, to] = self.limits(
            #[inline(always)]
            |slope, intercept| [y.mul_add(slope, intercept); 2],
        );
        let to = (y.simd_gt(top) & y.simd_lt(bottom)).select(to, splat(self.simd, 0.0));
        let from: Ints<S> = (from - sample_x).max(left).min(right).ceil().to_int();
        let to: Ints<S> = (to - sample_x).max(left).min(right).ceil().to_int();
        [Lanes(from.to_array()), Lanes(to.to_array())]
    }
}
