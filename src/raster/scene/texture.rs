//! Textures laid out for filtering 16 pixels at once.

use glam::{UVec2, Vec2, Vec4};

use super::{
    mip_levels::{MipChain, MipLayout, WrapMode, build_mip_chain},
    simd_math::*,
    srgb::Pixel,
    texels::{TexelEncoding, TexelFetch},
    unique_id::UniqueId,
};
use crate::simd::*;

/// A level of detail is kept in fixed point, with this many bits of fraction.
const LOD_FRACTION_BITS: u32 = 8;
const LOD_ONE: usize = 1 << LOD_FRACTION_BITS;
/// The high 16 bits of the float 1, less 5, which centres the error of taking a float's bits for its logarithm.
const LOD_BIAS: i32 = 16_251;

/// How a texture is wrapped and filtered, as in wgpu's `SamplerDescriptor`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sampler {
    /// For `u`, `v` and `w`.
    pub address_modes: [WrapMode; 3],
    pub linear_mag_filter: bool,
    pub linear_min_filter: bool,
    pub linear_mipmap_filter: bool,
    /// Whether an image that has one level is given the smaller ones.
    pub generates_mips: bool,
    /// The least and the greatest mip level.
    pub lod_clamp: [f32; 2],
}

/// A 2D image with its mip levels and its sampler.
pub struct Texture {
    pub id: UniqueId,
    /// All the levels, each with its border.
    texels: Vec<u32>,
    mips: Vec<MipLayout>,
    sampler: Sampler,
    encoding: TexelEncoding,
    /// Whether the image came with one level. Bevy would read only that, so the others are used sparingly.
    has_generated_mips: bool,
    /// The size, twice over, which turns [`UvDerivatives`] into texels.
    texels_per_unit: Vec4,
    /// The sampler's, in fixed point.
    lod_clamp: [i32; 2],
}

/// How texture coordinates change from one pixel to the next: `(du/dx, dv/dx, du/dy, dv/dy)`.
pub type UvDerivatives = Vec4;

impl Texture {
    /// The longest side, as on most GPUs.
    pub const MAX_SIZE: u32 = 16_384;

    /// `given_levels` holds the image and any smaller levels that came with it, each half the last. `encoding` says
    /// what their bytes mean.
    pub fn new(
        size: UVec2,
        given_levels: &[impl AsRef<[Pixel]> + Sync],
        encoding: TexelEncoding,
        sampler: Sampler,
        max_threads: usize,
    ) -> Self {
        // Levels are made by averaging bytes, which a shared exponent does not allow.
        let has_generated_mips = given_levels.len() == 1
            && sampler.generates_mips
            && sampler.linear_min_filter
            && encoding != TexelEncoding::SharedExponent;
        let level_count = if has_generated_mips { size.max_element().ilog2() as usize + 1 } else { given_levels.len() };

        let is_srgb = encoding == TexelEncoding::Srgb;
        let [wrap_u, wrap_v, _] = sampler.address_modes;
        let MipChain { mips, texels } =
            build_mip_chain(size, level_count, given_levels, is_srgb, [wrap_u, wrap_v], max_threads);
        Self {
            id: UniqueId::next(),
            texels,
            mips,
            sampler,
            encoding,
            has_generated_mips,
            texels_per_unit: Vec4::from((size.as_vec2(), size.as_vec2())),
            lod_clamp: sampler.lod_clamp.map(|level| (level * LOD_ONE as f32) as i32),
        }
    }

    /// The size of the largest level.
    pub fn size(&self) -> UVec2 {
        self.mips[0].size
    }

    /// Whether a sample is the same whatever its derivatives are.
    #[cfg(feature = "shaders")]
    pub fn is_lod_independent(&self) -> bool {
        self.mips.len() == 1 && self.sampler.linear_min_filter == self.sampler.linear_mag_filter
    }

    /// One linear colour from the largest level, for user interfaces. `uv` is clamped.
    pub fn sample_one(&self, uv: Vec2) -> Vec4 {
        // Positions count from the centre of the border's first texel.
        let size = self.size();
        let position = uv.max(Vec2::ZERO).min(Vec2::ONE) * size.as_vec2() + 0.5;
        let read = |texel: UVec2| {
            let index = texel.y * (size.x + 2) + texel.x;
            self.encoding.decode(self.texels[index as usize].to_le_bytes())
        };
        if !self.sampler.linear_mag_filter {
            // Rounding picks the nearest texel, and `min` keeps a coordinate of 1 out of the border.
            return read((position + 0.5).as_uvec2().min(size));
        }

        let first = position.as_uvec2();
        let weights = position - first.as_vec2();
        let row = |left| read(left).lerp(read(left + UVec2::X), weights.x);
        row(first).lerp(row(first + UVec2::Y), weights.y)
    }

