//! Which blocks and which samples one projected polygon covers. A convex polygon meets each row in one *span* of `x`,
//! which runs from the greatest of its left edges to the least of its right edges.

use std::ops::Range;

use fearless_simd::mask32x8;
use glam::Vec2;

use super::{
    block::{BLOCK_HEIGHT, BLOCK_WIDTH, BlockCorner, PixelRect, band_tops},
    screen_packet::{NEAR_PLANE_EDGE, QUAD_EDGE, ScreenPacket, XRange},
};
use crate::simd::{eight::*, *};

/// A rectangle of up to this many columns is not worth narrowing to those that its polygon touches.
const MAX_UNNARROWED_COLUMNS: usize = 2;

/// The edges of one polygon of a packet.
#[derive(Clone, Copy)]
pub struct PolygonEdges<'a> {
    pub packet: &'a ScreenPacket,
    pub lane: usize,
    /// For an occludee, how many pixels the edges are moved outwards by.
    pub dilation: Option<f32>,
}

/// One lane of an [`EdgePacket`](super::screen_packet::EdgePacket).
#[derive(Clone, Copy)]
struct Edge {
    slope: f32,
    left: f32,
    right: f32,
}

/// A span for each of eight bands.
#[derive(Clone, Copy)]
struct Spans<S: Simd> {
    start: Floats8<S>,
    end: Floats8<S>,
}

/// Where a polygon is in eight bands.
pub struct BandSpans<S: Simd> {
    /// Holds all that the polygon covers on any row of each band.
    outer: Spans<S>,
    /// Holds only what it covers on every row of each band.
    inner: Spans<S>,
    /// The columns that it may touch in any of the bands.
    pub columns: Range<usize>,
}

impl PolygonEdges<'_> {
    /// Calls `visit` with each edge that the polygon has.
    #[inline(always)]
    fn for_each_edge(self, mut visit: impl FnMut(Edge)) {
        let Self { packet, lane, dilation } = self;
        for (index, edges) in packet.edges.iter().enumerate() {
            let has_edge = index < QUAD_EDGE
                || (index == QUAD_EDGE && packet.has_quads)
                || (index == NEAR_PLANE_EDGE && has_bit(packet.near_clipped_mask, lane));
            if !has_edge {
                continue;
            }

            let mut edge = Edge { slope: edges.slope.0[lane], left: edges.left.0[lane], right: edges.right.0[lane] };
            if let Some(pixels) = dilation {
                // The line moves that many pixels along both axes, which is this far along `x` alone.
                let shift = (edge.slope.abs() + 1.0) * pixels;
                edge.left -= shift;
                edge.right += shift;
            }
            visit(edge);
        }
    }

    /// A word for each row of a block, with a bit for each pixel whose `sample` is in the polygon and within `limits`.
    #[inline(always)]
    pub fn row_masks<S: Simd>(self, simd: S, corner: BlockCorner<S>, sample: Vec2, limits: XRange<f32>) -> Uints8<S> {
        // Each lane narrows the span of one row, at the height of the sample.
        let y = corner.y + (LANE_INDICES8.load(simd) + sample.y);
        let mut start = corner.x.at_least(limits.left);
        let mut end = splat8(simd, limits.right);
        self.for_each_edge(
            #[inline(always)]
            |edge| {
                // One of the edge's two intercepts is infinite, and changes nothing.
                start = start.at_least(y.mul_add(edge.slope, edge.left));
                end = end.at_most(y.mul_add(edge.slope, edge.right));
            },
        );

        // Measured from the sample of the pixel before the block, a position rounds down to the first pixel past it.
        let sample_before_block = corner.x + (sample.x - 1.0);
        // The span has the pixels that are past its start and not past its end. An end to the left of the block is held
        // at 0, which leaves none.
        let past_start = ones_from_bit(simd, start - sample_before_block);
        let past_end = ones_from_bit(simd, (end - sample_before_block).at_least(0.0));
        past_start & !past_end
    }

    /// The polygon's spans within `rect`, in eight bands. No sample is nearer to its pixel's top or bottom than
    /// `sample_inset`.
    #[inline(always)]
    pub fn band_spans<S: Simd>(self, simd: S, rect: PixelRect, first_band: usize, sample_inset: f32) -> BandSpans<S> {
        let [left, top, right, bottom] = [rect.left, rect.top, rect.right, rect.bottom].map(|side| side as i32 as f32);
        let band_top = band_tops(simd, first_band);
        let band_middle = band_top + BLOCK_HEIGHT as f32 / 2.0;
        let half_height = BLOCK_HEIGHT as f32 / 2.0 - sample_inset;

        // The spans start as wide as the rectangle, and each edge narrows them.
        let mut outer = Spans { start: splat8(simd, left), end: splat8(simd, right) };
        let mut inner = outer;
        self.for_each_edge(
            #[inline(always)]
            |edge| {
                let start = band_middle.mul_add(edge.slope, edge.left);
                let end = band_middle.mul_add(edge.slope, edge.right);
                // How far the edge moves between the middle of a band and its first or last row of samples.
                let run = splat8(simd, edge.slope).abs() * half_height;
                outer.start = outer.start.at_least(start - run);
                outer.end = outer.end.at_most(end + run);
                inner.start = inner.start.at_least(start + run);
                inner.end = inner.end.at_most(end - run);
            },
        );

        // Empty the spans of the bands that do not count, by ending them at 0. An outer span needs the polygon to touch
        // its band. An inner span needs the whole height of its band to be in the rectangle.
        let zero = splat8(simd, 0.0);
        let touches_band = band_top.simd_lt(bottom) & outer.start.simd_le(outer.end);
        let crosses_band = band_top.simd_ge(top) & band_top.simd_le(bottom - BLOCK_HEIGHT as f32);
        outer.end = touches_band.select(outer.end, zero);
        inner.end = crosses_band.select(inner.end, zero);

        let mut columns = rect.columns();
        if columns.len() > MAX_UNNARROWED_COLUMNS {
            // Empty spans end at 0, so they never widen the range on the right.
            let min_x = outer.start.at_most(right).to_int::<Ints8<S>>().reduce_min();
            let max_x = outer.end.to_int::<Ints8<S>>().reduce_max();
            columns = min_x as usize / BLOCK_WIDTH..(max_x as usize / BLOCK_WIDTH + 1).min(columns.end);
        }
        BandSpans { outer, inner, columns }
    }
}

impl<S: Simd> BandSpans<S> {
    /// A bit for each band in which the polygon may touch the block whose left is at `x`.
    #[inline(always)]
    pub fn overlap_mask(&self, x: Floats8<S>) -> u32 {
        movemask8(self.outer.start.simd_lt(x + BLOCK_WIDTH as f32) & self.outer.end.simd_gt(x))
    }

    /// The bands in which the polygon covers all of the block whose left is at `x`.
    #[inline(always)]
    pub fn covers_block(&self, x: Floats8<S>) -> mask32x8<S> {
        self.inner.start.simd_le(x) & self.inner.end.simd_ge(x + BLOCK_WIDTH as f32)
    }
}
