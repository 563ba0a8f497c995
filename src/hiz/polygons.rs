//! Draws the polygons of a projected packet into the buffer, or tests them.

use fearless_simd::f32x4;
use glam::Vec2;

use super::{
    block::{BLOCK_HEIGHT, BLOCK_WIDTH, Rect, TILE_HEIGHT, TILE_WIDTH, rows_to_tiles},
    buffer::OcclusionBuffer,
    jobs::{Job, ONE_COLUMN, TWO_COLUMNS},
    masks::Blocks,
    outline::Outline,
    projector::Projector,
    setup::ScreenPacket,
    slope::Slope,
};
use crate::simd::{eight::*, *};

const TILE: Vec2 = Vec2::new(TILE_WIDTH as f32, TILE_HEIGHT as f32);
const BLOCK: Vec2 = Vec2::new(BLOCK_WIDTH as f32, BLOCK_HEIGHT as f32);

impl OcclusionBuffer {
    /// Draws the polygon, or lists its blocks for [`OcclusionBuffer::draw_blocks`].
    #[inline(always)]
    pub(super) fn draw_polygon<S: Simd>(&mut self, simd: S, packet: &ScreenPacket, lane: usize) {
        let rect = packet.drawn_rect(lane);
        if rect.columns().len() <= 2 && rect.bands().len() <= 4 {
            self.list_small(simd, rect, packet.nearest.0[lane], lane);
        } else {
            self.list_large(simd, rect, packet, lane);
            self.fill_inside(simd, packet, lane);
            self.draw_blocks(simd, packet, Blocks::Listed);
        }
    }

    /// For two columns of four blocks, at most. Finding which it touches would cost more than the work on them.
    #[inline(always)]
    fn list_small<S: Simd>(&mut self, simd: S, rect: Rect, nearest: f32, lane: usize) {
        let (columns, bands) = (rect.columns(), rect.bands());
        let far = &self.block_far[columns.start * self.bands + bands.start..][..self.bands + 4];
        let far = f32x4::from_slice(simd, &far[..4]).combine(f32x4::from_slice(simd, &far[self.bands..]));
        let open = bits8(far.simd_lt(nearest)) & (((1 << bands.len()) - 1) * (columns.len() as u32 * 16 - 15));
        self.on_edges.add(simd, &TWO_COLUMNS, Job::new(columns.start, bands.start, lane), open);
    }

    #[inline(always)]
    fn list_large<S: Simd>(&mut self, simd: S, rect: Rect, packet: &ScreenPacket, lane: usize) {
        let (outline, slope) = (Outline { packet, lane, widening: None }, packet.slope(lane));
        let (rise, fall, inset) = (slope.rise(BLOCK), slope.fall(BLOCK), self.samples[0].y);
        for first in rect.bands().step_by(EIGHT) {
            let strip = outline.strip(simd, rect, first, inset);
            let at_left = slope.down_the_bands(simd, first);
            let mut x = splat8(simd, (strip.columns.start * BLOCK_WIDTH) as i32 as f32);
            for column in strip.columns.clone() {
                let far = &mut self.block_far[column * self.bands + first..][..EIGHT];
                let (old, depth) = (Floats8::from_slice(simd, far), x.mul_add(slope.per_x, at_left));
                let (open, fills) = (bits8((depth + rise).at_most(slope.nearest).simd_gt(old)), strip.fills(x));
                old.at_least(fills.select(slope.clamp(depth + fall), splat8(simd, 0.0))).store_slice(far);
                let (inside, on_edges) = (open & bits8(fills), open & strip.touches(x) & !bits8(fills));
                self.inside.add(simd, &ONE_COLUMN, Job::new(column, first, lane), inside);
                self.on_edges.add(simd, &ONE_COLUMN, Job::new(column, first, lane), on_edges);
                x += BLOCK_WIDTH as f32;
            }
        }
    }

    /// These blocks need no masks.
    #[inline(always)]
    fn fill_inside<S: Simd>(&mut self, simd: S, packet: &ScreenPacket, lane: usize) {
        let (slope, count) = (packet.slope(lane), std::mem::take(&mut self.inside.len));
        let (blocks, bands) = (&mut self.blocks[..], self.bands);
        for &job in &self.inside.jobs[..count] {
            let far = &mut blocks[Job(job).block(bands)].far;
            far.0 = far.load(simd).at_least(slope.farthest_in_tiles(simd, Job(job).corner(simd))).to_array();
        }
    }

    /// Whether any of the polygon, widened by its margins, may show.
    #[inline(always)]
    pub(super) fn shows_polygon<S: Simd>(
        &self,
        simd: S,
        projector: &Projector,
        packet: &ScreenPacket,
        lane: usize,
    ) -> bool {
        let slope = packet.slope(lane);
        let widening = projector.margins.widening(slope.nearest);
        let Some(rect) = packet.tested_rect(simd, lane, widening, self.size) else { return false };
        let outline = Outline { packet, lane, widening: Some(widening) };
        // A widened polygon keeps the depth that it had at its edge.
        let nearest = projector.margins.nearer(slope.nearest).max(0.0);
        let lift = (nearest - slope.nearest) + widening * (slope.per_x.abs() + slope.per_y.abs());
        let slope = Slope { at_origin: slope.at_origin + lift, nearest, farthest: 0.0, ..slope };
        for first in rect.bands().step_by(EIGHT) {
            let strip = outline.strip(simd, rect, first, 0.5);
            let at_left = slope.down_the_bands(simd, first) + slope.rise(BLOCK);
            for column in strip.columns.clone() {
                let x = splat8(simd, (column * BLOCK_WIDTH) as i32 as f32);
                let depth = slope.clamp(x.mul_add(slope.per_x, at_left));
                let open = bits8(depth.simd_ge(self.far_from(simd, column * self.bands + first)));
                for band in set_bits(open & strip.touches(x)).map(|offset| first + offset) {
                    let (corner, index) = (Job::new(column, band, 0).corner(simd), column * self.bands + band);
                    let rows = outline.rows(simd, corner, Vec2::splat(0.5), [0.0, f32::MAX])
                        & rect.rows_in(simd, column, band);
                    let depth = slope.in_tiles(simd, corner, slope.rise(TILE));
                    if self.blocks[index].shows(simd, self.covered_in(index), rows_to_tiles(simd, rows), depth) {
                        return true;
                    }
                }
            }
        }
        false
    }
}
