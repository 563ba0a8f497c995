//! Between linear light and sRGB bytes. A packed pixel has red in its lowest byte.

use std::sync::LazyLock;

use bevy::color::Srgba;
use glam::Vec4;

use super::simd_math::*;
use crate::simd::*;

/// Red, green and blue in sRGB, and alpha.
pub type Pixel = [u8; 4];

/// The linear value of each byte.
pub static SRGB_TO_LINEAR: LazyLock<[f32; 256]> =
    LazyLock::new(|| std::array::from_fn(|byte| Srgba::gamma_function(byte as f32 / 255.0)));

/// Above this, sRGB is a power curve; below, a line.
const LINEAR_CUTOFF: f32 = 0.003_130_8;
/// The power curve as a polynomial in the square root: a minimax fit, right to a tenth of a step.
const ENCODE_POLYNOMIAL: [f32; 6] = [-0.040_106_98, 1.517_897, -1.402_429_7, 2.030_887_5, -1.623_008_8, 0.517_086_45];
/// Its inverse as a polynomial: a least-squares fit, as good.
const DECODE_POLYNOMIAL: [f32; 6] =
    [0.000_950_470_86, 0.031_873_167, 0.525_775_2, 0.649_424_14, -0.287_230_16, 0.079_363_614];

pub fn encode_pixel(color: Vec4) -> Pixel {
    let linear = color.max(Vec4::ZERO).min(Vec4::ONE);
    let root = Vec4::from(linear.to_array().map(f32::sqrt));
    let curve = ENCODE_POLYNOMIAL.iter().rev().fold(Vec4::ZERO, |sum, &coefficient| sum * root + coefficient);
    let encoded = Vec4::select(linear.cmple(Vec4::splat(LINEAR_CUTOFF)), linear * 12.92, curve).with_w(linear.w);
    (encoded * 255.0 + 0.5).to_array().map(|channel| channel as u8)
}

pub fn decode_pixel([r, g, b, a]: Pixel) -> Vec4 {
    let table = &*SRGB_TO_LINEAR;
    Vec4::new(table[r as usize], table[g as usize], table[b as usize], f32::from(a) / 255.0)
}

#[inline(always)]
fn encode_channel<S: Simd>(simd: S, linear: Floats<S>) -> Floats<S> {
    let linear = saturate(linear);
    linear.simd_le(LINEAR_CUTOFF).select(linear * 12.92, polynomial(simd, linear.sqrt(), ENCODE_POLYNOMIAL)) * 255.0
}

/// Packs linear colours, with an alpha of zero.
#[inline(always)]
pub fn encode<S: Simd>(simd: S, color: Vec3x16<S>) -> Uints<S> {
    pack(Vec3x16::new(encode_channel(simd, color.x), encode_channel(simd, color.y), encode_channel(simd, color.z)))
}

/// Packs channels that run from 0 to 255.
#[inline(always)]
fn pack<S: Simd>(bytes: Vec3x16<S>) -> Uints<S> {
    truncate_to_u32(bytes.x + 0.5) | truncate_to_u32(bytes.y + 0.5) << 8 | truncate_to_u32(bytes.z + 0.5) << 16
}

#[inline(always)]
pub fn decode<S: Simd>(simd: S, pixels: Uints<S>) -> Vec3x16<S> {
    Vec3x16::new(decode_channel(simd, pixels, 0), decode_channel(simd, pixels, 8), decode_channel(simd, pixels, 16))
}

#[inline(always)]
fn decode_channel<S: Simd>(simd: S, pixels: Uints<S>, shift: u32) -> Floats<S> {
    let value = bit_field_to_float(pixels, shift, 8) * (1.0 / 255.0);
    value.simd_le(LINEAR_CUTOFF * 12.92).select(value * (1.0 / 12.92), polynomial(simd, value, DECODE_POLYNOMIAL))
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
