//! Draws one polygon of a projected packet into the buffer, or tests it against the buffer.

use fearless_simd::f32x4;
use glam::Vec2;

use super::{
    block::{BLOCK_HEIGHT, BLOCK_WIDTH, PixelRect, TILE_HEIGHT, TILE_WIDTH, column_left, rows_to_tiles},
    block_queue::{BlockJob, ONE_COLUMN_OFFSETS, TWO_COLUMN_OFFSETS},
    buffer::OcclusionBuffer,
    depth_plane::DepthPlane,
    masks::BlockSelection,
    projector::Projector,
    screen_packet::{ScreenPacket, XRange},
    spans::PolygonEdges,
};
use crate::simd::{eight::*, *};

const TILE_SIZE: Vec2 = Vec2::new(TILE_WIDTH as f32, TILE_HEIGHT as f32);
const BLOCK_SIZE: Vec2 = Vec2::new(BLOCK_WIDTH as f32, BLOCK_HEIGHT as f32);

/// A polygon is small if its rectangle is within the blocks of [`TWO_COLUMN_OFFSETS`].
const SMALL_POLYGON_COLUMNS: usize = 2;
const SMALL_POLYGON_BANDS: usize = 4;

/// An occludee is dilated, so one sample at the centre stands for each of its pixels.
const PIXEL_CENTER: Vec2 = Vec2::splat(0.5);

impl OcclusionBuffer {
    /// Draws a large polygon at once. A small one only has its blocks queued for [`OcclusionBuffer::draw_blocks`].
    #[inline(always)]
    pub(super) fn draw_polygon<S: Simd>(&mut self, simd: S, packet: &ScreenPacket, lane: usize) {
        let rect = packet.pixel_rect(lane);
        if rect.columns().len() <= SMALL_POLYGON_COLUMNS && rect.bands().len() <= SMALL_POLYGON_BANDS {
            self.queue_small_polygon(simd, rect, packet.nearest.0[lane], lane);
        } else {
            // The queues have room for only one large polygon.
            self.queue_large_polygon(simd, rect, packet, lane);
            self.draw_full_blocks(simd, packet, lane);
            self.draw_blocks(packet, BlockSelection::Queued);
        }
    }

    /// Queues each block of a small polygon's rectangle that it is not wholly behind. Finding which of them it touches
    /// would cost more than drawing them.
    #[inline(always)]
    fn queue_small_polygon<S: Simd>(&mut self, simd: S, rect: PixelRect, nearest: f32, lane: usize) {
        let columns = rect.columns();
        let bands = rect.bands();

        // Load the top level for four bands of two columns, whether or not the rectangle has them all.
        let far = &self.block_far[self.block_index(columns.start, bands.start)..][..self.bands + SMALL_POLYGON_BANDS];
        let first_column = f32x4::from_slice(simd, &far[..SMALL_POLYGON_BANDS]);
        let second_column = f32x4::from_slice(simd, &far[self.bands..]);
        let nearer_mask = movemask8(first_column.combine(second_column).simd_lt(nearest));

        // The factor is 0x01 for one column. For two it is 0x11, which repeats the bands' bits for the second.
        let column_factor = columns.len() as u32 * 0x10 - 0x0f;
        let in_rect_mask = first_lanes_mask(bands.len()) * column_factor;

        let first_job = BlockJob::new(columns.start, bands.start, lane);
        self.partial_blocks.push_masked(simd, &TWO_COLUMN_OFFSETS, first_job, nearer_mask & in_rect_mask);
    }

    /// Queues each block that a polygon touches and is not wholly behind, as full or as partial. It brings the top
    /// level of the full ones up to date as it goes.
    #[inline(always)]
    fn queue_large_polygon<S: Simd>(&mut self, simd: S, rect: PixelRect, packet: &ScreenPacket, lane: usize) {
        let edges = PolygonEdges { packet, lane, dilation: None };
        let plane = packet.depth_plane(lane);
        // Added to the depth at a block's top left corner, these give the plane's range of depths in that block.
        let nearest_offset = plane.max_offset(BLOCK_SIZE);
        let farthest_offset = plane.min_offset(BLOCK_SIZE);
        // The samples are evenly spaced from top to bottom, so the first is as near to a pixel's top as the last is to
        // its bottom.
        let sample_inset = self.sample_positions[0].y;

        // Each step handles eight blocks down a column.
        for first_band in rect.bands().step_by(LANES8) {
            let spans = edges.band_spans(simd, rect, first_band, sample_inset);
            let depth_at_left = plane.at_band_starts(simd, first_band);
            let mut x = column_left(simd, spans.columns.start);
            for column in spans.columns.clone() {
                // Find the blocks in which the polygon may be nearer than what is there.
                let index = self.block_index(column, first_band);
                let far = &mut self.block_far[index..][..LANES8];
                let old_far = Floats8::from_slice(simd, far);
                let corner_depth = x.mul_add(plane.dz_dx, depth_at_left);
                let nearer_mask = movemask8((corner_depth + nearest_offset).at_most(plane.nearest).simd_gt(old_far));

                // A full block is at least as near as the polygon's farthest depth in it. A depth of 0 changes nothing.
                let is_full = spans.covers_block(x);
                let full_depth = is_full.select(plane.clamp(corner_depth + farthest_offset), splat8(simd, 0.0));
                old_far.at_least(full_depth).store_slice(far);

                // Full blocks need only a depth for each tile. The others that the polygon touches need masks.
                let full_mask = nearer_mask & movemask8(is_full);
                let partial_mask = nearer_mask & spans.overlap_mask(x) & !movemask8(is_full);
                let first_job = BlockJob::new(column, first_band, lane);
                self.full_blocks.push_masked(simd, &ONE_COLUMN_OFFSETS, first_job, full_mask);
                self.partial_blocks.push_masked(simd, &ONE_COLUMN_OFFSETS, first_job, partial_mask);
                x += BLOCK_WIDTH as f32;
            }
        }
    }

