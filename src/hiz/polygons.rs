//! Draws the polygons of a projected packet into the buffer, or tests them.

use fearless_simd::f32x4;
use glam::Vec2;

use super::{
    block::{BLOCK_HEIGHT, BLOCK_WIDTH, PixelRect, TILE_HEIGHT, TILE_WIDTH, rows_to_tiles},
    block_queue::{BlockJob, ONE_COLUMN_OFFSETS, TWO_COLUMN_OFFSETS},
    buffer::OcclusionBuffer,
    depth_plane::DepthPlane,
    masks::BlockSelection,
    projector::Projector,
    screen_packet::ScreenPacket,
    spans::PolygonEdges,
};
use crate::simd::{eight::*, *};

const TILE_SIZE: Vec2 = Vec2::new(TILE_WIDTH as f32, TILE_HEIGHT as f32);
const BLOCK_SIZE: Vec2 = Vec2::new(BLOCK_WIDTH as f32, BLOCK_HEIGHT as f32);

impl OcclusionBuffer {
    /// Draws the polygon, or lists its blocks for [`OcclusionBuffer::draw_blocks`].
    #[inline(always)]
    pub(super) fn draw_polygon<S: Simd>(&mut self, simd: S, packet: &ScreenPacket, lane: usize) {
        let rect = packet.pixel_rect(lane);
        if rect.columns().len() <= 2 && rect.bands().len() <= 4 {
            self.queue_small_polygon(simd, rect, packet.nearest.0[lane], lane);
        } else {
            self.queue_large_polygon(simd, rect, packet, lane);
            self.draw_full_blocks(simd, packet, lane);
            self.draw_blocks(packet, BlockSelection::Queued);
        }
    }

    /// For two columns of four blocks, at most. Finding which it touches would cost more than the work on them.
    #[inline(always)]
    fn queue_small_polygon<S: Simd>(&mut self, simd: S, rect: PixelRect, nearest: f32, lane: usize) {
        let (columns, bands) = (rect.columns(), rect.bands());
        let far = &self.block_far[columns.start * self.bands + bands.start..][..self.bands + 4];
        let far = f32x4::from_slice(simd, &far[..4]).combine(f32x4::from_slice(simd, &far[self.bands..]));
        let open = movemask8(far.simd_lt(nearest)) & (((1 << bands.len()) - 1) * (columns.len() as u32 * 16 - 15));
        self.partial_blocks.push_masked(
            simd,
            &TWO_COLUMN_OFFSETS,
            BlockJob::new(columns.start, bands.start, lane),
            open,
        );
    }

    #[inline(always)]
    fn queue_large_polygon<S: Simd>(&mut self, simd: S, rect: PixelRect, packet: &ScreenPacket, lane: usize) {
        let (outline, slope) = (PolygonEdges { packet, lane, dilation: None }, packet.depth_plane(lane));
        let (rise, fall, inset) =
            (slope.max_offset(BLOCK_SIZE), slope.min_offset(BLOCK_SIZE), self.sample_positions[0].y);
        for first in rect.bands().step_by(LANES8) {
            let strip = outline.band_spans(simd, rect, first, inset);
            let at_left = slope.at_band_starts(simd, first);
            let mut x = splat8(simd, (strip.columns.start * BLOCK_WIDTH) as i32 as f32);
            for column in strip.columns.clone() {
                let far = &mut self.block_far[column * self.bands + first..][..LANES8];
                let (old, depth) = (Floats8::from_slice(simd, far), x.mul_add(slope.dz_dx, at_left));
                let (open, fills) =
                    (movemask8((depth + rise).at_most(slope.nearest).simd_gt(old)), strip.full_coverage_mask(x));
                old.at_least(fills.select(slope.clamp(depth + fall), splat8(simd, 0.0))).store_slice(far);
                let (inside, on_edges) = (open & movemask8(fills), open & strip.overlap_mask(x) & !movemask8(fills));
                self.full_blocks.push_masked(simd, &ONE_COLUMN_OFFSETS, BlockJob::new(column, first, lane), inside);
                self.partial_blocks.push_masked(
                    simd,
                    &ONE_COLUMN_OFFSETS,
                    BlockJob::new(column, first, lane),
                    on_edges,
                );
                x += BLOCK_WIDTH as f32;
            }
        }
    }

    /// These blocks need no masks.
    #[inline(always)]
    fn draw_full_blocks<S: Simd>(&mut self, simd: S, packet: &ScreenPacket, lane: usize) {
        let (slope, count) = (packet.depth_plane(lane), std::mem::take(&mut self.full_blocks.len));
        let (blocks, bands) = (&mut self.blocks[..], self.bands);
        for &job in &self.full_blocks.jobs[..count] {
            let far = &mut blocks[BlockJob(job).block_index(bands)].far;
            far.0 = far.load(simd).at_least(slope.farthest_in_tiles(simd, BlockJob(job).corner(simd))).to_array();
        }
    }

    /// Whether any of the polygon, widened by its margins, may show.
    #[inline(always)]
    pub(super) fn is_polygon_visible<S: Simd>(
        &self,
        simd: S,
        projector: &Projector,
        packet: &ScreenPacket,
        lane: usize,
    ) -> bool {
        let slope = packet.depth_plane(lane);
        let widening = projector.margins.dilation(slope.nearest);
        let Some(rect) = packet.dilated_pixel_rect(simd, lane, widening, self.size) else { return false };
        let outline = PolygonEdges { packet, lane, dilation: Some(widening) };
        // A widened polygon keeps the depth that it had at its edge.
        let nearest = projector.margins.biased_depth(slope.nearest).max(0.0);
        let lift = (nearest - slope.nearest) + widening * (slope.dz_dx.abs() + slope.dz_dy.abs());
        let slope = DepthPlane { at_origin: slope.at_origin + lift, nearest, farthest: 0.0, ..slope };
        for first in rect.bands().step_by(LANES8) {
            let strip = outline.band_spans(simd, rect, first, 0.5);
            let at_left = slope.at_band_starts(simd, first) + slope.max_offset(BLOCK_SIZE);
            for column in strip.columns.clone() {
                let x = splat8(simd, (column * BLOCK_WIDTH) as i32 as f32);
                let depth = slope.clamp(x.mul_add(slope.dz_dx, at_left));
                let open = movemask8(depth.simd_ge(self.load_block_far(simd, column * self.bands + first)));
                for band in set_bits(open & strip.overlap_mask(x)).map(|offset| first + offset) {
                    let (corner, index) = (BlockJob::new(column, band, 0).corner(simd), column * self.bands + band);
                    let rows = outline.row_masks(simd, corner, Vec2::splat(0.5), [0.0, f32::MAX])
                        & rect.row_masks(simd, column, band);
                    let depth = slope.at_tile_corners(simd, corner, slope.max_offset(TILE_SIZE));
                    if self.blocks[index].is_any_sample_visible(
                        simd,
                        self.block_coverage(index),
                        rows_to_tiles(simd, rows),
                        depth,
                    ) {
                        return true;
                    }
                }
            }
        }
        false
    }
}
