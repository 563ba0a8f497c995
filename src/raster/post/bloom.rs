//! Bloom by a pyramid of blurs (Jimenez, Next Generation Post Processing in Call of Duty, 2014), with the levels and
//! weights of `bevy_post_process/src/bloom/bloom.wgsl`.
//!
//! Bevy's levels have fixed heights, whatever the size of the image. Here the image at half its size stands for those
//! levels that are about as fine as it is or finer, and only the coarser ones are made.

use glam::{UVec2, Vec2, Vec3, Vec4};

use super::{
    hdr_image::{HdrImage, ROWS_PER_JOB},
    resample::{FloatImage, SeparableFilter, resample},
};
use crate::{
    bevy_compat::post_process::{
        bloom::{DOWNSAMPLE_TAPS, KARIS_INNER_FALLOFF, KARIS_OUTER_FALLOFF, THRESHOLD_EPSILON, UPSAMPLE_TAPS},
        tonemapping::LUMINANCE_WEIGHTS,
    },
    parallel,
    simd::*,
};

/// The bilinear weights of the nearer and the farther texel, when an image is doubled in size.
const NEAR_WEIGHT: f32 = 0.75;
const FAR_WEIGHT: f32 = 0.25;

/// Bevy's `Bloom`, with the weight of each level worked out.
#[derive(Clone)]
pub struct BloomSettings {
    /// For each level, its weight when it is blended into the level before. The first is blended into the image.
    pub blend_factors: Vec<f32>,
    /// Whether a level is added to the one before. If not, it replaces that share of it.
    pub is_additive: bool,
    /// In texels. Each later level is half as high as the one before.
    pub first_mip_height: u32,
    /// Stretches the blur along each axis.
    pub scale: Vec2,
    /// Light under this does not bloom, apart from the knee.
    pub threshold: f32,
    /// How far to each side of the threshold the bloom fades in.
    pub knee: f32,
}

impl BloomSettings {
    /// The share of its own light that the level before `level` keeps. For level 0, that is the image.
    fn destination_factor(&self, level: usize) -> f32 {
        match self.blend_factors.get(level) {
            Some(factor) if !self.is_additive => 1.0 - factor,
            _ => 1.0,
        }
    }

    /// The size of one of Bevy's levels.
    fn mip_size(&self, image_size: UVec2, level: usize) -> UVec2 {
        // The first level has a fixed height, and the image's aspect ratio.
        let image_size = image_size.as_vec2();
        let first_size = (image_size * self.first_mip_height as f32 / image_size.y).round().as_uvec2();
        (first_size >> level as u32).max(UVec2::ONE)
    }

    /// The filter that blends a level into the one before.
    fn upsample_filter(&self, level: usize) -> SeparableFilter {
        SeparableFilter {
            taps: UPSAMPLE_TAPS,
            step: self.scale,
            destination_factor: self.destination_factor(level),
            source_factor: self.blend_factors[level],
        }
    }

    /// The filter that blends a level into level 0 in one step, given that all the levels before it hold one image.
    fn merged_upsample_filter(&self, last_level: usize) -> SeparableFilter {
        // Unroll the chain of blends. Each level keeps a share of that one image, and its blend factor scales all that
        // comes from the coarser levels.
        let mut destination_factor = 0.0;
        let mut source_factor = 1.0;
        for level in 1..=last_level {
            destination_factor += source_factor * self.destination_factor(level);
            source_factor *= self.blend_factors[level];
        }
        SeparableFilter { taps: UPSAMPLE_TAPS, step: self.scale, destination_factor, source_factor }
    }

    /// Dims single bright pixels, which would flicker (Karis, 2013), and applies the threshold.
    #[inline(always)]
    fn prefilter<S: Simd>(&self, simd: S, color: Vec3x16<S>) -> Vec3x16<S> {
        // Bevy weights five groups of taps, each by its own luminance. With one luminance for all, that comes to two
        // terms.
        let luminance = color.dot(Vec3x16::splat(simd, LUMINANCE_WEIGHTS));
        let outer_weight = luminance.mul_add(KARIS_OUTER_FALLOFF, 2.0).fast_recip();
        let inner_weight = luminance.mul_add(KARIS_INNER_FALLOFF, 2.0).fast_recip();
        let color = color * (outer_weight + inner_weight);
        if self.threshold <= 0.0 {
            return color;
        }

        // The light that passes rises as a parabola through the knee, and then as a line.
        let brightness = color.x.max(color.y).max(color.z);
        let into_knee = (brightness - (self.threshold - self.knee)).max(0.0).min(2.0 * self.knee);
        let parabola = into_knee * into_knee * (0.25 / (self.knee + THRESHOLD_EPSILON));
        let passed = (brightness - self.threshold).max(parabola);

        // All channels are scaled alike, which keeps the hue.
        color * (passed / brightness.max(THRESHOLD_EPSILON))
    }