    /// Draws the queued blocks that a polygon covers whole, which need no masks.
    #[inline(always)]
    fn draw_full_blocks<S: Simd>(&mut self, simd: S, packet: &ScreenPacket, lane: usize) {
        let plane = packet.depth_plane(lane);
        let blocks = &mut self.blocks[..];
        let bands = self.bands;
        for &job in self.full_blocks.take_jobs() {
            let job = BlockJob(job);
            let far = &mut blocks[job.block_index(bands)].far;
            // Each tile's `far` can only come nearer. If it passes the working layer, that layer stops counting.
            let depth = plane.farthest_in_tiles(simd, job.corner(simd));
            far.0 = far.load(simd).at_least(depth).to_array();
        }
    }

    /// Whether any of a polygon may be visible, with an occludee's margins.
    #[inline(always)]
    pub(super) fn is_polygon_visible<S: Simd>(
        &self,
        simd: S,
        projector: &Projector,
        packet: &ScreenPacket,
        lane: usize,
    ) -> bool {
        // Dilate the polygon and bring it nearer. If its rectangle is then off screen, it cannot be visible.
        let plane = packet.depth_plane(lane);
        let dilation = projector.margins.dilation(plane.nearest);
        let Some(rect) = packet.dilated_pixel_rect(simd, lane, dilation, self.size) else { return false };
        let edges = PolygonEdges { packet, lane, dilation: Some(dilation) };
        let plane = occludee_plane(plane, projector, dilation);

        for first_band in rect.bands().step_by(LANES8) {
            let spans = edges.band_spans(simd, rect, first_band, PIXEL_CENTER.y);
            let nearest_at_left = plane.at_band_starts(simd, first_band) + plane.max_offset(BLOCK_SIZE);
            for column in spans.columns.clone() {
                // The top level rules out eight blocks at a time, and only the rest have their tiles tested.
                let x = column_left(simd, column);
                let nearest = plane.clamp(x.mul_add(plane.dz_dx, nearest_at_left));
                let open_mask = movemask8(nearest.simd_ge(self.load_block_far(simd, column, first_band)));
                for offset in set_bits(open_mask & spans.overlap_mask(x)) {
                    if self.is_polygon_visible_in_block(simd, edges, &plane, rect, column, first_band + offset) {
                        return true;
                    }
                }
            }
        }
        false
    }

    #[inline(always)]
    fn is_polygon_visible_in_block<S: Simd>(
        &self,
        simd: S,
        edges: PolygonEdges,
        plane: &DepthPlane,
        rect: PixelRect,
        column: usize,
        band: usize,
    ) -> bool {
        // Dilated edges meet far beyond a sharp corner, so the rectangle limits the pixels too.
        let corner = BlockJob::new(column, band, 0).corner(simd);
        let inside_edges = edges.row_masks(simd, corner, PIXEL_CENTER, XRange { left: 0.0, right: f32::MAX });
        let pixels = rows_to_tiles(simd, inside_edges & rect.row_masks(simd, column, band));

        // Each tile is tested at the nearest that the polygon can be in it.
        let nearest = plane.at_tile_corners(simd, corner, plane.max_offset(TILE_SIZE));
        let index = self.block_index(column, band);
        self.blocks[index].is_any_sample_visible(simd, self.block_coverage(index), pixels, nearest)
    }
}

/// A polygon's depth plane, moved towards the eye by an occludee's margins.
#[inline(always)]
fn occludee_plane(plane: DepthPlane, projector: &Projector, dilation: f32) -> DepthPlane {
    let nearest = projector.margins.biased_depth(plane.nearest).max(0.0);
    let bias = nearest - plane.nearest;
    // What dilation adds to the polygon must be as near as the edge that it came from.
    let dilation_bias = dilation * (plane.dz_dx.abs() + plane.dz_dy.abs());
    DepthPlane { at_origin: plane.at_origin + (bias + dilation_bias), nearest, farthest: 0.0, ..plane }
}
