//! Draws the blocks that polygons' edges cross: makes their masks, and merges them into the buffer.

use super::{
    block::{Block, CoverageMask, PixelRect, rows_to_tiles},
    block_queue::BlockJob,
    buffer::OcclusionBuffer,
    sample_grid::standard_sample_positions,
    screen_packet::ScreenPacket,
    spans::PolygonEdges,
};
use crate::simd::{eight::*, *};

#[derive(Clone, Copy)]
pub enum BlockSelection {
    /// Those in the buffer's list. They must be drawn before the packet changes.
    Queued,
    /// Those of a rectangle that holds these polygons. Each gets their union.
    Union { rect: PixelRect, lanes: u32 },
}

/// What a polygon, or several, add to a block.
struct BlockCoverage<S: Simd, const SAMPLES: usize> {
    coverage: [Uints8<S>; SAMPLES],
    depth: Floats8<S>,
}

impl<S: Simd, const SAMPLES: usize> BlockCoverage<S, SAMPLES> {
    #[inline(always)]
    fn from_polygon(simd: S, packet: &ScreenPacket, lane: usize, corner: [Floats8<S>; 2]) -> Self {
        let (outline, mut coverage) =
            (PolygonEdges { packet, lane, dilation: None }, [Uints8::splat(simd, 0); SAMPLES]);
        for (coverage, &sample) in coverage.iter_mut().zip(const { standard_sample_positions(SAMPLES as u32) }) {
            *coverage = rows_to_tiles(simd, outline.row_masks(simd, corner, sample, packet.pixel_x_range(lane)));
        }
        Self { coverage, depth: packet.depth_plane(lane).farthest_in_tiles(simd, corner) }
    }

    #[inline(always)]
    fn from_union(simd: S, packet: &ScreenPacket, lanes: u32, corner: [Floats8<S>; 2]) -> Self {
        let (none, all) = (Uints8::splat(simd, 0), Uints8::splat(simd, u32::MAX));
        let (mut union, mut depth) = ([none; SAMPLES], all);
        for lane in set_bits(lanes) {
            let (patch, mut any) = (Self::from_polygon(simd, packet, lane, corner), none);
            for (union, coverage) in union.iter_mut().zip(patch.coverage) {
                (*union, any) = (*union | coverage, any | coverage);
            }
            depth = depth.min(any.simd_eq(0).select(all, patch.depth.bitcast()));
        }
        Self { coverage: union, depth: depth.bitcast() }
    }
}

/// The buffer's memory, with all of one length.
struct BlockWriter<'a, const SAMPLES: usize> {
    blocks: &'a mut [Block],
    coverage: &'a mut [[CoverageMask; SAMPLES]],
    block_far: &'a mut [f32],
    bands: usize,
}

impl<const SAMPLES: usize> BlockWriter<'_, SAMPLES> {
    #[inline(always)]
    fn merge<S: Simd>(&mut self, simd: S, index: usize, patch: BlockCoverage<S, SAMPLES>) {
        let far = self.blocks[index].merge_coverage(simd, &mut self.coverage[index], patch.coverage, patch.depth);
        // It may hold a demand, which is nearer.
        self.block_far[index] = f32::from_bits(far.to_bits().max(self.block_far[index].to_bits()));
    }

    #[inline(always)]
    fn draw_queued<S: Simd>(&mut self, simd: S, packet: &ScreenPacket, jobs: &[u32]) {
        for job in jobs.iter().copied().map(BlockJob) {
            self.merge(
                simd,
                job.block_index(self.bands),
                BlockCoverage::from_polygon(simd, packet, job.lane(), job.corner(simd)),
            );
        }
    }

    #[inline(always)]
    fn draw_union<S: Simd>(&mut self, simd: S, packet: &ScreenPacket, rect: PixelRect, lanes: u32) {
        for column in rect.columns() {
            let in_column = lanes & packet.lanes_in_column(simd, column);
            for band in rect.bands() {
                let index = column * self.bands + band;
                let nearer = movemask(packet.nearest.load(simd).simd_gt(self.block_far[index]));
                let lanes = in_column & packet.lanes_in_band(simd, band) & nearer;
                if lanes != 0 {
                    self.merge(
                        simd,
                        index,
                        BlockCoverage::from_union(simd, packet, lanes, BlockJob::new(column, band, 0).corner(simd)),
                    );
                }
            }
        }
    }
}

impl OcclusionBuffer {
    #[inline(always)]
    pub(super) fn draw_blocks(&mut self, packet: &ScreenPacket, blocks: BlockSelection) {
        match self.sample_positions.len() {
            _ if matches!(blocks, BlockSelection::Queued) && self.partial_blocks.len == 0 => {}
            1 => self.draw_masks::<1>(packet, blocks),
            2 => self.draw_masks::<2>(packet, blocks),
            4 => self.draw_masks::<4>(packet, blocks),
            _ => self.draw_masks::<8>(packet, blocks),
        }
    }

    #[inline(never)]
    fn draw_masks<const SAMPLES: usize>(&mut self, packet: &ScreenPacket, blocks: BlockSelection) {
        dispatch!(self.simd_level, simd => {
            let count = self.blocks.len();
            let mut target = BlockWriter::<SAMPLES> {
                blocks: &mut self.blocks,
                coverage: &mut self.coverage.as_chunks_mut().0[..count],
                block_far: &mut self.block_far[..count],
                bands: self.bands,
            };
            match blocks {
                BlockSelection::Queued => target.draw_queued(
                    simd,
                    packet,
                    &self.partial_blocks.jobs[..std::mem::take(&mut self.partial_blocks.len)],
                ),
                BlockSelection::Union { rect, lanes } => target.draw_union(simd, packet, rect, lanes),
            }
        });
    }
}
