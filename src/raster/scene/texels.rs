//! How a texel holds its colour, and the bilinear filter that mixes four of them for each of 16 pixels.

use glam::{UVec3, Vec3, Vec4};

use super::{
    simd_math::*,
    srgb::{ALPHA_SHIFT, Pixel},
};
use crate::simd::*;

/// A shared-exponent texel has three mantissas of this many bits, red lowest, and then the exponent.
const MANTISSA_BITS: u32 = 9;
const MANTISSA_MASK: u32 = (1 << MANTISSA_BITS) - 1;
const EXPONENT_SHIFT: u32 = 3 * MANTISSA_BITS;
/// The bias of the shared exponent, with the mantissas taken as whole numbers.
const EXPONENT_BIAS: u32 = 24;
/// A little under the greatest value that such a texel holds.
const MAX_RGB9E5_VALUE: f32 = 65_000.0;

/// What the four bytes of a texel mean.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum TexelEncoding {
    Linear,
    /// It is given as sRGB, and stored as the square root of the linear value. That is as fine as sRGB, and is decoded
    /// by one multiplication.
    Srgb,
    /// Three mantissas of 9 bits under one exponent, as in `Rgb9e5Ufloat`: light of any strength, with no alpha.
    SharedExponent,
}

impl TexelEncoding {
    /// The linear colour and the alpha of one stored texel.
    pub fn decode(self, texel: Pixel) -> Vec4 {
        let bytes = Vec4::from(texel.map(f32::from)) / 255.0;
        match self {
            Self::Linear => bytes,
            // The colours are squared, and alpha is not.
            Self::Srgb => bytes * bytes.with_w(1.0),
            Self::SharedExponent => decode_rgb9e5(u32::from_le_bytes(texel)).extend(1.0),
        }
    }
}

fn decode_rgb9e5(word: u32) -> Vec3 {
    let mantissas = UVec3::new(word, word >> MANTISSA_BITS, word >> (2 * MANTISSA_BITS)) & MANTISSA_MASK;
    let exponent = word >> EXPONENT_SHIFT;

    // The scale is a power of two, which is made by writing its exponent's bits.
    mantissas.as_vec3() * f32::from_bits((exponent + F32_EXPONENT_BIAS - EXPONENT_BIAS) << F32_MANTISSA_BITS)
}

/// A texel for [`TexelEncoding::SharedExponent`]. Negative light and NaN become zero.
pub fn encode_rgb9e5(light: Vec3) -> Pixel {
    // NaN fails the comparison, as negative light does.
    let light = Vec3::select(light.cmpgt(Vec3::ZERO), light.min(Vec3::splat(MAX_RGB9E5_VALUE)), Vec3::ZERO);

    // The exponent puts the greatest channel's leading bit at the top of its mantissa. The factor leaves room for
    // rounding up.
    let float_exponent = (light.max_element() * 1.001).to_bits() >> F32_MANTISSA_BITS;
    let exponent = float_exponent.saturating_sub(F32_EXPONENT_BIAS + (MANTISSA_BITS - 1) - EXPONENT_BIAS);

    // This is the reciprocal of the scale that decoding applies.
    let scale = f32::from_bits((F32_EXPONENT_BIAS + EXPONENT_BIAS - exponent) << F32_MANTISSA_BITS);
    let UVec3 { x: r, y: g, z: b } = (light * scale + 0.5).as_uvec3();
    (r | g << MANTISSA_BITS | b << (2 * MANTISSA_BITS) | exponent << EXPONENT_SHIFT).to_le_bytes()
}

/// The state of a sample of 16 pixels, between the steps of [`Texture::sample`](super::Texture::sample).
#[derive(Clone, Default)]
pub struct TexelFetch {
    pub(super) level: usize,
    /// The next level's weight, in 256ths.
    pub(super) next_mip_weight: u8,
    pub(super) is_bilinear: bool,
    /// The index in the level of the upper left texel of each pixel's four.
    pub(super) index: Lanes<u32>,
    /// The weights of the right texels, and of the lower ones.
    pub(super) weight_x: Lanes<f32>,
    pub(super) weight_y: Lanes<f32>,
    /// Each pixel's upper two texels, and its lower two.
    pub(super) texel_pairs: [Lanes<[u32; 2]>; 2],
}

/// One of the four texels of each pixel.
#[derive(Clone, Copy)]
struct WeightedTexel<S: Simd> {
    word: Uints<S>,
    weight: Floats<S>,
}

