//! Filters a picture of floats to another size, one axis after the other.

use glam::{UVec2, Vec2, Vec4};

use super::hdr_image::ROWS_PER_JOB;
use crate::{parallel, simd::*};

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

pub struct SeparableFilter {
    /// Each is an offset in steps and a weight, and is read bilinearly.
    pub taps: &'static [(f32, f32)],
    /// In the source's texels.
    pub step: Vec2,
    /// The factors of what the target held, and of the result.
    pub destination_factor: f32,
    pub source_factor: f32,
}

/// Along one axis: for each of the target's texels, the first of the source's that it reads and `span` weights.
struct AxisWeights {
    span: usize,
    starts: Vec<usize>,
    values: Vec<f32>,
}

impl AxisWeights {
    fn new(taps: &[(f32, f32)], step: f32, source: u32, target: u32, share: f32) -> Self {
        let reach = taps.iter().fold(0.0, |most: f32, tap| most.max((tap.0 * step).abs())).min(source as f32);
        let span = ((2.0 * reach).ceil() as usize + 2).min(source as usize);
        let (mut starts, mut values) = (Vec::new(), vec![0.0; span * target as usize]);
        for (index, values) in values.chunks_mut(span).enumerate() {
            let centre = (index as f32 + 0.5) * source as f32 / target as f32 - 0.5;
            let start = ((centre - reach) as usize).min(source as usize - span);
            for &(offset, weight) in taps {
                let position = (centre + offset * step).max(0.0).min((source - 1) as f32);
                for (texel, part) in
                    [(position as usize, 1.0 - position.fract()), (position as usize + 1, position.fract())]
                {
                    values[texel.saturating_sub(start).min(span - 1)] += weight * part * share;
                }
            }
            starts.push(start);
        }
        Self { span, starts, values }
    }

    #[inline(always)]
    fn iter(&self) -> impl Iterator<Item = (usize, &[f32])> {
        self.starts.iter().copied().zip(self.values.chunks_exact(self.span))
    }
}

pub fn resample(source: &FloatImage, filter: &SeparableFilter, target: &mut FloatImage, threads: usize) {
    let across = AxisWeights::new(filter.taps, filter.step.x, source.size.x, target.size.x, 1.0);
    let down = AxisWeights::new(filter.taps, filter.step.y, source.size.y, target.size.y, filter.source_factor);
    let (width, threads) = (target.size.x as usize, if target.texels.len() < 1 << 14 { 1 } else { threads });
    let mut bands: Vec<_> = target.texels.chunks_mut(width * ROWS_PER_JOB).zip((0..).step_by(ROWS_PER_JOB)).collect();
    parallel::for_each_limited(&mut bands, threads, |(texels, first)| {
        let mut line = vec![Vec4::ZERO; source.size.x as usize];
        for (row, weights) in texels.chunks_mut(width).zip(down.iter().skip(*first)) {
            dispatch!(detected_level(), _simd => filter_row(source, weights, &across, filter.destination_factor, &mut line, row));
        }
    });
}

#[inline(always)]
fn filter_row(
    source: &FloatImage,
    (first, weights): (usize, &[f32]),
    across: &AxisWeights,
    kept: f32,
    line: &mut [Vec4],
    row: &mut [Vec4],
) {
    line.fill(Vec4::ZERO);
    for (texels, &weight) in source.texels[first * line.len()..].chunks(line.len()).zip(weights) {
        let sums: &mut [f32] = bytemuck::cast_slice_mut(line);
        sums.iter_mut().zip(bytemuck::cast_slice::<_, f32>(texels)).for_each(|(sum, value)| *sum += value * weight);
    }
    match across.span {
        4 => filter_horizontal::<4>(across, kept, line, row),
        6 => filter_horizontal::<6>(across, kept, line, row),
        7 => filter_horizontal::<7>(across, kept, line, row),
        _ => filter_horizontal::<0>(across, kept, line, row),
    }
}

/// A span that is known unrolls.
#[inline(always)]
fn filter_horizontal<const SPAN: usize>(across: &AxisWeights, kept: f32, line: &[Vec4], row: &mut [Vec4]) {
    let span = if SPAN == 0 { across.span } else { SPAN };
    for (texel, (start, weights)) in row.iter_mut().zip(across.iter()) {
        *texel = line[start..][..span]
            .iter()
            .zip(&weights[..span])
            .fold(*texel * kept, |sum, (value, &weight)| sum + *value * weight);
    }
}
