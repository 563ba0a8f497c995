//! Textures laid out for filtering 16 pixels at once.

use glam::{UVec2, Vec2, Vec4};

use super::{
    mip_levels::{MipLayout, WrapMode, build_mip_chain},
    simd_math::*,
    srgb::Pixel,
    texels::{TexelEncoding, TexelFetch},
    unique_id::UniqueId,
};
use crate::simd::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sampler {
    pub address_modes: [WrapMode; 3],
    pub linear_mag_filter: bool,
    pub linear_min_filter: bool,
    pub linear_mipmap_filter: bool,
    /// An image of one level gets the smaller ones.
    pub generates_mips: bool,
    /// The least and the greatest mip level.
    pub lod_clamp: [f32; 2],
}

pub struct Texture {
    pub id: UniqueId,
    texels: Vec<u32>,
    mips: Vec<MipLayout>,
    sampler: Sampler,
    encoding: TexelEncoding,
    /// The image had one level. Bevy would not filter it, so its levels are used sparingly.
    has_generated_mips: bool,
    texels_per_unit: UvDerivatives,
    /// The sampler's, in 256ths.
    lod_clamp: [i32; 2],
}

/// How texture coordinates change from one pixel to the next: `(du/dx, dv/dx, du/dy, dv/dy)`.
pub type UvDerivatives = Vec4;

impl Texture {
    /// The longest side, as on most GPUs.
    pub const MAX_SIZE: u32 = 16_384;

    /// `given` holds the image and any smaller levels that came with it, each half the last.
    pub fn new(
        size: UVec2,
        given: &[impl AsRef<[Pixel]> + Sync],
        encoding: TexelEncoding,
        sampler: Sampler,
        max_threads: usize,
    ) -> Self {
        let generated_levels = given.len() == 1
            && sampler.generates_mips
            && sampler.linear_min_filter
            && encoding != TexelEncoding::SharedExponent;
        let count = if generated_levels { size.max_element().ilog2() as usize + 1 } else { given.len() };
        let (levels, texels) = build_mip_chain(
            size,
            count,
            given,
            encoding == TexelEncoding::Srgb,
            [sampler.address_modes[0], sampler.address_modes[1]],
            max_threads,
        );
        Self {
            id: UniqueId::next(),
            texels,
            mips: levels,
            sampler,
            encoding,
            has_generated_mips: generated_levels,
            texels_per_unit: Vec4::from((size.as_vec2(), size.as_vec2())),
            lod_clamp: sampler.lod_clamp.map(|level| (level * 256.0) as i32),
        }
    }

    pub fn size(&self) -> UVec2 {
        self.mips[0].size
    }

    #[cfg(feature = "shaders")]
    pub fn is_lod_independent(&self) -> bool {
        self.mips.len() == 1 && self.sampler.linear_min_filter == self.sampler.linear_mag_filter
    }

    /// One linear colour from the largest level, for user interfaces.
    pub fn sample_one(&self, uv: Vec2) -> Vec4 {
        let size = self.size();
        let position = uv.max(Vec2::ZERO).min(Vec2::ONE) * size.as_vec2() + 0.5;
        let read = |at: UVec2| self.encoding.decode(self.texels[(at.y * (size.x + 2) + at.x) as usize].to_le_bytes());
        if !self.sampler.linear_mag_filter {
            return read((position + 0.5).as_uvec2().min(size));
        }
        let at = position.as_uvec2();
        let share = position - at.as_vec2();
        let row = |at| read(at).lerp(read(at + UVec2::X), share.x);
        row(at).lerp(row(at + UVec2::Y), share.y)
    }

    /// The footprint to test alpha with. Generated levels would thicken or thin a cut-out.
    pub fn alpha_test_derivatives(&self, footprint: UvDerivatives) -> UvDerivatives {
        if self.has_generated_mips { UvDerivatives::ZERO } else { footprint }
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
        footprint: UvDerivatives,
        with_alpha: bool,
    ) -> (Vec3x16<S>, Floats<S>) {
        let mut taps = TexelFetch::default();
        self.select_mip(footprint, &mut taps);
        self.compute_addresses(simd, uv, &mut taps);
        self.fetch(simd, &mut taps);
        self.filter(simd, uv, &taps, with_alpha)
    }