    /// The derivatives to test alpha with. Generated levels would thicken or thin a cut-out, so they are not read.
    pub fn alpha_test_derivatives(&self, derivatives: UvDerivatives) -> UvDerivatives {
        if self.has_generated_mips { UvDerivatives::ZERO } else { derivatives }
    }

    /// The linear colour and the alpha at 16 pixels, which share one mip level.
    ///
    /// It runs the four steps below in a row. Each waits on the last, so a caller with many samples does better to take
    /// them all through one step at a time.
    #[inline(always)]
    pub fn sample<S: Simd>(
        &self,
        simd: S,
        uv: &[Lanes<f32>; 2],
        derivatives: UvDerivatives,
        with_alpha: bool,
    ) -> (Vec3x16<S>, Floats<S>) {
        let mut taps = TexelFetch::default();
        self.select_mip(derivatives, &mut taps);
        self.compute_addresses(simd, uv, &mut taps);
        self.fetch(simd, &mut taps);
        self.filter(simd, uv, &taps, with_alpha)
    }

    /// The first step of a sample chooses the mip level and the filter.
    #[inline(always)]
    pub fn select_mip(&self, derivatives: UvDerivatives, taps: &mut TexelFetch) {
        // A GPU goes by the longer side of a pixel's footprint. Generated levels go by its area, which blurs less.
        let steps = derivatives * self.texels_per_unit;
        let size_squared = if self.has_generated_mips {
            (steps.x * steps.w - steps.y * steps.z).abs()
        } else {
            (steps.x * steps.x + steps.y * steps.y).max(steps.z * steps.z + steps.w * steps.w)
        };

        // A float's bits are its logarithm to within 0.09. The high 16 have seven bits of fraction, so reading them
        // as having eight halves the logarithm, which turns that of the squared size into the level.
        let [min_lod, max_lod] = self.lod_clamp;
        let lod = ((size_squared.to_bits() >> 16) as i32 - LOD_BIAS).max(min_lod).min(max_lod);
        taps.is_bilinear = if lod > 0 { self.sampler.linear_min_filter } else { self.sampler.linear_mag_filter };

        // Generated levels are never mixed, and round towards the sharper one.
        let last_lod = (self.mips.len() as i32 - 1) << LOD_FRACTION_BITS;
        let lod = lod.max(0).min(last_lod) as usize;
        let rounds_down = self.has_generated_mips || self.sampler.linear_mipmap_filter;
        let mixes_levels = !self.has_generated_mips && self.sampler.linear_mipmap_filter;
        taps.level = if rounds_down { lod / LOD_ONE } else { (lod + LOD_ONE / 2) / LOD_ONE };
        taps.next_mip_weight = if mixes_levels { (lod % LOD_ONE) as u8 } else { 0 };
    }

    /// The second step finds each pixel's four texels and their weights.
    #[inline(always)]
    pub fn compute_addresses<S: Simd>(&self, simd: S, uv: &[Lanes<f32>; 2], taps: &mut TexelFetch) {
        let level = &self.mips[taps.level];
        let [wrap_u, wrap_v, _] = self.sampler.address_modes;
        let (x, weight_x) = address_axis(uv[0].load(simd), wrap_u, level.size_f32.x, taps.is_bilinear);
        let (y, weight_y) = address_axis(uv[1].load(simd), wrap_v, level.size_f32.y, taps.is_bilinear);

        taps.index.0 = (y * level.stride() as u32 + x).to_array();
        taps.weight_x.0 = weight_x.to_array();
        taps.weight_y.0 = weight_y.to_array();
    }

    /// The third step reads the texels.
    #[inline(always)]
    pub fn fetch<S: Simd>(&self, simd: S, taps: &mut TexelFetch) {
        let level = &self.mips[taps.level];
        let texels = &self.texels[level.offset..];
        let stride = level.stride();

        // Only coordinates that are not numbers give an index past the last square of texels.
        let last_index = texels.len().checked_sub(stride + 2).expect("a level has a border");
        taps.index.0 = taps.index.load(simd).min(last_index as u32).to_array();

        // Without `black_box`, the compiler takes each index out of a register, which is slower than loading it.
        let indices = std::hint::black_box(&taps.index);
        let [upper_pairs, lower_pairs] = &mut taps.texel_pairs;
        for ((index, upper), lower) in indices.0.iter().zip(&mut upper_pairs.0).zip(&mut lower_pairs.0) {
            // SAFETY: after the clamp above, `index + stride + 1` is at most the last index of `texels`.
            unsafe {
                let first = texels.as_ptr().add(*index as usize);
                *upper = first.cast::<[u32; 2]>().read();
                *lower = first.add(stride).cast::<[u32; 2]>().read();
            }
        }
    }

