//! Which blocks and which samples one projected polygon covers.

use std::ops::Range;

use glam::Vec2;

use super::{
    block::{BLOCK_HEIGHT, BLOCK_WIDTH, PixelRect},
    screen_packet::ScreenPacket,
};
use crate::simd::{eight::*, *};

/// One polygon of a packet, moved outwards by `widening` pixels.
#[derive(Clone, Copy)]
pub struct PolygonEdges<'a> {
    pub packet: &'a ScreenPacket,
    pub lane: usize,
    pub dilation: Option<f32>,
}

/// For each of eight rows or bands, where the inside starts and ends.
#[derive(Clone, Copy)]
pub struct Spans<S: Simd> {
    start: Floats8<S>,
    end: Floats8<S>,
}

/// A polygon in eight bands.
pub struct BandSpans<S: Simd> {
    /// Where it is on any row of a band, and where it is on all.
    outer: Spans<S>,
    inner: Spans<S>,
    pub columns: Range<usize>,
}

impl PolygonEdges<'_> {
    /// Calls `visit` with each edge's slope and intercepts, as in [`Edges`](super::setup::Edges).
    #[inline(always)]
    fn for_each_edge(self, mut visit: impl FnMut(f32, f32, f32)) {
        let Self { packet, lane, dilation: widening } = self;
        for (index, edges) in packet.edges.iter().enumerate() {
            if index < 3
                || (index == 3 && packet.has_quads)
                || (index == 4 && packet.near_clipped_mask >> lane & 1 == 1)
            {
                let (slope, left, right) = (edges.slope.0[lane], edges.left.0[lane], edges.right.0[lane]);
                match widening.map(|pixels| (slope.abs() + 1.0) * pixels) {
                    Some(shift) => visit(slope, left - shift, right + shift),
                    None => visit(slope, left, right),
                }
            }
        }
    }

    /// In the block at `x` and `y`, a word for each row: the pixels whose `sample` is inside, and within `limits`.
    #[inline(always)]
    pub fn row_masks<S: Simd>(self, simd: S, [x, y]: [Floats8<S>; 2], sample: Vec2, limits: [f32; 2]) -> Uints8<S> {
        let y = y + (LANE_INDICES8.load(simd) + sample.y);
        let (mut from, mut to) = (x.at_least(limits[0]), splat8(simd, limits[1]));
        self.for_each_edge(
            #[inline(always)]
            |slope, left, right| {
                (from, to) = (from.at_least(y.mul_add(slope, left)), to.at_most(y.mul_add(slope, right)))
            },
        );
        let before_first = x + (sample.x - 1.0);
        ones_from_bit(simd, from - before_first) & !ones_from_bit(simd, (to - before_first).at_least(0.0))
    }

    /// For the bands from `first` on. No sample is nearer to its pixel's top or bottom than `inset`.
    #[inline(always)]
    pub fn band_spans<S: Simd>(self, simd: S, rect: PixelRect, first: usize, inset: f32) -> BandSpans<S> {
        let [left, top, right, bottom] = [rect.left, rect.top, rect.right, rect.bottom].map(|edge| edge as i32 as f32);
        let y = (LANE_INDICES8.load(simd) + first as i32 as f32) * BLOCK_HEIGHT as f32;
        let (middle, reach) = (y + BLOCK_HEIGHT as f32 / 2.0, BLOCK_HEIGHT as f32 / 2.0 - inset);
        let whole = Spans { start: splat8(simd, left), end: splat8(simd, right) };
        let (mut outer, mut inner) = (whole, whole);
        self.for_each_edge(
            #[inline(always)]
            |slope, left, right| {
                let (left, right) = (middle.mul_add(slope, left), middle.mul_add(slope, right));
                let lean = splat8(simd, slope).abs() * reach;
                (outer.start, outer.end) = (outer.start.at_least(left - lean), outer.end.at_most(right + lean));
                (inner.start, inner.end) = (inner.start.at_least(left + lean), inner.end.at_most(right - lean));
            },
        );
        let zero = splat8(simd, 0.0);
        outer.end = (y.simd_lt(bottom) & outer.start.simd_le(outer.end)).select(outer.end, zero);
        inner.end = (y.simd_ge(top) & y.simd_le(bottom - BLOCK_HEIGHT as f32)).select(inner.end, zero);
        let columns = if rect.columns().len() <= 2 {
            rect.columns()
        } else {
            let from = outer.start.at_most(right).to_int::<Ints8<S>>().reduce_min();
            let to = outer.end.to_int::<Ints8<S>>().reduce_max();
            from as usize / BLOCK_WIDTH..(to as usize / BLOCK_WIDTH + 1).min(rect.columns().end)
        };
        BandSpans { outer, inner, columns }
    }
}

impl<S: Simd> BandSpans<S> {
    /// A bit for each band in which it may touch the block at `x`.
    #[inline(always)]
    pub fn overlap_mask(&self, x: Floats8<S>) -> u32 {
        movemask8(self.outer.start.simd_lt(x + BLOCK_WIDTH as f32) & self.outer.end.simd_gt(x))
    }

    /// The bands in which it covers all of that block.
    #[inline(always)]
    pub fn full_coverage_mask(&self, x: Floats8<S>) -> fearless_simd::mask32x8<S> {
        self.inner.start.simd_le(x) & self.inner.end.simd_ge(x + BLOCK_WIDTH as f32)
    }
}
