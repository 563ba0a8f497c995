//! Converts between linear light and sRGB bytes. A *packed* pixel is a word with red in its lowest byte.

use std::sync::LazyLock;

use bevy::color::Srgba;
use glam::Vec4;

use super::simd_math::*;
use crate::simd::*;

/// Four bytes of an image. They are red, green and blue in sRGB, and a linear alpha, except in these places:
///
/// - The texels that a `Texture` or a `Cubemap` is made from, whose `TexelEncoding` says what they are. They may be
///   linear bytes, or one word with a shared exponent.
/// - The colour of `WrapMode::Border`, which is stored among a texture's texels as it is.
/// - The result of the depth prepass, where each is the little-endian bytes of an `f32`.
/// - The two planes of an `HdrImage`, where each is half of a pixel of linear light.
pub type Pixel = [u8; 4];

/// Where alpha starts in a packed pixel.
pub const ALPHA_SHIFT: u32 = 24;

/// The linear value of each byte.
pub static SRGB_TO_LINEAR: LazyLock<[f32; 256]> =
    LazyLock::new(|| std::array::from_fn(|byte| Srgba::gamma_function(byte as f32 / 255.0)));

/// Above this linear value, sRGB is a power curve. Below it, sRGB is a line with this slope.
const LINEAR_CUTOFF: f32 = 0.003_130_8;
const LINEAR_SLOPE: f32 = 12.92;
/// The power curve as a polynomial in the square root of the light. It is a minimax fit, right to a tenth of a step.
const ENCODE_POLYNOMIAL: [f32; 6] = [-0.040_106_98, 1.517_897, -1.402_429_7, 2.030_887_5, -1.623_008_8, 0.517_086_45];
/// The inverse curve as a polynomial in the encoded value. It is a least-squares fit, and is as accurate.
const DECODE_POLYNOMIAL: [f32; 6] =
    [0.000_950_470_86, 0.031_873_167, 0.525_775_2, 0.649_424_14, -0.287_230_16, 0.079_363_614];

/// Clamps and encodes one linear colour and its alpha.
pub fn encode_pixel(color: Vec4) -> Pixel {
    let linear = color.max(Vec4::ZERO).min(Vec4::ONE);
    let root = Vec4::from(linear.to_array().map(f32::sqrt));
    let curve = ENCODE_POLYNOMIAL.iter().rev().fold(Vec4::ZERO, |sum, &coefficient| sum * root + coefficient);

    // Both parts of the curve are computed, and one is chosen. Alpha stays linear.
    let is_dark = linear.cmple(Vec4::splat(LINEAR_CUTOFF));
    let encoded = Vec4::select(is_dark, linear * LINEAR_SLOPE, curve).with_w(linear.w);
    (encoded * 255.0 + 0.5).to_array().map(|channel| channel as u8)
}

/// The linear colour and the alpha of one pixel.
pub fn decode_pixel([r, g, b, a]: Pixel) -> Vec4 {
    let table = &*SRGB_TO_LINEAR;
    Vec4::new(table[r as usize], table[g as usize], table[b as usize], f32::from(a) / 255.0)
}

/// Clamps, encodes and packs linear colours, with an alpha of zero.
#[inline(always)]
pub fn encode<S: Simd>(simd: S, color: Vec3x16<S>) -> Uints<S> {
    encode_channel(simd, color.x) | encode_channel(simd, color.y) << 8 | encode_channel(simd, color.z) << 16
}

/// The nearest byte.
#[inline(always)]
fn encode_channel<S: Simd>(simd: S, linear: Floats<S>) -> Uints<S> {
    let linear = saturate(linear);
    let curve = polynomial(simd, linear.sqrt(), ENCODE_POLYNOMIAL);
    let encoded = linear.simd_le(LINEAR_CUTOFF).select(linear * LINEAR_SLOPE, curve);
    truncate_to_u32(encoded * 255.0 + 0.5)
}

/// The alpha byte of packed pixels, in its place, for an alpha from 0 to 1.
#[inline(always)]
pub fn encode_alpha<S: Simd>(alpha: Floats<S>) -> Uints<S> {
    truncate_to_u32(alpha.mul_add(255.0, 0.5)) << ALPHA_SHIFT
}

/// The linear colours of packed pixels.
#[inline(always)]
pub fn decode<S: Simd>(simd: S, pixels: Uints<S>) -> Vec3x16<S> {
    Vec3x16::new(decode_channel(simd, pixels, 0), decode_channel(simd, pixels, 8), decode_channel(simd, pixels, 16))
}

#[inline(always)]
fn decode_channel<S: Simd>(simd: S, pixels: Uints<S>, shift: u32) -> Floats<S> {
    let encoded = bit_field_to_float(pixels, shift, 8) * (1.0 / 255.0);
    let curve = polynomial(simd, encoded, DECODE_POLYNOMIAL);
    encoded.simd_le(LINEAR_CUTOFF * LINEAR_SLOPE).select(encoded * (1.0 / LINEAR_SLOPE), curve)
}

/// The alpha of packed pixels, from 0 to 1.
#[inline(always)]
pub fn decode_alpha<S: Simd>(pixels: Uints<S>) -> Floats<S> {
    bit_field_to_float(pixels, ALPHA_SHIFT, 8) * (1.0 / 255.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_survives_a_round_trip() {
        for byte in 0..=255 {
            assert_eq!(encode_pixel(decode_pixel([byte; 4])), [byte; 4]);

            let word = u32::from_le_bytes([byte, 255 - byte, byte / 2, 0]);
            let back =
                dispatch!(detected_level(), simd => encode(simd, decode(simd, Uints::splat(simd, word))).to_array());
            assert_eq!(back, [word; LANES]);
        }
    }
}