    /// Makes row `y` of the half-size image. Each texel is the prefiltered mean of four pixels.
    #[inline(always)]
    fn downsample_row<S: Simd>(&self, simd: S, image: &HdrImage, y: usize, row: &mut [Vec4]) {
        for (texels, x) in row.chunks_mut(LANES).zip((0..).step_by(2 * LANES)) {
            // Add the two rows, and then the even columns to the odd ones.
            let upper = 2 * y;
            let lower = (upper + 1).min(image.size.y as usize - 1);
            let left = image.read_color(simd, x, upper) + image.read_color(simd, x, lower);
            let right = image.read_color(simd, x + LANES, upper) + image.read_color(simd, x + LANES, lower);
            let sum = Vec3x16::new(add_pairs(left.x, right.x), add_pairs(left.y, right.y), add_pairs(left.z, right.z));

            // The blur works on whole texels, so the lanes of each channel are interleaved again.
            let [r, g, b] = self.prefilter(simd, sum * splat(simd, 0.25)).store();
            for (lane, texel) in (0..LANES).zip(texels) {
                *texel = Vec3::new(r.0[lane], g.0[lane], b.0[lane]).extend(0.0);
            }
        }
    }
}

/// The sum of each pair of neighbours among 32 values.
#[inline(always)]
fn add_pairs<S: Simd>(left: Floats<S>, right: Floats<S>) -> Floats<S> {
    let (even, odd) = left.deinterleave(right);
    even + odd
}

/// The blurred light of a frame. Its memory is kept for the next.
#[derive(Default)]
pub struct BloomPyramid {
    /// First the prefiltered image, and in the end the finished bloom.
    half_resolution: FloatImage,
    /// Bevy's levels, from the first that is clearly coarser than `half_resolution`.
    mips: Vec<FloatImage>,
    /// The weights of the image and of the bloom in the result.
    image_factor: f32,
    bloom_factor: f32,
}

/// A thread's memory for [`BloomPyramid::row`]. Each array has a row for each channel.
#[derive(Default)]
pub struct BloomRowBuffers {
    /// With a border of one texel on the left, and a wider one on the right.
    half_width: [Vec<f32>; 3],
    full_width: [Vec<f32>; 3],
}

/// What bloom does to one row of the image.
#[derive(Clone, Copy)]
pub struct BloomRow<'a> {
    /// The share of its own light that the image keeps.
    pub image_factor: f32,
    /// The light that is added to each channel. It is padded to whole vectors.
    pub added: &'a [Vec<f32>; 3],
}

impl BloomPyramid {
    /// Blurs an image's light. The image is left as it is, and gets the bloom when HDR is resolved.
    pub fn render(&mut self, settings: &BloomSettings, image: &HdrImage, threads: usize) {
        self.prefilter_image(settings, image, threads);

        // The first level that is made is at most three quarters as high as the half-size image.
        let level_count = settings.blend_factors.len();
        let is_coarser = |&level: &usize| settings.mip_size(image.size, level).y * 4 <= self.half_resolution.size.y * 3;
        let first_level = (0..level_count).find(is_coarser).unwrap_or(level_count);
        self.mips.resize_with(level_count - first_level, FloatImage::default);

        self.downsample_mips(settings, image.size, first_level, threads);
        self.upsample_mips(settings, first_level, threads);

        // The last blend, into the image itself, is left to `row` and its caller.
        self.image_factor = settings.destination_factor(0);
        self.bloom_factor = settings.blend_factors[0];
    }

    /// Fills the half-size image.
    fn prefilter_image(&mut self, settings: &BloomSettings, image: &HdrImage, threads: usize) {
        self.half_resolution.resize((image.size / 2).max(UVec2::ONE));
        let width = self.half_resolution.size.x as usize;
        let bands = self.half_resolution.texels.chunks_mut(width * ROWS_PER_JOB);
        let mut bands: Vec<_> = bands.zip((0..).step_by(ROWS_PER_JOB)).collect();
        parallel::for_each_limited(&mut bands, threads, |(texels, first_row)| {
            for (row, y) in texels.chunks_mut(width).zip(*first_row..) {
                dispatch!(detected_level(), simd => settings.downsample_row(simd, image, y, row));
            }
        });
    }

