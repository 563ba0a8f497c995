//! How a texel holds its colour, and the mixing of four of them for each of 16 pixels.

use glam::{UVec3, Vec3, Vec4};

use super::{simd_math::*, srgb::Pixel};
use crate::simd::*;

/// With the mantissas taken as whole numbers.
const EXPONENT_BIAS: u32 = 24;
const MAX_RGB9E5_VALUE: f32 = 65_000.0;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum TexelEncoding {
    Linear,
    /// Stored as the square root of the linear value: as fine as sRGB, and decoded by a multiply.
    Srgb,
    /// Three mantissas of 9 bits under one exponent, as in `Rgb9e5Ufloat`: light of any strength, with no alpha.
    SharedExponent,
}

impl TexelEncoding {
    pub fn decode(self, pixel: Pixel) -> Vec4 {
        let (value, word) = (Vec4::from(pixel.map(f32::from)) / 255.0, u32::from_le_bytes(pixel));
        match self {
            Self::Linear => value,
            Self::Srgb => value * value.with_w(1.0),
            Self::SharedExponent => {
                let scale = f32::from_bits(((word >> 27) + 127 - EXPONENT_BIAS) << 23);
                ((UVec3::new(word, word >> 9, word >> 18) & 511).as_vec3() * scale).extend(1.0)
            }
        }
    }
}

/// A texel for [`Encoding::SharedExponent`].
pub fn encode_rgb9e5(light: Vec3) -> Pixel {
    let light = Vec3::select(light.cmpgt(Vec3::ZERO), light.min(Vec3::splat(MAX_RGB9E5_VALUE)), Vec3::ZERO);
    // The factor leaves room for rounding up.
    let exponent = ((light.max_element() * 1.001).to_bits() >> 23).saturating_sub(127 + 8 - EXPONENT_BIAS);
    let mantissas = (light * f32::from_bits((127 + EXPONENT_BIAS - exponent) << 23) + 0.5).as_uvec3();
    (mantissas.x | mantissas.y << 9 | mantissas.z << 18 | exponent << 27).to_le_bytes()
}

/// A sample on its way through the steps.
#[derive(Clone, Default)]
pub struct TexelFetch {
    pub(super) level: usize,
    /// The next level's share, in 256ths.
    pub(super) next_mip_weight: u8,
    pub(super) is_bilinear: bool,
    /// The upper left texel of each pixel's four, and the shares of the right and the lower ones.
    pub(super) index: Lanes<u32>,
    pub(super) weight_x: Lanes<f32>,
    pub(super) weight_y: Lanes<f32>,
    pub(super) texel_pairs: [Lanes<[u32; 2]>; 2],
}

impl TexelFetch {
    #[inline(always)]
    pub(super) fn filter<S: Simd>(
        &self,
        simd: S,
        encoding: TexelEncoding,
        with_alpha: bool,
    ) -> (Vec3x16<S>, Floats<S>) {
        let [(a, b), (c, d)] = [split_pairs(simd, &self.texel_pairs[0]), split_pairs(simd, &self.texel_pairs[1])];
        let (right, lower) = (self.weight_x.load(simd), self.weight_y.load(simd));
        let corner = right * lower;
        let texels = [(a, corner - right - lower + 1.0), (b, right - corner), (c, lower - corner), (d, corner)];
        if encoding == TexelEncoding::SharedExponent {
            let mut sum = Vec3x16::from_scalar(splat(simd, 0.0));
            for (texel, weight) in texels {
                let scale: Floats<S> = (((texel >> 27) + (127 - EXPONENT_BIAS)) << 23).bitcast();
                sum = Vec3x16::new(
                    bit_field_to_float(texel, 0, 9),
                    bit_field_to_float(texel, 9, 9),
                    bit_field_to_float(texel, 18, 9),
                )
                .scale_add(scale * weight, sum);
            }
            return (sum, splat(simd, 1.0));
        }
        let alpha = if with_alpha { filter_channel::<S, false>(&texels, 24) } else { splat(simd, 1.0) };
        if encoding == TexelEncoding::Srgb {
            (
                Vec3x16::new(
                    filter_channel::<S, true>(&texels, 0),
                    filter_channel::<S, true>(&texels, 8),
                    filter_channel::<S, true>(&texels, 16),
                ),
                alpha,
            )
        } else {
            (
                Vec3x16::new(
                    filter_channel::<S, false>(&texels, 0),
                    filter_channel::<S, false>(&texels, 8),
                    filter_channel::<S, false>(&texels, 16),
                ),
                alpha,
            )
        }
    }
}

#[inline(always)]
fn split_pairs<S: Simd>(simd: S, pairs: &Lanes<[u32; 2]>) -> (Uints<S>, Uints<S>) {
    let (low, high) = pairs.0.as_flattened().split_at(LANES);
    Uints::from_slice(simd, low).deinterleave(Uints::from_slice(simd, high))
}

/// One channel of four texels, decoded and summed with their weights.
#[inline(always)]
fn filter_channel<S: Simd, const SQUARE: bool>(texels: &[(Uints<S>, Floats<S>); 4], shift: u32) -> Floats<S> {
    let mut terms = [texels[0].1; 4];
    for (term, &(texel, _)) in terms.iter_mut().zip(texels) {
        // It stays in its place, and the scale makes up for that.
        let value: Floats<S> = if shift == 24 {
            bit_field_to_float(texel, shift, 8)
        } else {
            (texel & (255 << shift)).bitcast::<Ints<S>>().to_float()
        };
        *term = if SQUARE { value * value } else { value };
    }
    let sum =
        terms[0].mul_add(texels[0].1, terms[1] * texels[1].1) + terms[2].mul_add(texels[2].1, terms[3] * texels[3].1);
    let scale = 1.0 / (255 << (shift % 24)) as f32;
    sum * if SQUARE { scale * scale } else { scale }
}
