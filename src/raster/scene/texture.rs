//! Textures laid out for filtering 16 pixels at once.
//!
//! Each mip level has a border one texel wide that holds what the sampler's wrap mode would give,
//! so a bilinear sample is always two pairs of neighbours.

use std::sync::LazyLock;

use glam::{UVec2, Vec2, Vec4};

use super::{
    identity::Identity,
    lanes::*,
    srgb::{DECODED, Pixel},
};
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
    extent: Vec2,
}

pub struct Texture {
    pub identity: Identity,
    texels: Vec<u32>,
    levels: Vec<Level>,
    sampler: Sampler,
    encoding: Encoding,
    /// The image had one level. Bevy would not filter it, so its levels are used sparingly.
    generated_levels: bool,
    texels_per_unit: Footprint,
    /// The sampler's, in 256ths.
    level_range: [i32; 2],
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
        let (texels_per_unit, level_range) =
            (Vec4::from((size.as_vec2(), size.as_vec2())), sampler.level_range.map(|level| (level * 256.0) as i32));
        let mut texture = Self {
            identity: Identity::fresh(),
            texels: Vec::new(),
            levels: Vec::new(),
            sampler,
            encoding,
            generated_levels,
            texels_per_unit,
            level_range,
        };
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
        self.levels.push(Level { start: self.texels.len(), size, extent: size.as_vec2() });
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
                    let [left, right] = outside(self.sampler.wrap[0], width)
                        .map(|x| x.map_or_else(|color| color, |x| u32::from_le_bytes(row[x])));
                    self.texels.extend(
                        [left].into_iter().chain(row.iter().map(|&pixel| u32::from_le_bytes(pixel))).chain([right]),
                    );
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
            let stored = if self.encoding == Encoding::Srgb {
                Vec4::from(mean.to_array().map(f32::sqrt)).with_w(mean.w)
            } else {
                mean
            };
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
    ///
    /// It is the four steps below in a row. Each waits on the last, so a caller with many samples
    /// does better to take them all through one step at a time.
    #[inline(always)]
    pub fn sample<S: Simd>(
        &self,
        simd: S,
        uv: &[Lanes<f32>; 2],
        footprint: Footprint,
        with_alpha: bool,
    ) -> (Vectors<S>, Floats<S>) {
        let mut taps = Taps::default();
        self.choose_level(footprint, &mut taps);
        self.locate(simd, uv, &mut taps);
        self.fetch(simd, &mut taps);
        self.filter(simd, uv, &taps, with_alpha)
    }

    #[inline(always)]
    pub fn choose_level(&self, footprint: Footprint, taps: &mut Taps) {
        let steps = footprint * self.texels_per_unit;
        let squared = if self.generated_levels {
            (steps.x * steps.w - steps.y * steps.z).abs()
        } else {
            (steps.x * steps.x + steps.y * steps.y).max(steps.z * steps.z + steps.w * steps.w)
        };
        // A float's bits are its logarithm to within 0.09. This is half of that, in 256ths.
        let level = ((squared.to_bits() >> 16) as i32 - 16_251).max(self.level_range[0]).min(self.level_range[1]);
        taps.smooth = if level > 0 { self.sampler.smooth_minify } else { self.sampler.smooth_magnify };
        let level = level.max(0).min((self.levels.len() as i32 - 1) << 8) as usize;
        (taps.level, taps.next_share) = match (self.generated_levels, self.sampler.blend_levels) {
            (true, _) => (level >> 8, 0),
            (_, true) => (level >> 8, level as u8),
            _ => ((level + 128) >> 8, 0),
        };
    }

    #[inline(always)]
    pub fn locate<S: Simd>(&self, simd: S, uv: &[Lanes<f32>; 2], taps: &mut Taps) {
        let level = &self.levels[taps.level];
        let (x, right) = locate(uv[0].load(simd), self.sampler.wrap[0], level.extent.x, taps.smooth);
        let (y, lower) = locate(uv[1].load(simd), self.sampler.wrap[1], level.extent.y, taps.smooth);
        taps.index.0 = (y * (level.size.x + 2) + x).to_array();
        (taps.right.0, taps.lower.0) = (right.to_array(), lower.to_array());
    }

    #[inline(always)]
    pub fn fetch<S: Simd>(&self, simd: S, taps: &mut Taps) {
        let level = &self.levels[taps.level];
        let (texels, stride) = (&self.texels[level.start..], level.size.x as usize + 2);
        // Only coordinates that are not numbers give an index past the last square of texels.
        let last = texels.len().checked_sub(stride + 2).expect("a level has a border");
        taps.index.0 = taps.index.load(simd).min(last as u32).to_array();
        // Or the compiler takes each index out of a register, which is slower than loading it.
        let (indices, [upper, lower]) = (std::hint::black_box(&taps.index), &mut taps.pairs);
        for ((index, upper), lower) in indices.0.iter().zip(&mut upper.0).zip(&mut lower.0) {
            let index = *index as usize;
            // SAFETY: `index + stride + 1` is at most the last index of `texels`.
            unsafe {
                let first = texels.as_ptr().add(index);
                (*upper, *lower) = (first.cast::<[u32; 2]>().read(), first.add(stride).cast::<[u32; 2]>().read());
            }
        }
    }