    /// Blurs each level into the next smaller one. `first_level` is Bevy's number for the first of `mips`.
    fn downsample_mips(&mut self, settings: &BloomSettings, image_size: UVec2, first_level: usize, threads: usize) {
        for index in 0..self.mips.len() {
            let level = first_level + index;
            let (finer, rest) = self.mips.split_at_mut(index);
            let source = finer.last().unwrap_or(&self.half_resolution);
            let target = &mut rest[0];

            // The taps are spaced in texels of what Bevy would read, which the half-size image only stands for.
            let bevy_source_size = if level == 0 { image_size } else { settings.mip_size(image_size, level - 1) };
            let step = settings.scale * source.size.as_vec2() / bevy_source_size.as_vec2();
            let filter = SeparableFilter { taps: DOWNSAMPLE_TAPS, step, destination_factor: 0.0, source_factor: 1.0 };
            target.resize(settings.mip_size(image_size, level));
            resample(source, &filter, target, threads);
        }
    }

    /// Blends each level into the next larger one, and the largest into the half-size image.
    fn upsample_mips(&mut self, settings: &BloomSettings, first_level: usize, threads: usize) {
        for index in (0..self.mips.len()).rev() {
            let level = first_level + index;
            let filter =
                if index == 0 { settings.merged_upsample_filter(level) } else { settings.upsample_filter(level) };
            let (finer, rest) = self.mips.split_at_mut(index);
            let target = finer.last_mut().unwrap_or(&mut self.half_resolution);
            resample(&rest[0], &filter, target, threads);
        }
    }

    /// The bloom of row `y` of the image, at full size.
    pub fn row<'a>(&self, y: usize, buffers: &'a mut BloomRowBuffers) -> BloomRow<'a> {
        dispatch!(detected_level(), _simd => {
            self.interpolate_rows(y, &mut buffers.half_width);
            for (half_width, full_width) in buffers.half_width.iter_mut().zip(&mut buffers.full_width) {
                double_width(self.half_resolution.size.x as usize, half_width, full_width);
            }
        });
        BloomRow { image_factor: self.image_factor, added: &buffers.full_width }
    }

    /// Mixes the two rows of the half-size image that are around the image's row `y`, and parts their channels.
    #[inline(always)]
    fn interpolate_rows(&self, y: usize, channels: &mut [Vec<f32>; 3]) {
        let width = self.half_resolution.size.x as usize;
        let last_row = self.half_resolution.size.y as usize - 1;

        // An even row lies in the upper half of its texel, so its other neighbour is above. An odd row's is below.
        let far_y = if y.is_multiple_of(2) { (y / 2).saturating_sub(1) } else { y / 2 + 1 };
        let near_row = &self.half_resolution.texels[(y / 2).min(last_row) * width..][..width];
        let far_row = &self.half_resolution.texels[far_y.min(last_row) * width..][..width];

        for channel in channels.iter_mut() {
            channel.resize(width + 2 + LANES, 0.0);
        }

        // Index 0 is left for the border. The bloom's weight is applied here, where there are half as many values.
        let [r, g, b] = channels;
        let targets = r[1..].iter_mut().zip(&mut g[1..]).zip(&mut b[1..]);
        for ((near, far), ((r, g), b)) in near_row.iter().zip(far_row).zip(targets) {
            [*r, *g, *b, _] = ((*near * NEAR_WEIGHT + *far * FAR_WEIGHT) * self.bloom_factor).to_array();
        }
    }
}

/// Stretches `width` values, which start at index 1 of `half_width`, to twice as many.
#[inline(always)]
fn double_width(width: usize, half_width: &mut [f32], full_width: &mut Vec<f32>) {
    // The borders repeat the values at the ends.
    let last = half_width[width];
    half_width[0] = half_width[1];
    half_width[width + 1..].fill(last);

    full_width.resize(2 * (width + LANES), 0.0);

    // Each value becomes two, which lean towards its left and its right neighbour.
    let (pairs, _) = full_width.as_chunks_mut();
    let neighbors = half_width.iter().zip(&half_width[1..]).zip(&half_width[2..]);
    for (pair, ((before, own), after)) in pairs.iter_mut().zip(neighbors) {
        *pair = [own * NEAR_WEIGHT + before * FAR_WEIGHT, own * NEAR_WEIGHT + after * FAR_WEIGHT];
    }
}