impl TexelFetch {
    /// Mixes the fetched texels into a linear colour and an alpha. The alpha is 1 unless it is asked for.
    #[inline(always)]
    pub(super) fn filter<S: Simd>(
        &self,
        simd: S,
        encoding: TexelEncoding,
        with_alpha: bool,
    ) -> (Vec3x16<S>, Floats<S>) {
        let (upper_left, upper_right) = split_pairs(simd, &self.texel_pairs[0]);
        let (lower_left, lower_right) = split_pairs(simd, &self.texel_pairs[1]);

        // All four weights follow from one product.
        let right = self.weight_x.load(simd);
        let lower = self.weight_y.load(simd);
        let both = right * lower;
        let texels = [
            WeightedTexel { word: upper_left, weight: both - right - lower + 1.0 },
            WeightedTexel { word: upper_right, weight: right - both },
            WeightedTexel { word: lower_left, weight: lower - both },
            WeightedTexel { word: lower_right, weight: both },
        ];

        if encoding == TexelEncoding::SharedExponent {
            return (filter_rgb9e5(simd, &texels), splat(simd, 1.0));
        }
        let alpha = if with_alpha { filter_channel::<S, false>(&texels, ALPHA_SHIFT) } else { splat(simd, 1.0) };
        let color = if encoding == TexelEncoding::Srgb {
            filter_rgb::<S, true>(&texels)
        } else {
            filter_rgb::<S, false>(&texels)
        };
        (color, alpha)
    }
}

/// The left and the right texel of each pair.
#[inline(always)]
fn split_pairs<S: Simd>(simd: S, pairs: &Lanes<[u32; 2]>) -> (Uints<S>, Uints<S>) {
    let (low, high) = pairs.0.as_flattened().split_at(LANES);
    Uints::from_slice(simd, low).deinterleave(Uints::from_slice(simd, high))
}

/// Decodes four shared-exponent texels, and sums them with their weights.
#[inline(always)]
fn filter_rgb9e5<S: Simd>(simd: S, texels: &[WeightedTexel<S>; 4]) -> Vec3x16<S> {
    let mut sum = Vec3x16::from_scalar(splat(simd, 0.0));
    for &WeightedTexel { word, weight } in texels {
        // Each texel has its own scale, a power of two that is made from its bits and folded into the weight.
        let float_exponent = (word >> EXPONENT_SHIFT) + (F32_EXPONENT_BIAS - EXPONENT_BIAS);
        let scale: Floats<S> = (float_exponent << F32_MANTISSA_BITS).bitcast();
        let mantissas = Vec3x16::new(
            bit_field_to_float(word, 0, MANTISSA_BITS),
            bit_field_to_float(word, MANTISSA_BITS, MANTISSA_BITS),
            bit_field_to_float(word, 2 * MANTISSA_BITS, MANTISSA_BITS),
        );
        sum = mantissas.scale_add(scale * weight, sum);
    }
    sum
}

#[inline(always)]
fn filter_rgb<S: Simd, const IS_ROOT: bool>(texels: &[WeightedTexel<S>; 4]) -> Vec3x16<S> {
    Vec3x16::new(
        filter_channel::<S, IS_ROOT>(texels, 0),
        filter_channel::<S, IS_ROOT>(texels, 8),
        filter_channel::<S, IS_ROOT>(texels, 16),
    )
}

/// Decodes the byte at `shift` of four texels, and sums them with their weights. With `IS_ROOT`, the bytes are square
/// roots.
#[inline(always)]
fn filter_channel<S: Simd, const IS_ROOT: bool>(texels: &[WeightedTexel<S>; 4], shift: u32) -> Floats<S> {
    let [a, b, c, d] = texels;
    let upper = a.channel::<IS_ROOT>(shift).mul_add(a.weight, b.channel::<IS_ROOT>(shift) * b.weight);
    let lower = c.channel::<IS_ROOT>(shift).mul_add(c.weight, d.channel::<IS_ROOT>(shift) * d.weight);

    // The bytes were neither shifted down nor divided by 255. One multiplication of the sum does both.
    let max_value = if shift == ALPHA_SHIFT { 255 } else { 255 << shift };
    let scale = 1.0 / max_value as f32;
    (upper + lower) * if IS_ROOT { scale * scale } else { scale }
}

impl<S: Simd> WeightedTexel<S> {
    /// The byte at `shift`, squared if it is a root, and not yet scaled.
    #[inline(always)]
    fn channel<const IS_ROOT: bool>(&self, shift: u32) -> Floats<S> {
        // A colour's byte stays in its place, and the final scale makes up for that. Alpha would reach the sign bit.
        let value: Floats<S> = if shift == ALPHA_SHIFT {
            bit_field_to_float(self.word, shift, 8)
        } else {
            (self.word & (255 << shift)).bitcast::<Ints<S>>().to_float()
        };
        if IS_ROOT { value * value } else { value }
    }
}
