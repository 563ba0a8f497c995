//! Dense detail is worth drawing only in front of something that the structure has left visible.
//! While it is drawn, the top level holds those things' depths, and an infinite depth elsewhere, so
//! every test and every draw skips the rest of the screen.

use super::{
    BLOCK_HEIGHT, BLOCK_WIDTH, OcclusionBuffer, Projector,
    boxes::{Extent, ScreenBox},
};
use crate::{geometry::Bounds, simd::*};

impl OcclusionBuffer {
    /// Calls `draw` with the buffer open only in front of `boxes`. Each comes with the largest
    /// share of the screen for which hiding it is worth the work.
    pub fn draw_on_demand(
        &mut self,
        projector: &Projector,
        boxes: impl Iterator<Item = (Bounds, f32)>,
        draw: impl FnOnce(&mut Self),
    ) {
        self.demand.clear();
        self.demand.resize(self.block_far.len(), f32::INFINITY);
        let screen_area = self.size.as_vec2().element_product();
        dispatch!(self.level, simd => {
            for (bounds, max_share) in boxes {
                if let Extent::Rect([left, top, right, bottom], nearest) = self.extent_of(simd, projector, ScreenBox::new(projector, &bounds))
                    && (right - left) as f32 * (bottom - top) as f32 <= screen_area * max_share
                {
                    for band in top as usize / BLOCK_HEIGHT..(bottom as usize).div_ceil(BLOCK_HEIGHT) {
                        for demand in &mut self.demand[band * self.columns..][left as usize / BLOCK_WIDTH..(right as usize).div_ceil(BLOCK_WIDTH)] {
                            *demand = demand.min(nearest);
                        }
                    }
                }
            }
            self.demand.iter_mut().zip(&self.block_far).for_each(|(demand, &far)| *demand = demand.max(far));
        });
        // The real top level is then out of date, but only too far, and tests go on to the tiles.
        std::mem::swap(&mut self.demand, &mut self.block_far);
        draw(self);
        std::mem::swap(&mut self.demand, &mut self.block_far);
    }
}
