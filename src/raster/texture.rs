//! Textures laid out for filtering 16 pixels at once.
//!
//! Each mip level has a border one texel wide that holds what the sampler's wrap mode would give,
//! so a bilinear sample is always two pairs of neighbours.

use std::sync::LazyLock;

use glam::{UVec2, Vec2, Vec4};

use super::{Pixel, lanes::*, srgb::DECODED};
use crate::simd::*;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Wrap {
    Repeat,
    Mirror,
    Clamp,
    Border(Pixel),
}

#[derive(Clone, Copy, Debug)]
pub struct Sampler {
    pub wrap: [Wrap; 2],
    pub smooth_magnify: bool,
    pub smooth_minify: bool,
    pub blend_levels: bool,
    /// The least and the greatest mip level.
    pub level_range: [f32; 2],
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Encoding {
    Linear,
    /// Stored as the square root of the linear value: as fine as sRGB, and decoded by a multiply.
    Srgb,
}

#[derive(Clone, Copy)]
struct Level {
    start: usize,
    size: UVec2,
}

pub struct Texture {
    texels: Vec<u32>,
    levels: Vec<Level>,
    sampler: Sampler,
    encoding: Encoding,
    /// The image had one level. Bevy would not filter it, so its levels are used sparingly.
    generated_levels: bool,
}

/// How texture coordinates change from one pixel to the next: `(du/dx, dv/dx, du/dy, dv/dy)`.
pub type Footprint = Vec4;

static ROOT_OF_SRGB: LazyLock<[u8; 256]> = LazyLock::new(|| DECODED.map(|linear| (linear.sqrt() * 255.0 + 0.5) as u8));

impl Texture {
    /// The longest side, as on most GPUs.
    pub const MAX_SIDE: u32 = 16_384;

    /// `levels` holds the image and any smaller levels that came with it, each half the last.
    pub fn new(size: UVec2, levels: Vec<Vec<Pixel>>, encoding: Encoding, sampler: Sampler) -> Self {
        let generated_levels = levels.len() == 1 && sampler.smooth_minify;
        let mut texture = Self { texels: Vec::new(), levels: Vec::new(), sampler, encoding, generated_levels };
        for (index, mut pixels) in levels.into_iter().enumerate() {
            if encoding == Encoding::Srgb {
                let roots = &*ROOT_OF_SRGB;
                pixels.iter_mut().flat_map(|pixel| &mut pixel[..3]).for_each(|byte| *byte = roots[*byte as usize]);
            }
            let mut size = (size >> index as u32).max(UVec2::ONE);
            texture.push_level(&pixels, size);
            while generated_levels && size != UVec2::ONE {
                (pixels, size) = texture.halve(&pixels, size);
                texture.push_level(&pixels, size);
            }
        }
        texture
    }

    pub fn size(&self) -> UVec2 {
        self.levels[0].size
    }

    fn push_level(&mut self, pixels: &[Pixel], size: UVec2) {
        self.levels.push(Level { start: self.texels.len(), size });
        let (width, height) = (size.x as usize, size.y as usize);
        // What lies before the first of `len` texels, and after the last.
        let outside = |wrap, len: usize| match wrap {
            Wrap::Repeat => [Ok(len - 1), Ok(0)],
            Wrap::Mirror | Wrap::Clamp => [Ok(0), Ok(len - 1)],
            Wrap::Border(color) => [Err(u32::from_le_bytes(color)); 2],
        };
        let [above, below] = outside(self.sampler.wrap[1], height);
        for y in [above].into_iter().chain((0..height).map(Ok)).chain([below]) {
            match y {
                Ok(y) => {
                    let row = &pixels[y * width..][..width];
                    let [left, right] = outside(self.sampler.wrap[0], width).map(|x| x.map_or_else(|color| color, |x| u32::from_le_bytes(row[x])));
                    self.texels.extend([left].into_iter().chain(row.iter().map(|&pixel| u32::from_le_bytes(pixel))).chain([right]));
                }
                Err(color) => self.texels.extend(std::iter::repeat_n(color, width + 2)),
            }
        }
    }

    fn decode(&self, pixel: Pixel) -> Vec4 {
        let value = Vec4::from(pixel.map(f32::from)) / 255.0;
        if self.encoding == Encoding::Srgb { value * value.with_w(1.0) } else { value }
    }

    fn halve(&self, pixels: &[Pixel], size: UVec2) -> (Vec<Pixel>, UVec2) {
        let half = (size / 2).max(UVec2::ONE);
        let read = |x: u32, y: u32| self.decode(pixels[(y.min(size.y - 1) * size.x + x.min(size.x - 1)) as usize]);
        let mean = |x, y| {
            let mean = (read(x, y) + read(x + 1, y) + read(x, y + 1) + read(x + 1, y + 1)) * 0.25;
            let stored = if self.encoding == Encoding::Srgb { Vec4::from(mean.to_array().map(f32::sqrt)).with_w(mean.w) } else { mean };
            (stored * 255.0 + 0.5).to_array().map(|channel| channel as u8)
        };
        ((0..half.y).flat_map(|y| (0..half.x).map(move |x| mean(2 * x, 2 * y))).collect(), half)
    }

