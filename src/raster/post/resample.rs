//! Filters an image of floats to another size, one axis after the other.

use glam::{UVec2, Vec2, Vec4};

use super::hdr_image::ROWS_PER_JOB;
use crate::{bevy_compat::post_process::bloom::BlurTap, parallel, simd::*};

/// A target with fewer texels is not worth more than one thread.
const MIN_PARALLEL_TEXELS: usize = 1 << 14;
/// Stands for a span that is known only at run time.
const ANY_SPAN: usize = 0;

/// An image of linear light, row by row.
#[derive(Default)]
pub struct FloatImage {
    pub size: UVec2,
    pub texels: Vec<Vec4>,
}

impl FloatImage {
    pub fn resize(&mut self, size: UVec2) {
        self.size = size;
        self.texels.resize(size.element_product() as usize, Vec4::ZERO);
    }
}

/// A blur with the same taps along both axes, and how its result is blended into the target.
pub struct SeparableFilter {
    pub taps: &'static [BlurTap],
    /// What the taps' offsets are multiplied by, to give texels of the source.
    pub step: Vec2,
    /// The weight of what the target held.
    pub destination_factor: f32,
    /// The weight of the blurred source.
    pub source_factor: f32,
}

/// The taps along one axis, turned into a weight for each texel that they read.
struct AxisWeights {
    /// How many neighbouring texels of the source each texel of the target reads.
    span: usize,
    /// For each texel of the target, the first of those.
    starts: Vec<usize>,
    /// For each texel of the target, `span` weights.
    weights: Vec<f32>,
}

impl AxisWeights {
    /// Every weight is multiplied by `factor`.
    fn new(taps: &[BlurTap], step: f32, source_len: u32, target_len: u32, factor: f32) -> Self {
        // The span reaches the farthest tap on both sides, with two more texels for rounding and the bilinear filter.
        let farthest_tap = taps.iter().fold(0.0, |farthest: f32, tap| farthest.max((tap.offset * step).abs()));
        let radius = farthest_tap.min(source_len as f32);
        let span = ((2.0 * radius).ceil() as usize + 2).min(source_len as usize);

        let mut starts = Vec::new();
        let mut weights = vec![0.0; span * target_len as usize];
        for (index, weights) in weights.chunks_mut(span).enumerate() {
            // Positions are in texels of the source, from the centre of its first.
            let center = (index as f32 + 0.5) * source_len as f32 / target_len as f32 - 0.5;

            // The span is moved to lie inside the source. The cast turns a negative start into zero.
            let start = ((center - radius) as usize).min(source_len as usize - span);
            let slot = |texel: usize| texel.saturating_sub(start).min(span - 1);

            // A tap is bilinear and clamped to the edge, so it shares its weight between two texels.
            for tap in taps {
                let position = (center + tap.offset * step).max(0.0).min((source_len - 1) as f32);
                let texel = position as usize;
                weights[slot(texel)] += tap.weight * (1.0 - position.fract()) * factor;
                weights[slot(texel + 1)] += tap.weight * position.fract() * factor;
            }
            starts.push(start);
        }
        Self { span, starts, weights }
    }

    /// For each texel of the target, the first texel that it reads and the weights from there on.
    #[inline(always)]
    fn iter(&self) -> impl Iterator<Item = (usize, &[f32])> {
        self.starts.iter().copied().zip(self.weights.chunks_exact(self.span))
    }
}

/// Filters `source` to the size of `target`, and blends it into that.
pub fn resample(source: &FloatImage, filter: &SeparableFilter, target: &mut FloatImage, threads: usize) {
    // The source's factor must apply once, so it is folded into the weights of one axis only.
    let horizontal = AxisWeights::new(filter.taps, filter.step.x, source.size.x, target.size.x, 1.0);
    let vertical = AxisWeights::new(filter.taps, filter.step.y, source.size.y, target.size.y, filter.source_factor);

    let width = target.size.x as usize;
    let threads = if target.texels.len() < MIN_PARALLEL_TEXELS { 1 } else { threads };
    let mut bands: Vec<_> = target.texels.chunks_mut(width * ROWS_PER_JOB).zip((0..).step_by(ROWS_PER_JOB)).collect();
    parallel::for_each_limited(&mut bands, threads, |(texels, first_row)| {
        // Each row is filtered down the columns into this line, and then along it, so no image is kept between the
        // axes.
        let mut line = vec![Vec4::ZERO; source.size.x as usize];
        for (row, (first_source_row, weights)) in texels.chunks_mut(width).zip(vertical.iter().skip(*first_row)) {
            dispatch!(detected_level(), _simd => {
                filter_vertical(source, first_source_row, weights, &mut line);
                filter_horizontal(&horizontal, filter.destination_factor, &line, row);
            });
        }
    });
}

/// Fills `line` with a weighted sum of the source's rows.
#[inline(always)]
fn filter_vertical(source: &FloatImage, first_row: usize, weights: &[f32], line: &mut [Vec4]) {
    line.fill(Vec4::ZERO);
    for (texels, &weight) in source.texels[first_row * line.len()..].chunks(line.len()).zip(weights) {
        // As plain floats, the loop is compiled to the widest vectors.
        let sums: &mut [f32] = bytemuck::cast_slice_mut(line);
        let values: &[f32] = bytemuck::cast_slice(texels);
        for (sum, value) in sums.iter_mut().zip(values) {
            *sum += value * weight;
        }
    }
}

/// Filters `line` along its length, and blends it into a row of the target.
#[inline(always)]
fn filter_horizontal(axis: &AxisWeights, destination_factor: f32, line: &[Vec4], row: &mut [Vec4]) {
    // The usual spans get loops of their own, which the compiler unrolls.
    match axis.span {
        4 => filter_spans::<4>(axis, destination_factor, line, row),
        6 => filter_spans::<6>(axis, destination_factor, line, row),
        7 => filter_spans::<7>(axis, destination_factor, line, row),
        _ => filter_spans::<ANY_SPAN>(axis, destination_factor, line, row),
    }
}

#[inline(always)]
fn filter_spans<const SPAN: usize>(axis: &AxisWeights, destination_factor: f32, line: &[Vec4], row: &mut [Vec4]) {
    let span = if SPAN == ANY_SPAN { axis.span } else { SPAN };
    for (texel, (start, weights)) in row.iter_mut().zip(axis.iter()) {
        let mut sum = *texel * destination_factor;
        for (value, &weight) in line[start..][..span].iter().zip(&weights[..span]) {
            sum += *value * weight;
        }
        *texel = sum;
    }
}
