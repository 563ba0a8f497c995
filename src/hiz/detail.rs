//! Dense detail is worth drawing only in front of something that the structure has left visible.
//! While it is drawn, the top level holds those things' depths, and an infinite depth elsewhere, so
//! every test and every draw skips the rest of the screen.

use super::{
    buffer::OcclusionBuffer,
    projected_bounds::{ProjectedBounds, ProjectedBoundsPacket},
    projector::Projector,
};
use crate::{
    geometry::{Bounds, BoxPacket},
    simd::{eight::*, *},
};

/// Something that detail might hide.
#[derive(Clone, Copy)]
pub struct Occludee {
    pub bounds: Bounds,
    /// The largest share of the screen for which hiding it is worth the work.
    pub max_screen_fraction: f32,
}

impl OcclusionBuffer {
    /// Calls `draw` with the buffer open only in front of the demands.
    pub fn draw_in_front_of(&mut self, projector: &Projector, demands: &[Occludee], draw: impl FnOnce(&mut Self)) {
        dispatch!(self.simd_level, simd => self.compute_detail_block_far(simd, projector, demands));
        // The real top level is then out of date, but only too far, and tests go on to the tiles.
        std::mem::swap(&mut self.detail_block_far, &mut self.block_far);
        draw(self);
        std::mem::swap(&mut self.detail_block_far, &mut self.block_far);
    }

    #[inline(always)]
    fn compute_detail_block_far<S: Simd>(&mut self, simd: S, projector: &Projector, demands: &[Occludee]) {
        self.detail_block_far.clear();
        self.detail_block_far.resize(self.block_far.len(), f32::INFINITY);
        let screen_area = self.size.as_vec2().element_product();
        for demands in demands.chunks(LANES8) {
            let extents = ProjectedBoundsPacket::new(simd, projector, &BoxPacket::new(demands, |demand| demand.bounds));
            for lane in set_bits(extents.on_screen_mask & ((1 << demands.len()) - 1)) {
                let ProjectedBounds { rect, nearest } = extents.get(lane);
                let area = || (rect.right - rect.left) as f32 * (rect.bottom - rect.top) as f32;
                if nearest < f32::INFINITY && area() <= screen_area * demands[lane].max_screen_fraction {
                    for column in rect.columns() {
                        for demand in &mut self.detail_block_far[column * self.bands..][rect.bands()] {
                            *demand = if nearest < *demand { nearest } else { *demand };
                        }
                    }
                }
            }
        }
        for (demand, &far) in self.detail_block_far.iter_mut().zip(&self.block_far) {
            *demand = if far > *demand { far } else { *demand };
        }
    }
}