    /// One linear colour from the largest level, for user interfaces.
    pub fn sample_one(&self, uv: Vec2) -> Vec4 {
        let size = self.size();
        let position = uv.max(Vec2::ZERO).min(Vec2::ONE) * size.as_vec2() + 0.5;
        let read = |at: UVec2| self.decode(self.texels[(at.y * (size.x + 2) + at.x) as usize].to_le_bytes());
        if !self.sampler.smooth_magnify {
            return read((position + 0.5).as_uvec2().min(size));
        }
        let at = position.as_uvec2();
        let share = position - at.as_vec2();
        let row = |at| read(at).lerp(read(at + UVec2::X), share.x);
        row(at).lerp(row(at + UVec2::Y), share.y)
    }

    /// The footprint to test alpha with. Generated levels would thicken or thin a cut-out.
    pub fn cutout_footprint(&self, footprint: Footprint) -> Footprint {
        if self.generated_levels { Footprint::ZERO } else { footprint }
    }

    /// Linear colour and alpha. The 16 pixels share one mip level.
    #[inline(always)]
    pub fn sample<S: Simd>(&self, simd: S, uv: &[Lanes<f32>; 2], footprint: Footprint, with_alpha: bool) -> (Vectors<S>, Floats<S>) {
        let size = self.size().as_vec2();
        let steps = footprint * Vec4::from((size, size));
        let (across, down) = (steps.x * steps.x + steps.y * steps.y, steps.z * steps.z + steps.w * steps.w);
        let squared = if self.generated_levels { (steps.x * steps.w - steps.y * steps.z).abs() * 0.5 } else { across.max(down) };
        // A float's bits are its logarithm, to within 0.09.
        let level = (squared.to_bits() as f32 * (0.5 / 8_388_608.0) - 63.48).max(self.sampler.level_range[0]).min(self.sampler.level_range[1]);
        let smooth = if level > 0.0 { self.sampler.smooth_minify } else { self.sampler.smooth_magnify };
        let level = level.max(0.0).min((self.levels.len() - 1) as f32);
        let (mut index, mut next_share) = match (self.generated_levels, self.sampler.blend_levels) {
            (true, _) => (level as usize, 0.0),
            (_, true) => (level as usize, level - (level as usize) as f32),
            _ => ((level + 0.5) as usize, 0.0),
        };

        let zero = splat(simd, 0.0);
        let mut sum = [zero; 4];
        let mut weight = 1.0 - next_share;
        loop {
            self.add_level(simd, self.levels[index], uv, smooth, with_alpha, weight, &mut sum);
            if next_share == 0.0 {
                break;
            }
            (index, weight, next_share) = (index + 1, next_share, 0.0);
        }
        let scale = if self.encoding == Encoding::Srgb { 1.0 / (255.0 * 255.0) } else { 1.0 / 255.0 };
        (Vectors::new(sum[0], sum[1], sum[2]) * splat(simd, scale), sum[3] * (1.0 / 255.0))
    }

    #[inline(always)]
    fn add_level<S: Simd>(&self, simd: S, level: Level, uv: &[Lanes<f32>; 2], smooth: bool, with_alpha: bool, weight: f32, sum: &mut [Floats<S>; 4]) {
        let (x, right) = locate(uv[0].load(simd), self.sampler.wrap[0], level.size.x as f32, smooth);
        let (y, lower) = locate(uv[1].load(simd), self.sampler.wrap[1], level.size.y as f32, smooth);
        let stride = level.size.x + 2;
        let index = to_words(y) * stride + to_words(x);
        let texels = &self.texels[level.start..];
        let (a, b) = gather_pairs(simd, texels, index);
        let (c, d) = gather_pairs(simd, texels, index + stride);
        let lower = lower * weight;
        let upper = splat(simd, weight) - lower;
        for (texel, weight) in [(a, upper - upper * right), (b, upper * right), (c, lower - lower * right), (d, lower * right)] {
            for (channel, sum) in sum[..3].iter_mut().enumerate() {
                let value = field(texel, 8 * channel as u32, 8);
                *sum = (if self.encoding == Encoding::Srgb { value * value } else { value }).mul_add(weight, *sum);
            }
            if with_alpha {
                sum[3] = field(texel, 24, 8).mul_add(weight, sum[3]);
            }
        }
    }
}

/// The first of the two texels to mix, counting the border, and the second one's share.
#[inline(always)]
fn locate<S: Simd>(coordinate: Floats<S>, wrap: Wrap, size: f32, smooth: bool) -> (Floats<S>, Floats<S>) {
    let wrapped = match wrap {
        Wrap::Repeat => coordinate - coordinate.floor(),
        Wrap::Mirror => (coordinate - (coordinate * 0.5).round_ties_even() * 2.0).abs(),
        Wrap::Clamp | Wrap::Border(_) => coordinate,
    };
    let position = wrapped.mul_add(size, 0.5).max(0.0).min(size + 1.0);
    let first = position.floor().min(size);
    (first, if smooth { position - first } else { (position - first + 0.5).floor() })
}
