//! Textures laid out for filtering 16 pixels at once.

use glam::{UVec2, Vec2, Vec4};

use super::{
    identity::Identity,
    lanes::*,
    mip_levels::{Level, Wrap, lay_out},
    srgb::Pixel,
    texels::{Encoding, Taps},
};
use crate::simd::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sampler {
    pub wrap: [Wrap; 3],
    pub smooth_magnify: bool,
    pub smooth_minify: bool,
    pub blend_levels: bool,
    /// An image of one level gets the smaller ones.
    pub makes_levels: bool,
    /// The least and the greatest mip level.
    pub level_range: [f32; 2],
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

impl Texture {
    /// The longest side, as on most GPUs.
    pub const MAX_SIDE: u32 = 16_384;

    /// `given` holds the image and any smaller levels that came with it, each half the last.
    pub fn new(
        size: UVec2,
        given: &[impl AsRef<[Pixel]> + Sync],
        encoding: Encoding,
        sampler: Sampler,
        max_threads: usize,
    ) -> Self {
        let generated_levels =
            given.len() == 1 && sampler.makes_levels && sampler.smooth_minify && encoding != Encoding::SharedExponent;
        let count = if generated_levels { size.max_element().ilog2() as usize + 1 } else { given.len() };
        let (levels, texels) =
            lay_out(size, count, given, encoding == Encoding::Srgb, [sampler.wrap[0], sampler.wrap[1]], max_threads);
        Self {
            identity: Identity::fresh(),
            texels,
            levels,
            sampler,
            encoding,
            generated_levels,
            texels_per_unit: Vec4::from((size.as_vec2(), size.as_vec2())),
            level_range: sampler.level_range.map(|level| (level * 256.0) as i32),
        }
    }

    pub fn size(&self) -> UVec2 {
        self.levels[0].size
    }

    #[cfg(feature = "shaders")]
    pub fn is_alike_at_any_distance(&self) -> bool {
        self.levels.len() == 1 && self.sampler.smooth_minify == self.sampler.smooth_magnify
    }

    /// One linear colour from the largest level, for user interfaces.
    pub fn sample_one(&self, uv: Vec2) -> Vec4 {
        let size = self.size();
        let position = uv.max(Vec2::ZERO).min(Vec2::ONE) * size.as_vec2() + 0.5;
        let read = |at: UVec2| self.encoding.decode(self.texels[(at.y * (size.x + 2) + at.x) as usize].to_le_bytes());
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
        let (color, alpha) = taps.filter(simd, self.encoding, with_alpha);
        if taps.next_share == 0 {
            return (color, alpha);
        }
        let [r, g, b, a] = self.sample_level(uv, taps.level + 1, taps.smooth);
        let share = splat(simd, f32::from(taps.next_share) / 256.0);
        ((Vectors::load(simd, &[r, g, b]) - color).scale_add(share, color), mix(alpha, a.load(simd), share))
    }

    /// From the largest level, whatever the distance.
    #[inline(always)]
    pub fn sample_sharp(&self, uv: &[Lanes<f32>; 2]) -> [Lanes<f32>; 4] {
        self.sample_level(uv, 0, self.sampler.smooth_magnify)
    }

    #[inline(never)]
    fn sample_level(&self, uv: &[Lanes<f32>; 2], index: usize, smooth: bool) -> [Lanes<f32>; 4] {
        dispatch!(level(), simd => {
            let mut taps = Taps { level: index, smooth, ..Taps::default() };
            self.locate(simd, uv, &mut taps);
            self.fetch(simd, &mut taps);
            let (color, alpha) = taps.filter(simd, self.encoding, true);
            let [r, g, b] = color.store();
            [r, g, b, Lanes(alpha.to_array())]
        })
    }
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
