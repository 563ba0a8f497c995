//! Draws the blocks that polygons' edges cross: makes their coverage masks, and merges them into the buffer.

use super::{
    block::{Block, BlockCorner, CoverageMask, PixelRect, rows_to_tiles},
    block_queue::BlockJob,
    buffer::OcclusionBuffer,
    sample_grid::standard_sample_positions,
    screen_packet::ScreenPacket,
    spans::PolygonEdges,
};
use crate::simd::{eight::*, *};

/// Which blocks to draw.
#[derive(Clone, Copy)]
pub enum BlockSelection {
    /// Those in the buffer's queue of partial blocks. They must be drawn before the packet changes.
    Queued,
    /// Those of `rect`, which holds the polygons in `mask`. Each block gets the union of those polygons.
    Union { rect: PixelRect, mask: u32 },
}

/// What a polygon, or several, add to a block.
struct BlockCoverage<S: Simd, const SAMPLES: usize> {
    /// A [`CoverageMask`] for each sample position.
    masks: [Uints8<S>; SAMPLES],
    /// The farthest depth in each tile.
    depth: Floats8<S>,
}

impl<S: Simd, const SAMPLES: usize> BlockCoverage<S, SAMPLES> {
    #[inline(always)]
    fn from_polygon(simd: S, packet: &ScreenPacket, lane: usize, corner: BlockCorner<S>) -> Self {
        let edges = PolygonEdges { packet, lane, dilation: None };
        let mut masks = [Uints8::splat(simd, 0); SAMPLES];
        for (mask, &sample) in masks.iter_mut().zip(const { standard_sample_positions(SAMPLES as u32) }) {
            let rows = edges.row_masks(simd, corner, sample, packet.pixel_x_range(lane));
            *mask = rows_to_tiles(simd, rows);
        }
        Self { masks, depth: packet.depth_plane(lane).farthest_in_tiles(simd, corner) }
    }

    /// The samples that any of the polygons in `polygon_mask` covers. Each tile gets the depth of the farthest polygon
    /// that touches it.
    #[inline(always)]
    fn from_union(simd: S, packet: &ScreenPacket, polygon_mask: u32, corner: BlockCorner<S>) -> Self {
        let zeros = Uints8::splat(simd, 0);
        let ones = Uints8::splat(simd, u32::MAX);
        let mut masks = [zeros; SAMPLES];
        // Depths are compared by their bits, and `ones` is greater than any.
        let mut depth_bits = ones;

        for lane in set_bits(polygon_mask) {
            let polygon = Self::from_polygon(simd, packet, lane, corner);
            let mut touched_pixels = zeros;
            for (union, mask) in masks.iter_mut().zip(polygon.masks) {
                *union |= mask;
                touched_pixels |= mask;
            }
            depth_bits = depth_bits.min(touched_pixels.simd_eq(0).select(ones, polygon.depth.bitcast()));
        }
        // A tile that no polygon touches keeps `ones`, which is not a depth. Its masks are empty, so the merge ignores
        // it.
        Self { masks, depth: depth_bits.bitcast() }
    }
}

/// The buffer's arrays, cut to one length so that one bounds check serves all three.
struct BlockWriter<'a, const SAMPLES: usize> {
    blocks: &'a mut [Block],
    coverage: &'a mut [[CoverageMask; SAMPLES]],
    block_far: &'a mut [f32],
    bands: usize,
}

impl<const SAMPLES: usize> BlockWriter<'_, SAMPLES> {
    #[inline(always)]
    fn merge<S: Simd>(&mut self, simd: S, index: usize, new: BlockCoverage<S, SAMPLES>) {
        let far = self.blocks[index].merge_coverage(simd, &mut self.coverage[index], new.masks, new.depth);
        // While detail is drawn, the top level may hold an occludee's depth, which is nearer and must stay.
        self.block_far[index] = f32::from_bits(far.to_bits().max(self.block_far[index].to_bits()));
    }

    #[inline(always)]
    fn draw_queued<S: Simd>(&mut self, simd: S, packet: &ScreenPacket, jobs: &[u32]) {
        for &job in jobs {
            let job = BlockJob(job);
            let coverage = BlockCoverage::from_polygon(simd, packet, job.lane(), job.corner(simd));
            self.merge(simd, job.block_index(self.bands), coverage);
        }
    }

    #[inline(always)]
    fn draw_union<S: Simd>(&mut self, simd: S, packet: &ScreenPacket, rect: PixelRect, polygon_mask: u32) {
        for column in rect.columns() {
            let in_column_mask = polygon_mask & packet.lanes_in_column(simd, column);
            for band in rect.bands() {
                // A block takes the polygons that reach into it, and are not wholly behind it.
                let index = column * self.bands + band;
                let nearer_mask = movemask(packet.nearest.load(simd).simd_gt(self.block_far[index]));
                let in_block_mask = in_column_mask & packet.lanes_in_band(simd, band) & nearer_mask;
                if in_block_mask != 0 {
                    let corner = BlockJob::new(column, band, 0).corner(simd);
                    self.merge(simd, index, BlockCoverage::from_union(simd, packet, in_block_mask, corner));
                }
            }
        }
    }
}

impl OcclusionBuffer {
    /// Draws some blocks of a packet's polygons, with the kernel for the buffer's sample count.
    #[inline(always)]
    pub(super) fn draw_blocks(&mut self, packet: &ScreenPacket, selection: BlockSelection) {
        if matches!(selection, BlockSelection::Queued) && self.partial_blocks.is_empty() {
            return;
        }
        match self.sample_positions.len() {
            1 => self.draw_masks::<1>(packet, selection),
            2 => self.draw_masks::<2>(packet, selection),
            4 => self.draw_masks::<4>(packet, selection),
            _ => self.draw_masks::<8>(packet, selection),
        }
    }

    /// This has a `dispatch!` of its own, so that its callers do not each hold a copy for every sample count.
    #[inline(never)]
    fn draw_masks<const SAMPLES: usize>(&mut self, packet: &ScreenPacket, selection: BlockSelection) {
        dispatch!(self.simd_level, simd => {
            let block_count = self.blocks.len();
            let (coverage, _) = self.coverage.as_chunks_mut();
            let mut writer = BlockWriter::<SAMPLES> {
                blocks: &mut self.blocks,
                coverage: &mut coverage[..block_count],
                block_far: &mut self.block_far[..block_count],
                bands: self.bands,
            };
            match selection {
                BlockSelection::Queued => writer.draw_queued(simd, packet, self.partial_blocks.take_jobs()),
                BlockSelection::Union { rect, mask } => writer.draw_union(simd, packet, rect, mask),
            }
        });
    }
}
