//! Limits the drawing of dense detail to where it may cull something.
//!
//! Detail is worth drawing only in front of an occludee that the structure has left visible. While it is drawn, the top
//! level holds those occludees' depths, and an infinite depth elsewhere. Every test and every draw then skips the rest
//! of the screen, as if that were occluded.

use super::{
    buffer::OcclusionBuffer,
    projected_bounds::{ProjectedBounds, ProjectedBoundsPacket},
    projector::Projector,
};
use crate::{
    geometry::{Bounds, BoxPacket},
    simd::{eight::*, *},
};

/// Something that detail might occlude.
#[derive(Clone, Copy)]
pub struct Occludee {
    pub bounds: Bounds,
    /// The largest fraction of the screen for which culling it is worth the work.
    pub max_screen_fraction: f32,
}

impl OcclusionBuffer {
    /// Calls `draw` with the buffer open only in front of the occludees.
    pub fn draw_in_front_of(&mut self, projector: &Projector, occludees: &[Occludee], draw: impl FnOnce(&mut Self)) {
        dispatch!(self.simd_level, simd => self.compute_detail_block_far(simd, projector, occludees));

        // The real top level misses what is drawn meanwhile. That leaves it too far, which is safe: tests go on to the
        // tiles.
        std::mem::swap(&mut self.detail_block_far, &mut self.block_far);
        draw(self);
        std::mem::swap(&mut self.detail_block_far, &mut self.block_far);
    }

    #[inline(always)]
    fn compute_detail_block_far<S: Simd>(&mut self, simd: S, projector: &Projector, occludees: &[Occludee]) {
        // Every block starts closed, since nothing is nearer than an infinite depth.
        self.detail_block_far.clear();
        self.detail_block_far.resize(self.block_far.len(), f32::INFINITY);

        let screen_area = self.size.as_vec2().element_product();
        for batch in occludees.chunks(LANES8) {
            let boxes = BoxPacket::new(batch, |occludee| occludee.bounds);
            let projected = ProjectedBoundsPacket::new(simd, projector, &boxes);
            for lane in set_bits(projected.on_screen_mask & first_lanes_mask(batch.len())) {
                // Nothing can occlude a box that crosses the eye's plane.
                let bounds @ ProjectedBounds { rect, nearest } = projected.get(lane);
                if nearest < f32::INFINITY {
                    // The larger an occludee is on screen, the more detail would have to be drawn to occlude it.
                    let area = (rect.right - rect.left) as f32 * (rect.bottom - rect.top) as f32;
                    if area <= screen_area * batch[lane].max_screen_fraction {
                        self.open_blocks_in_front_of(bounds);
                    }
                }
            }
        }

        // Detail is of no use behind what is drawn already.
        for (limit, &far) in self.detail_block_far.iter_mut().zip(&self.block_far) {
            *limit = if far > *limit { far } else { *limit };
        }
    }

    /// Lets detail be drawn in an occludee's blocks, as far back as its nearest depth.
    #[inline(always)]
    fn open_blocks_in_front_of(&mut self, ProjectedBounds { rect, nearest }: ProjectedBounds) {
        for column in rect.columns() {
            let column_start = self.block_index(column, 0);
            for limit in &mut self.detail_block_far[column_start..][rect.bands()] {
                // This is faster than `f32::min`, which looks for NaN.
                *limit = if nearest < *limit { nearest } else { *limit };
            }
        }
    }
}
