//! Draws the blocks that polygons' edges cross: makes their masks, and merges them into the buffer.

use super::{
    block::{Block, Coverage, Rect, rows_to_tiles},
    buffer::OcclusionBuffer,
    jobs::Job,
    outline::Outline,
    projector::places,
    setup::ScreenPacket,
};
use crate::simd::{eight::*, *};

#[derive(Clone, Copy)]
pub enum Blocks {
    /// Those in the buffer's list. They must be drawn before the packet changes.
    Listed,
    /// Those of a rectangle that holds these polygons. Each gets their union.
    Shared { rect: Rect, lanes: u32 },
}

/// What a polygon, or several, add to a block.
struct Patch<S: Simd, const SAMPLES: usize> {
    coverage: [Words8<S>; SAMPLES],
    depth: Floats8<S>,
}

impl<S: Simd, const SAMPLES: usize> Patch<S, SAMPLES> {
    #[inline(always)]
    fn of_polygon(simd: S, packet: &ScreenPacket, lane: usize, corner: [Floats8<S>; 2]) -> Self {
        let (outline, mut coverage) = (Outline { packet, lane, widening: None }, [Words8::splat(simd, 0); SAMPLES]);
        for (coverage, &sample) in coverage.iter_mut().zip(const { places(SAMPLES as u32) }) {
            *coverage = rows_to_tiles(simd, outline.rows(simd, corner, sample, packet.drawn_limits(lane)));
        }
        Self { coverage, depth: packet.slope(lane).farthest_in_tiles(simd, corner) }
    }

    #[inline(always)]
    fn of_union(simd: S, packet: &ScreenPacket, lanes: u32, corner: [Floats8<S>; 2]) -> Self {
        let (none, all) = (Words8::splat(simd, 0), Words8::splat(simd, u32::MAX));
        let (mut union, mut depth) = ([none; SAMPLES], all);
        for lane in set_bits(lanes) {
            let (patch, mut any) = (Self::of_polygon(simd, packet, lane, corner), none);
            for (union, coverage) in union.iter_mut().zip(patch.coverage) {
                (*union, any) = (*union | coverage, any | coverage);
            }
            depth = depth.min(any.simd_eq(0).select(all, patch.depth.bitcast()));
        }
        Self { coverage: union, depth: depth.bitcast() }
    }
}

/// The buffer's memory, with all of one length.
struct Target<'a, const SAMPLES: usize> {
    blocks: &'a mut [Block],
    covered: &'a mut [[Coverage; SAMPLES]],
    block_far: &'a mut [f32],
    bands: usize,
}

impl<const SAMPLES: usize> Target<'_, SAMPLES> {
    #[inline(always)]
    fn merge<S: Simd>(&mut self, simd: S, index: usize, patch: Patch<S, SAMPLES>) {
        let far = self.blocks[index].cover(simd, &mut self.covered[index], patch.coverage, patch.depth);
        // It may hold a demand, which is nearer.
        self.block_far[index] = f32::from_bits(far.to_bits().max(self.block_far[index].to_bits()));
    }

    #[inline(always)]
    fn draw_listed<S: Simd>(&mut self, simd: S, packet: &ScreenPacket, jobs: &[u32]) {
        for job in jobs.iter().copied().map(Job) {
            self.merge(simd, job.block(self.bands), Patch::of_polygon(simd, packet, job.lane(), job.corner(simd)));
        }
    }

    #[inline(always)]
    fn draw_shared<S: Simd>(&mut self, simd: S, packet: &ScreenPacket, rect: Rect, lanes: u32) {
        for column in rect.columns() {
            let in_column = lanes & packet.in_column(simd, column);
            for band in rect.bands() {
                let index = column * self.bands + band;
                let nearer = bits(packet.nearest.load(simd).simd_gt(self.block_far[index]));
                let lanes = in_column & packet.in_band(simd, band) & nearer;
                if lanes != 0 {
                    self.merge(
                        simd,
                        index,
                        Patch::of_union(simd, packet, lanes, Job::new(column, band, 0).corner(simd)),
                    );
                }
            }
        }
    }
}

impl OcclusionBuffer {
    #[inline(always)]
    pub(super) fn draw_blocks<S: Simd>(&mut self, simd: S, packet: &ScreenPacket, blocks: Blocks) {
        match self.samples.len() {
            _ if matches!(blocks, Blocks::Listed) && self.on_edges.len == 0 => {}
            1 => self.draw_masks::<S, 1>(simd, packet, blocks),
            2 => self.draw_masks::<S, 2>(simd, packet, blocks),
            4 => self.draw_masks::<S, 4>(simd, packet, blocks),
            _ => self.draw_masks::<S, 8>(simd, packet, blocks),
        }
    }

    #[inline(never)]
    fn draw_masks<S: Simd, const SAMPLES: usize>(&mut self, simd: S, packet: &ScreenPacket, blocks: Blocks) {
        simd.vectorize(
            #[inline(always)]
            || {
                let count = self.blocks.len();
                let mut target = Target::<SAMPLES> {
                    blocks: &mut self.blocks,
                    covered: &mut self.covered.as_chunks_mut().0[..count],
                    block_far: &mut self.block_far[..count],
                    bands: self.bands,
                };
                match blocks {
                    Blocks::Listed => {
                        target.draw_listed(simd, packet, &self.on_edges.jobs[..std::mem::take(&mut self.on_edges.len)])
                    }
                    Blocks::Shared { rect, lanes } => target.draw_shared(simd, packet, rect, lanes),
                }
            },
        );
    }
}
