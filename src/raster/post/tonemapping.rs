//! Tonemapping and sRGB encoding in one table look-up.
//!
//! A channel's value `c` becomes `u = sqrt(c / (1 + c))`, in which every tone curve is nearly a
//! cubic. The table holds what a colour's result differs from that cubic by. The difference changes
//! so slowly that the nearest entry does, where interpolating the result would take eight.

use bevy::color::Srgba;
use glam::{Mat3, UVec3, Vec3, vec3};

use crate::{raster::scene::simd_math::*, simd::*};

const LUT_SIZE: u32 = 64;
const LUT_MAX_INDEX: f32 = (LUT_SIZE - 1) as f32;
/// A difference is stored in 10 bits, in half steps of an output byte, around this.
const RESIDUAL_BIAS: f32 = 512.0;
pub const LUMINANCE_WEIGHTS: Vec3 = vec3(0.2126, 0.7152, 0.0722);

/// A cube of colours, with red running fastest.
pub struct Lut3d {
    pub size: u32,
    pub colors: Vec<Vec3>,
}

impl Lut3d {
    fn sample(&self, position: Vec3) -> Vec3 {
        let position = position.clamp(Vec3::ZERO, Vec3::ONE) * (self.size - 1) as f32;
        let first = position.as_uvec3().min(UVec3::splat(self.size - 2));
        let share = position - first.as_vec3();
        let at =
            |offset: UVec3| self.colors[(first + offset).dot(UVec3::new(1, self.size, self.size * self.size)) as usize];
        let row = |offset| at(offset).lerp(at(offset + UVec3::X), share.x);
        let slice = |offset| row(offset).lerp(row(offset + UVec3::Y), share.y);
        slice(UVec3::ZERO).lerp(slice(UVec3::Z), share.z)
    }
}

/// Bevy's tonemappers. Three of them are tables that Bevy ships.
pub enum Tonemapper {
    Reinhard,
    ReinhardLuminance,
    AcesFitted,
    SomewhatBoring,
    KhronosNeutral,
    AgX(Lut3d),
    TonyMcMapface(Lut3d),
    BlenderFilmic(Lut3d),
}

/// Stops from middle grey, with `lowest` at 0 and `highest` at 1.
fn log2_encode(color: Vec3, lowest: f32, highest: f32) -> Vec3 {
    ((color.max(Vec3::splat(1e-9)) / 0.18).map(f32::log2) - lowest) / (highest - lowest)
}

fn mul_row_major(rows: [[f32; 3]; 3], color: Vec3) -> Vec3 {
    Mat3::from_cols_array_2d(&rows).transpose() * color
}

impl Tonemapper {
    fn tonemap(&self, color: Vec3) -> Vec3 {
        match self {
            Self::Reinhard => color / (color + 1.0),
            Self::ReinhardLuminance => color / (color.dot(LUMINANCE_WEIGHTS) + 1.0),
            // Stephen Hill's fit of the ACES rendering and output transforms.
            Self::AcesFitted => {
                let wide = mul_row_major(
                    [[0.59719, 0.35458, 0.04823], [0.076, 0.90834, 0.01566], [0.0284, 0.13383, 0.83777]],
                    color,
                );
                let fitted = wide.map(|c| {
                    (c * c + 0.024_578_6 * c - 0.000_090_537) / (0.983_729 * c * c + 0.432_951 * c + 0.238_081)
                });
                mul_row_major(
                    [[1.60475, -0.53108, -0.07367], [-0.10208, 1.10813, -0.00605], [-0.00327, -0.07276, 1.07602]],
                    fitted,
                )
            }
            // Tomasz Stachowiak's: the more vivid a colour, the more it is mapped channel by channel.
            Self::SomewhatBoring => {
                let compress = |value: f32| 1.0 - (-value).exp();
                let luma = color.dot(LUMINANCE_WEIGHTS);
                let vividness = compress(
                    2.4 * color.dot(vec3(-0.1146, -0.3854, 0.5)).hypot(color.dot(vec3(0.5, -0.4542, -0.0458))),
                );
                let paled = color.lerp(Vec3::splat(luma), (0.8 * (vividness - 0.7)).max(0.0).powi(2));
                (color * (compress(luma) / luma.max(1e-5))).lerp(paled.map(compress), vividness * vividness) * 0.97
            }
            // The Khronos PBR Neutral specification.
            Self::KhronosNeutral => {
                let least = color.min_element().min(0.08);
                let color = color - (least - 6.25 * least * least);
                let peak = color.max_element();
                if peak < 0.76 {
                    return color;
                }
                let new_peak = 1.0 - 0.0576 / (peak - 0.52);
                Vec3::splat(new_peak).lerp(color * (new_peak / peak), 1.0 / (0.15 * (peak - new_peak) + 1.0))
            }
            Self::AgX(volume) => {
                let inset = [
                    [0.842_479, 0.078_433_6, 0.079_223_75],
                    [0.042_328_24, 0.878_468_6, 0.079_166_13],
                    [0.042_375_65, 0.078_433_6, 0.879_143],
                ];
                volume.sample(log2_encode(mul_row_major(inset, color), -10.0, 6.5))
            }
            Self::TonyMcMapface(volume) => volume.sample(color / (color + 1.0)),
            Self::BlenderFilmic(volume) => volume.sample(log2_encode(color, -11.0, 12.0)),
        }
    }
}

pub struct TonemappingLut {
    /// From `u` to an output byte, through four greys.
    cubic: [f32; 4],
    residuals: Box<[u32; LUT_SIZE.pow(3) as usize]>,
}