    /// The last step mixes the texels, and a sample of the next level if that has any weight.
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

        // The last level never has a weight for a next one, since `select_mip` clamps to it.
        let [r, g, b, next_alpha] = self.sample_level(uv, taps.level + 1, taps.is_bilinear);
        let next_color = Vec3x16::load(simd, &[r, g, b]);
        let weight = splat(simd, f32::from(taps.next_mip_weight) / LOD_ONE as f32);
        ((next_color - color).scale_add(weight, color), mix(alpha, next_alpha.load(simd), weight))
    }

    /// The linear colour and the alpha from the largest level, whatever the distance.
    #[inline(always)]
    pub fn sample_base_level(&self, uv: &[Lanes<f32>; 2]) -> [Lanes<f32>; 4] {
        self.sample_level(uv, 0, self.sampler.linear_mag_filter)
    }

    #[inline(never)]
    fn sample_level(&self, uv: &[Lanes<f32>; 2], level: usize, is_bilinear: bool) -> [Lanes<f32>; 4] {
        dispatch!(detected_level(), simd => {
            let mut taps = TexelFetch { level, is_bilinear, ..TexelFetch::default() };
            self.compute_addresses(simd, uv, &mut taps);
            self.fetch(simd, &mut taps);
            let (color, alpha) = taps.filter(simd, self.encoding, true);
            let [r, g, b] = color.store();
            [r, g, b, Lanes(alpha.to_array())]
        })
    }
}

/// Along one axis, the first of the two texels to mix, counting the border, and the second one's weight.
#[inline(always)]
fn address_axis<S: Simd>(coordinate: Floats<S>, wrap: WrapMode, size: f32, is_bilinear: bool) -> (Uints<S>, Floats<S>) {
    // Each position is in texels, from the centre of the border's first: the border adds 1, and the centre takes 0.5.
    let position = match wrap {
        WrapMode::Repeat => (coordinate - coordinate.floor()).mul_add(size, 0.5),
        // The distance to the nearest even number runs from 0 to 1 and back.
        WrapMode::Mirror => (coordinate - (coordinate * 0.5).round_ties_even() * 2.0).abs().mul_add(size, 0.5),
        // The position stops just short of the far border's centre, so that the second texel never passes the border.
        WrapMode::Clamp | WrapMode::Border(_) => coordinate.mul_add(size, 0.5).max(0.0).min((size + 1.0).next_down()),
    };
    let first: Ints<S> = position.to_int();
    let fraction = position - first.to_float::<Floats<S>>();

    // The nearest filter is the bilinear one with weights of 0 or 1.
    let weight = if is_bilinear { fraction } else { (fraction + 0.5).floor() };
    (first.bitcast(), weight)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The red of a texture with a black texel and a white one.
    fn sample_red(wrap: WrapMode, u: f32) -> f32 {
        let sampler = Sampler {
            address_modes: [wrap; 3],
            linear_mag_filter: true,
            linear_min_filter: true,
            linear_mipmap_filter: false,
            generates_mips: false,
            lod_clamp: [0.0, 32.0],
        };
        let texture = Texture::new(UVec2::new(2, 1), &[[[0; 4], [255; 4]]], TexelEncoding::Linear, sampler, 1);
        let uv = [u, 0.5].map(Lanes::splat);
        dispatch!(detected_level(), simd => texture.sample(simd, &uv, Vec4::ZERO, false).0.x[0])
    }

    #[test]
    fn a_texture_repeats_mirrors_or_clamps() {
        let expected = [
            (WrapMode::Repeat, [0.5, 0.0, 1.0]),
            (WrapMode::Mirror, [1.0, 1.0, 0.0]),
            (WrapMode::Clamp, [1.0, 1.0, 0.0]),
            (WrapMode::Border([0; 4]), [0.5, 0.0, 0.0]),
        ];
        for (wrap, values) in expected {
            assert_eq!([1.0, 1.25, -0.25].map(|u| (sample_red(wrap, u) * 100.0).round() / 100.0), values, "{wrap:?}");
            assert!(!sample_red(wrap, f32::NAN).is_infinite());
        }
    }
}