    #[inline(always)]
    pub fn select_mip(&self, footprint: UvDerivatives, taps: &mut TexelFetch) {
        let steps = footprint * self.texels_per_unit;
        let squared = if self.has_generated_mips {
            (steps.x * steps.w - steps.y * steps.z).abs()
        } else {
            (steps.x * steps.x + steps.y * steps.y).max(steps.z * steps.z + steps.w * steps.w)
        };
        // A float's bits are its logarithm to within 0.09. This is half of that, in 256ths.
        let level = ((squared.to_bits() >> 16) as i32 - 16_251).max(self.lod_clamp[0]).min(self.lod_clamp[1]);
        taps.is_bilinear = if level > 0 { self.sampler.linear_min_filter } else { self.sampler.linear_mag_filter };
        let level = level.max(0).min((self.mips.len() as i32 - 1) << 8) as usize;
        (taps.level, taps.next_mip_weight) = match (self.has_generated_mips, self.sampler.linear_mipmap_filter) {
            (true, _) => (level >> 8, 0),
            (_, true) => (level >> 8, level as u8),
            _ => ((level + 128) >> 8, 0),
        };
    }

    #[inline(always)]
    pub fn compute_addresses<S: Simd>(&self, simd: S, uv: &[Lanes<f32>; 2], taps: &mut TexelFetch) {
        let level = &self.mips[taps.level];
        let (x, right) =
            address_axis(uv[0].load(simd), self.sampler.address_modes[0], level.size_f32.x, taps.is_bilinear);
        let (y, lower) =
            address_axis(uv[1].load(simd), self.sampler.address_modes[1], level.size_f32.y, taps.is_bilinear);
        taps.index.0 = (y * (level.size.x + 2) + x).to_array();
        (taps.weight_x.0, taps.weight_y.0) = (right.to_array(), lower.to_array());
    }

    #[inline(always)]
    pub fn fetch<S: Simd>(&self, simd: S, taps: &mut TexelFetch) {
        let level = &self.mips[taps.level];
        let (texels, stride) = (&self.texels[level.offset..], level.size.x as usize + 2);
        // Only coordinates that are not numbers give an index past the last square of texels.
        let last = texels.len().checked_sub(stride + 2).expect("a level has a border");
        taps.index.0 = taps.index.load(simd).min(last as u32).to_array();
        // Or the compiler takes each index out of a register, which is slower than loading it.
        let (indices, [upper, lower]) = (std::hint::black_box(&taps.index), &mut taps.texel_pairs);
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
        taps: &TexelFetch,
        with_alpha: bool,
    ) -> (Vec3x16<S>, Floats<S>) {
        let (color, alpha) = taps.filter(simd, self.encoding, with_alpha);
        if taps.next_mip_weight == 0 {
            return (color, alpha);
        }
        let [r, g, b, a] = self.sample_level(uv, taps.level + 1, taps.is_bilinear);
        let share = splat(simd, f32::from(taps.next_mip_weight) / 256.0);
        ((Vec3x16::load(simd, &[r, g, b]) - color).scale_add(share, color), mix(alpha, a.load(simd), share))
    }

    /// From the largest level, whatever the distance.
    #[inline(always)]
    pub fn sample_base_level(&self, uv: &[Lanes<f32>; 2]) -> [Lanes<f32>; 4] {
        self.sample_level(uv, 0, self.sampler.linear_mag_filter)
    }

    #[inline(never)]
    fn sample_level(&self, uv: &[Lanes<f32>; 2], index: usize, smooth: bool) -> [Lanes<f32>; 4] {
        dispatch!(detected_level(), simd => {
            let mut taps = TexelFetch { level: index, is_bilinear: smooth, ..TexelFetch::default() };
            self.compute_addresses(simd, uv, &mut taps);
            self.fetch(simd, &mut taps);
            let (color, alpha) = taps.filter(simd, self.encoding, true);
            let [r, g, b] = color.store();
            [r, g, b, Lanes(alpha.to_array())]
        })
    }
}

/// The first of the two texels to mix, counting the border, and the second one's share.
#[inline(always)]
fn address_axis<S: Simd>(coordinate: Floats<S>, wrap: WrapMode, size: f32, smooth: bool) -> (Uints<S>, Floats<S>) {
    let position = match wrap {
        WrapMode::Repeat => (coordinate - coordinate.floor()).mul_add(size, 0.5),
        WrapMode::Mirror => (coordinate - (coordinate * 0.5).round_ties_even() * 2.0).abs().mul_add(size, 0.5),
        WrapMode::Clamp | WrapMode::Border(_) => coordinate.mul_add(size, 0.5).max(0.0).min((size + 1.0).next_down()),
    };
    let first: Ints<S> = position.to_int();
    let share = position - first.to_float::<Floats<S>>();
    (first.bitcast(), if smooth { share } else { (share + 0.5).floor() })
}