impl TonemappingLut {
    pub fn new(curve: &Tonemapper) -> Self {
        let bytes = |u: Vec3| {
            let color = u * u / (1.0 - u * u).max(Vec3::splat(4e-3));
            curve.tonemap(color).clamp(Vec3::ZERO, Vec3::ONE).map(Srgba::gamma_function_inverse) * 255.0
        };
        // Newton's forward differences, at thirds.
        let [a, b, c, d] = [0.0, 1.0, 2.0, 3.0].map(|third| bytes(Vec3::splat(third / 3.0)).y);
        let (first, second, third) = (b - a, c - 2.0 * b + a, d - 3.0 * c + 3.0 * b - a);
        let cubic = [a, 3.0 * first - 1.5 * second + third, 4.5 * (second - third), 4.5 * third];
        let differences = (0..LUT_SIZE.pow(3)).map(|index| {
            let u = UVec3::new(index % LUT_SIZE, index / LUT_SIZE % LUT_SIZE, index / (LUT_SIZE * LUT_SIZE)).as_vec3()
                / LUT_MAX_INDEX;
            let base = cubic.iter().rev().fold(Vec3::ZERO, |sum, &coefficient| sum * u + coefficient);
            let stored = ((bytes(u) - base) * 2.0 + RESIDUAL_BIAS + 0.5).as_uvec3().min(UVec3::splat(1023));
            stored.x | stored.y << 10 | stored.z << 20
        });
        Self {
            cubic,
            residuals: differences.collect::<Box<[u32]>>().try_into().expect("there is an entry for each index"),
        }
    }

    #[cfg(test)]
    fn apply_one(&self, color: glam::Vec4) -> [u8; 3] {
        let [r, g, b, _] = dispatch!(detected_level(), simd => self.apply(simd, Vec3x16::splat(simd, color.truncate()))[0].to_le_bytes());
        [r, g, b]
    }

    /// The three steps below in a row, with no dither.
    #[inline(always)]
    pub(super) fn apply<S: Simd>(&self, simd: S, color: Vec3x16<S>) -> Uints<S> {
        let ((compressed, index), mut entry) = (Self::compress(simd, color, splat(simd, 0.0)), Lanes::splat(0));
        self.fetch(&Lanes(index.to_array()), &mut entry);
        self.finish(simd, compressed, entry.load(simd), splat(simd, 0.0))
    }

    /// The first step: each channel's `u`, and the index of the nearest entry.
    #[inline(always)]
    pub(super) fn compress<S: Simd>(simd: S, color: Vec3x16<S>, noise: Floats<S>) -> (Vec3x16<S>, Uints<S>) {
        let (mut channels, mut index) = ([color.x, color.y, color.z], Uints::splat(simd, 0));
        for (shift, channel) in [0, 1, 2].into_iter().zip(&mut channels) {
            let value = channel.max(0.0).min(1e3);
            *channel = (value * (value + 1.0).fast_recip()).sqrt();
            index |= truncate_to_u32(channel.mul_add(LUT_MAX_INDEX, noise + 0.5)) << (shift * LUT_SIZE.ilog2());
        }
        (Vec3x16::new(channels[0], channels[1], channels[2]), index)
    }

    #[inline(always)]
    pub(super) fn fetch(&self, index: &Lanes<u32>, entry: &mut Lanes<u32>) {
        table_lookup(&self.residuals, index, entry);
    }

    /// The last step: packed pixels, with an alpha of zero.
    #[inline(always)]
    pub(super) fn finish<S: Simd>(
        &self,
        simd: S,
        compressed: Vec3x16<S>,
        entry: Uints<S>,
        noise: Floats<S>,
    ) -> Uints<S> {
        let [constant, first, second, third] = self.cubic;
        let (base, mut pixels) = (noise + (constant + 0.5 - RESIDUAL_BIAS * 0.5), Uints::splat(simd, 0));
        for (index, channel) in [0, 1, 2].into_iter().zip([compressed.x, compressed.y, compressed.z]) {
            let difference: Floats<S> = (entry & (1023 << (index * 10))).bitcast::<Ints<S>>().to_float();
            let rest = difference.mul_add(0.5 / (1 << (index * 10)) as f32, base);
            let byte = polynomial(simd, channel, [first, second, third]).mul_add(channel, rest).max(0.0).min(255.0);
            pixels |= truncate_to_u32(byte) << (index * 8);
        }
        pixels
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::raster::scene::srgb;

    #[test]
    fn the_table_follows_its_curve() {
        let mut random = fastrand::Rng::with_seed(5);
        for curve in [Tonemapper::Reinhard, Tonemapper::SomewhatBoring] {
            let table = TonemappingLut::new(&curve);
            let errors = [(); 2000].map(|()| {
                let color = vec3(random.f32(), random.f32(), random.f32()) * random.f32().powi(3) * 4.0;
                let expected = srgb::encode_pixel(curve.tonemap(color).extend(0.0));
                table
                    .apply_one(color.extend(0.0))
                    .iter()
                    .zip(expected)
                    .fold(0, |worst, (a, b)| a.abs_diff(b).max(worst))
            });
            // The bounds that the manual states.
            let (worst, total) = (errors.iter().max(), errors.iter().map(|&error| usize::from(error)).sum::<usize>());
            assert!(worst <= Some(&6) && total < errors.len(), "{worst:?} at worst, {total} in all");
        }
    }
}
