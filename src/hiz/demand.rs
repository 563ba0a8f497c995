//! Dense detail is worth drawing only in front of something that the structure has left visible.
//! While it is drawn, the top level holds those things' depths, and an infinite depth elsewhere, so
//! every test and every draw skips the rest of the screen.

use super::{
    buffer::OcclusionBuffer,
    extents::{Extent, Extents},
    projector::Projector,
};
use crate::{
    geometry::{Bounds, BoxPacket},
    simd::{eight::*, *},
};

/// Something that detail might hide.
#[derive(Clone, Copy)]
pub struct Demand {
    pub bounds: Bounds,
    /// The largest share of the screen for which hiding it is worth the work.
    pub max_share: f32,
}

impl OcclusionBuffer {
    /// Calls `draw` with the buffer open only in front of the demands.
    pub fn draw_on_demand(&mut self, projector: &Projector, demands: &[Demand], draw: impl FnOnce(&mut Self)) {
        dispatch!(self.level, simd => self.find_demand(simd, projector, demands));
        // The real top level is then out of date, but only too far, and tests go on to the tiles.
        std::mem::swap(&mut self.demand, &mut self.block_far);
        draw(self);
        std::mem::swap(&mut self.demand, &mut self.block_far);
    }

    #[inline(always)]
    fn find_demand<S: Simd>(&mut self, simd: S, projector: &Projector, demands: &[Demand]) {
        self.demand.clear();
        self.demand.resize(self.block_far.len(), f32::INFINITY);
        let screen_area = self.size.as_vec2().element_product();
        for demands in demands.chunks(EIGHT) {
            let extents = Extents::new(simd, projector, &BoxPacket::new(demands, |demand| demand.bounds));
            for lane in set_bits(extents.on_screen & ((1 << demands.len()) - 1)) {
                let Extent { rect, nearest } = extents.get(lane);
                let area = || (rect.right - rect.left) as f32 * (rect.bottom - rect.top) as f32;
                if nearest < f32::INFINITY && area() <= screen_area * demands[lane].max_share {
                    for column in rect.columns() {
                        for demand in &mut self.demand[column * self.bands..][rect.bands()] {
                            *demand = if nearest < *demand { nearest } else { *demand };
                        }
                    }
                }
            }
        }
        for (demand, &far) in self.demand.iter_mut().zip(&self.block_far) {
            *demand = if far > *demand { far } else { *demand };
        }
    }
}
