//! Bloom by a pyramid of blurs (Jimenez, Next Generation Post Processing in Call of Duty, 2014), with Bevy's levels and
//! weights. The picture at half its size stands for those levels that are about as fine as it is.

use glam::{UVec2, Vec2, Vec3, Vec4};

use super::{
    hdr_image::{HdrImage, ROWS_PER_JOB},
    resample::{FloatImage, SeparableFilter, resample},
    tonemapping::LUMINANCE_WEIGHTS,
};
use crate::{parallel, simd::*};

/// Offsets in texels, and their weights.
const DOWNSAMPLE_TAPS: &[(f32, f32)] = &[(-2.0, 0.125), (-1.0, 0.25), (0.0, 0.25), (1.0, 0.25), (2.0, 0.125)];
const UPSAMPLE_TAPS: &[(f32, f32)] = &[(-1.0, 0.25), (0.0, 0.5), (1.0, 0.25)];

#[derive(Clone)]
pub struct BloomSettings {
    /// For each level, its share in the one before; for the first, in the picture.
    pub blend_factors: Vec<f32>,
    /// A level's share is added, and not taken from the one before.
    pub is_additive: bool,
    /// The first level's.
    pub first_mip_height: u32,
    pub scale: Vec2,
    /// Light under this does not bloom, apart from a knee of this width.
    pub threshold: f32,
    pub knee: f32,
}

/// Memory that is kept from frame to frame, and the result.
#[derive(Default)]
pub struct BloomPyramid {
    half_resolution: FloatImage,
    mips: Vec<FloatImage>,
    image_factor: f32,
    bloom_factor: f32,
}

impl BloomSettings {
    fn destination_factor(&self, level: usize) -> f32 {
        self.blend_factors.get(level).filter(|_| !self.is_additive).map_or(1.0, |share| 1.0 - share)
    }

    /// Dims single bright pixels, which would flicker (Karis, 2013), and applies the threshold.
    #[inline(always)]
    fn prefilter<S: Simd>(&self, simd: S, color: Vec3x16<S>) -> Vec3x16<S> {
        let luma = color.dot(Vec3x16::splat(simd, LUMINANCE_WEIGHTS));
        let color = color * (luma.mul_add(1.0 / 16.0, 2.0).fast_recip() + luma.mul_add(0.25, 2.0).fast_recip());
        if self.threshold <= 0.0 {
            return color;
        }
        let most = color.x.max(color.y).max(color.z);
        let soft = (most - (self.threshold - self.knee)).max(0.0).min(2.0 * self.knee);
        color * ((most - self.threshold).max(soft * soft * (0.25 / (self.knee + 1e-5))) / most.max(1e-5))
    }

    #[inline(always)]
    fn downsample_row<S: Simd>(&self, simd: S, light: &HdrImage, y: usize, row: &mut [Vec4]) {
        for (texels, x) in row.chunks_mut(LANES).zip((0..).step_by(2 * LANES)) {
            let lower = (2 * y + 1).min(light.size.y as usize - 1);
            let left = light.read_lanes(simd, x, 2 * y).0 + light.read_lanes(simd, x, lower).0;
            let right = light.read_lanes(simd, x + LANES, 2 * y).0 + light.read_lanes(simd, x + LANES, lower).0;
            let [r, g, b] = [left.x.deinterleave(right.x), left.y.deinterleave(right.y), left.z.deinterleave(right.z)];
            let mean = Vec3x16::new(r.0 + r.1, g.0 + g.1, b.0 + b.1) * splat(simd, 0.25);
            let [r, g, b] = self.prefilter(simd, mean).store();
            for (lane, texel) in (0..LANES).zip(texels) {
                *texel = Vec3::new(r.0[lane], g.0[lane], b.0[lane]).extend(0.0);
            }
        }
    }
}