    #[inline(always)]
    pub fn filter<S: Simd>(
        &self,
        simd: S,
        uv: &[Lanes<f32>; 2],
        taps: &Taps,
        with_alpha: bool,
    ) -> (Vectors<S>, Floats<S>) {
        let (color, alpha) = self.filter_level(simd, taps, with_alpha);
        if taps.next_share == 0 {
            return (color, alpha);
        }
        let [r, g, b, a] = self.sample_level(uv, taps.level + 1, taps.smooth);
        let share = splat(simd, f32::from(taps.next_share) / 256.0);
        ((Vectors::load(simd, &[r, g, b]) - color).scale_add(share, color), mix(alpha, a.load(simd), share))
    }

    #[inline(never)]
    fn sample_level(&self, uv: &[Lanes<f32>; 2], index: usize, smooth: bool) -> [Lanes<f32>; 4] {
        dispatch!(level(), simd => {
            let mut taps = Taps { level: index, smooth, ..Taps::default() };
            self.locate(simd, uv, &mut taps);
            self.fetch(simd, &mut taps);
            let (color, alpha) = self.filter_level(simd, &taps, true);
            let [r, g, b] = color.store();
            [r, g, b, Lanes(alpha.to_array())]
        })
    }

    #[inline(always)]
    fn filter_level<S: Simd>(&self, simd: S, taps: &Taps, with_alpha: bool) -> (Vectors<S>, Floats<S>) {
        let [(a, b), (c, d)] = [split_pairs(simd, &taps.pairs[0]), split_pairs(simd, &taps.pairs[1])];
        let (right, lower) = (taps.right.load(simd), taps.lower.load(simd));
        let corner = right * lower;
        let texels = [(a, corner - right - lower + 1.0), (b, right - corner), (c, lower - corner), (d, corner)];
        let alpha = if with_alpha { weighted::<S, false>(&texels, 24) } else { splat(simd, 1.0) };
        if self.encoding == Encoding::Srgb {
            (
                Vectors::new(
                    weighted::<S, true>(&texels, 0),
                    weighted::<S, true>(&texels, 8),
                    weighted::<S, true>(&texels, 16),
                ),
                alpha,
            )
        } else {
            (
                Vectors::new(
                    weighted::<S, false>(&texels, 0),
                    weighted::<S, false>(&texels, 8),
                    weighted::<S, false>(&texels, 16),
                ),
                alpha,
            )
        }
    }
}

/// A sample on its way through the steps.
#[derive(Clone, Default)]
pub struct Taps {
    level: usize,
    /// The next level's share, in 256ths.
    next_share: u8,
    smooth: bool,
    /// The upper left texel of each pixel's four, and the shares of the right and the lower ones.
    index: Lanes<u32>,
    right: Lanes<f32>,
    lower: Lanes<f32>,
    pairs: [Lanes<[u32; 2]>; 2],
}

#[inline(always)]
fn split_pairs<S: Simd>(simd: S, pairs: &Lanes<[u32; 2]>) -> (Words<S>, Words<S>) {
    let (low, high) = pairs.0.as_flattened().split_at(LANES);
    Words::from_slice(simd, low).deinterleave(Words::from_slice(simd, high))
}

/// One channel of four texels, decoded and summed with their weights.
#[inline(always)]
fn weighted<S: Simd, const SQUARE: bool>(texels: &[(Words<S>, Floats<S>); 4], shift: u32) -> Floats<S> {
    let mut terms = [texels[0].1; 4];
    for (term, &(texel, _)) in terms.iter_mut().zip(texels) {
        // It stays in its place, and the scale makes up for that.
        let value: Floats<S> =
            if shift == 24 { field(texel, shift, 8) } else { (texel & (255 << shift)).bitcast::<Ints<S>>().to_float() };
        *term = if SQUARE { value * value } else { value };
    }
    let sum =
        terms[0].mul_add(texels[0].1, terms[1] * texels[1].1) + terms[2].mul_add(texels[2].1, terms[3] * texels[3].1);
    let scale = 1.0 / (255 << (shift % 24)) as f32;
    sum * if SQUARE { scale * scale } else { scale }
}

/// The first of the two texels to mix, counting the border, and the second one's share.
#[inline(always)]
fn locate<S: Simd>(coordinate: Floats<S>, wrap: Wrap, size: f32, smooth: bool) -> (Words<S>, Floats<S>) {
    let position = match wrap {
        Wrap::Repeat => (coordinate - coordinate.floor()).mul_add(size, 0.5),
        Wrap::Mirror => (coordinate - (coordinate * 0.5).round_ties_even() * 2.0).abs().mul_add(size, 0.5),
        Wrap::Clamp | Wrap::Border(_) => coordinate.mul_add(size, 0.5).max(0.0).min((size + 1.0).next_down()),
    };
    let first: Ints<S> = position.to_int();
    let share = position - first.to_float::<Floats<S>>();
    (first.bitcast(), if smooth { share } else { (share + 0.5).floor() })
}
