//! Draws the polygons of a projected packet into the buffer, or tests them.

use fearless_simd::f32x4;
use glam::Vec2;

use super::{
    block::{BLOCK_HEIGHT, BLOCK_WIDTH, Rect, TILE_HEIGHT, TILE_WIDTH, TILE_X, TILE_Y, rows_to_tiles},
    buffer::{Job, ONE_COLUMN, OcclusionBuffer, TWO_COLUMNS},
    outline::Outline,
    projector::{Projector, places},
    setup::{ScreenPacket, Slope},
};
use crate::simd::{eight::*, *};

const TILE: Vec2 = Vec2::new(TILE_WIDTH as f32, TILE_HEIGHT as f32);
const BLOCK: Vec2 = Vec2::new(BLOCK_WIDTH as f32, BLOCK_HEIGHT as f32);

impl OcclusionBuffer {
    /// Draws the polygon, or lists its blocks for [`OcclusionBuffer::finish_polygons`].
    #[inline(always)]
    pub(super) fn draw_polygon<S: Simd>(&mut self, simd: S, packet: &ScreenPacket, lane: usize) {
        self.is_empty = false;
        let rect = packet.drawn_rect(lane);
        if rect.columns().len() <= 2 && rect.bands().len() <= 4 {
            self.list_small(simd, rect, packet.nearest.0[lane], lane);
        } else {
            self.list_large(simd, rect, packet, lane);
            self.fill_inside(simd, packet, lane);
            self.finish_polygons(simd, packet);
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
                let (open, fills) = (bits8((depth + rise).min(slope.nearest).simd_gt(old)), strip.fills(x));
                old.max(fills.select(slope.clamp(depth + fall), splat8(simd, 0.0))).store_slice(far);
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
            far.0 = far.load(simd).max(slope.farthest_in_tiles(simd, Job(job).corner(simd))).to_array();
        }
    }

    /// Draws the blocks that are listed. It must be called before the packet changes.
    #[inline(always)]
    pub(super) fn finish_polygons<S: Simd>(&mut self, simd: S, packet: &ScreenPacket) {
        match self.samples.len() {
            1 => self.cover_edges::<S, 1>(simd, packet),
            2 => self.cover_edges::<S, 2>(simd, packet),
            4 => self.cover_edges::<S, 4>(simd, packet),
            _ => self.cover_edges::<S, 8>(simd, packet),
        }
    }

    #[inline(never)]
    fn cover_edges<S: Simd, const SAMPLES: usize>(&mut self, simd: S, packet: &ScreenPacket) {
        simd.vectorize(
            #[inline(always)]
            || {
                let (count, bands, blocks) = (std::mem::take(&mut self.on_edges.len), self.bands, &mut self.blocks[..]);
                let (covered, _) = self.covered.as_chunks_mut::<SAMPLES>();
                let (covered, block_far) = (&mut covered[..blocks.len()], &mut self.block_far[..blocks.len()]);
                for &job in &self.on_edges.jobs[..count] {
                    let (lane, index, corner) = (Job(job).lane(), Job(job).block(bands), Job(job).corner(simd));
                    let outline = Outline { packet, lane, widening: None };
                    let mut new = [Words8::splat(simd, 0); SAMPLES];
                    for (new, &sample) in new.iter_mut().zip(const { places(SAMPLES as u32) }) {
                        *new = rows_to_tiles(simd, outline.rows(simd, corner, sample, packet.drawn_limits(lane)));
                    }
                    let depth = packet.slope(lane).farthest_in_tiles(simd, corner);
                    let far = blocks[index].cover(simd, &mut covered[index], new, depth);
                    // It may hold a demand, which is nearer.
                    block_far[index] = f32::from_bits(far.to_bits().max(block_far[index].to_bits()));
                }
            },
        );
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

/// Depths are taken at the corners of a tile or block. No sample is within a sixteenth of a pixel of
/// those, which is far more than their rounding error.
impl Slope {
    /// How much nearer than at its top left corner the plane gets in a rectangle of this size.
    #[inline(always)]
    fn rise(&self, size: Vec2) -> f32 {
        (Vec2::new(self.per_x, self.per_y) * size).max(Vec2::ZERO).element_sum()
    }

    #[inline(always)]
    fn fall(&self, size: Vec2) -> f32 {
        (Vec2::new(self.per_x, self.per_y) * size).min(Vec2::ZERO).element_sum()
    }

    #[inline(always)]
    fn clamp<S: Simd>(&self, depth: Floats8<S>) -> Floats8<S> {
        depth.min(self.nearest).max(self.farthest)
    }

    /// At the left of the screen, at the top of eight bands.
    #[inline(always)]
    fn down_the_bands<S: Simd>(&self, simd: S, first: usize) -> Floats8<S> {
        ((LANE8.load(simd) + first as i32 as f32) * BLOCK.y).mul_add(self.per_y, self.at_origin)
    }

    #[inline(always)]
    fn in_tiles<S: Simd>(&self, simd: S, [x, y]: [Floats8<S>; 2], offset: f32) -> Floats8<S> {
        let (x, y) = (x + TILE_X.load(simd), y + TILE_Y.load(simd));
        self.clamp(x.mul_add(self.per_x, y.mul_add(self.per_y, self.at_origin)) + offset)
    }

    #[inline(always)]
    fn farthest_in_tiles<S: Simd>(&self, simd: S, corner: [Floats8<S>; 2]) -> Floats8<S> {
        self.in_tiles(simd, corner, self.fall_in_tile)
    }
}