impl BloomPyramid {
    pub fn render(&mut self, bloom: &BloomSettings, light: &HdrImage, threads: usize) {
        let (size, half) = (light.size.as_vec2(), &mut self.half_resolution);
        half.resize((light.size / 2).max(UVec2::ONE));
        let width = half.size.x as usize;
        let mut bands: Vec<_> = half.texels.chunks_mut(width * ROWS_PER_JOB).zip((0..).step_by(ROWS_PER_JOB)).collect();
        parallel::for_each_limited(&mut bands, threads, |(texels, first)| {
            for (row, y) in texels.chunks_mut(width).zip(*first..) {
                dispatch!(detected_level(), simd => bloom.downsample_row(simd, light, y, row));
            }
        });

        let largest = (size * bloom.first_mip_height as f32 / size.y).round().as_uvec2();
        let (count, size_of) = (bloom.blend_factors.len(), |level: usize| (largest >> level as u32).max(UVec2::ONE));
        let first = (0..count).find(|&level| size_of(level).y * 4 <= half.size.y * 3).unwrap_or(count);
        self.mips.resize_with(count - first, FloatImage::default);
        for (index, level) in (first..count).enumerate() {
            let (before, rest) = self.mips.split_at_mut(index);
            let source = before.last().unwrap_or(half);
            let stood_for = level.checked_sub(1).map_or(light.size, size_of).as_vec2();
            let filter = SeparableFilter {
                taps: DOWNSAMPLE_TAPS,
                step: bloom.scale * source.size.as_vec2() / stood_for,
                destination_factor: 0.0,
                source_factor: 1.0,
            };
            rest[0].resize(size_of(level));
            resample(source, &filter, &mut rest[0], threads);
        }
        for (index, level) in (first..count).enumerate().rev() {
            let mut filter = SeparableFilter {
                taps: UPSAMPLE_TAPS,
                step: bloom.scale,
                destination_factor: bloom.destination_factor(level),
                source_factor: bloom.blend_factors[level],
            };
            if index == 0 {
                (filter.destination_factor, filter.source_factor) =
                    (1..=first).fold((0.0, 1.0), |(kept, share), level| {
                        (kept + share * bloom.destination_factor(level), share * bloom.blend_factors[level])
                    });
            }
            let (before, rest) = self.mips.split_at_mut(index);
            resample(&rest[0], &filter, before.last_mut().unwrap_or(half), threads);
        }
        (self.image_factor, self.bloom_factor) = (bloom.destination_factor(0), bloom.blend_factors[0]);
    }

    /// The share that the picture keeps of its own light, and a row of each channel to add to it.
    pub fn composite_row<'a>(&self, y: usize, lines: &'a mut [Vec<f32>; 6]) -> (f32, &'a [Vec<f32>]) {
        dispatch!(detected_level(), _simd => self.upsample_row(y, lines));
        (self.image_factor, lines)
    }

    #[inline(always)]
    fn upsample_row(&self, y: usize, lines: &mut [Vec<f32>; 6]) {
        let (width, last) = (self.half_resolution.size.x as usize, self.half_resolution.size.y as usize - 1);
        let farther = if y.is_multiple_of(2) { (y / 2).saturating_sub(1) } else { y / 2 + 1 };
        let [near, far] = [y / 2, farther].map(|y| &self.half_resolution.texels[y.min(last) * width..][..width]);
        let (wide, narrow) = lines.split_at_mut(3);
        narrow.iter_mut().for_each(|line| line.resize(width + 2 + LANES, 0.0));
        let [r, g, b] = narrow else { return };
        for ((near, far), ((r, g), b)) in near.iter().zip(far).zip(r[1..].iter_mut().zip(&mut g[1..]).zip(&mut b[1..]))
        {
            [*r, *g, *b, _] = ((*near * 0.75 + *far * 0.25) * self.bloom_factor).to_array();
        }
        for (wide, narrow) in wide.iter_mut().zip(narrow) {
            let (first, last) = (narrow[1], narrow[width]);
            narrow[0] = first;
            narrow[width + 1..].fill(last);
            wide.resize(2 * (width + LANES), 0.0);
            let neighbours = narrow.iter().zip(&narrow[1..]).zip(&narrow[2..]);
            for (pair, ((before, own), after)) in wide.as_chunks_mut().0.iter_mut().zip(neighbours) {
                *pair = [own * 0.75 + before * 0.25, own * 0.75 + after * 0.25];
            }
        }
    }
}
