//! Tonemapping and sRGB encoding in one table look-up.
//!
//! A channel's value `c` is compressed to `u = sqrt(c / (1 + c))`, in which every tone curve is nearly a cubic. The
//! table holds the *residual*, by which a colour's result differs from that cubic. The residual changes so slowly that
//! the nearest entry is enough, where interpolating the result itself would take eight.

use bevy::color::Srgba;
use glam::{UVec3, Vec3};

use super::tone_curves::Tonemapper;
use crate::{raster::scene::simd_math::*, simd::*};

/// The entries along each side of the table.
const LUT_SIZE: u32 = 64;
const LUT_MAX_INDEX: f32 = (LUT_SIZE - 1) as f32;

/// An entry has a field of this many bits for each channel's residual, in half steps of an output byte.
const RESIDUAL_BITS: u32 = 10;
const RESIDUAL_MASK: u32 = (1 << RESIDUAL_BITS) - 1;
/// The field's value for a residual of zero.
const RESIDUAL_BIAS: f32 = 512.0;

/// Brighter light is clamped to this before it is compressed.
const MAX_INPUT: f32 = 1e3;
/// The light that the last entry stands for is the reciprocal of this, in place of infinity.
const MIN_HEADROOM: f32 = 4e-3;

/// A tone curve and the sRGB encoding after it, baked for 16 pixels at a time.
pub struct TonemappingLut {
    /// From `u` to an output byte, with the constant first. It is exact for four greys.
    cubic: [f32; 4],
    /// Indexed by each channel's `u`, with red running fastest.
    residuals: Box<[u32; LUT_SIZE.pow(3) as usize]>,
}

/// The sRGB result of a compressed colour, from 0 to 255.
fn exact_bytes(curve: &Tonemapper, u: Vec3) -> Vec3 {
    // This is the inverse of the compression.
    let color = u * u / (1.0 - u * u).max(Vec3::splat(MIN_HEADROOM));
    let shown = curve.tonemap(color).clamp(Vec3::ZERO, Vec3::ONE);
    shown.map(Srgba::gamma_function_inverse) * 255.0
}

/// The cubic through a curve's results for the greys at each third of `u`, by Newton's forward differences.
fn fit_cubic(curve: &Tonemapper) -> [f32; 4] {
    let [a, b, c, d] = [0.0, 1.0, 2.0, 3.0].map(|thirds| exact_bytes(curve, Vec3::splat(thirds / 3.0)).y);
    let first = b - a;
    let second = c - 2.0 * b + a;
    let third = d - 3.0 * c + 3.0 * b - a;

    // Newton's form is a polynomial in `3 * u`. These are its terms, collected by powers of `u`.
    [a, 3.0 * first - 1.5 * second + third, 4.5 * (second - third), 4.5 * third]
}

impl TonemappingLut {
    pub fn new(curve: &Tonemapper) -> Self {
        let cubic = fit_cubic(curve);
        let entry = |index: u32| {
            let position = UVec3::new(index % LUT_SIZE, index / LUT_SIZE % LUT_SIZE, index / (LUT_SIZE * LUT_SIZE));
            let u = position.as_vec3() / LUT_MAX_INDEX;

            // Evaluate the cubic for each channel by Horner's rule.
            let estimate = cubic.iter().rev().fold(Vec3::ZERO, |sum, &coefficient| sum * u + coefficient);
            let residual = exact_bytes(curve, u) - estimate;

            // Round to half steps. The cast and `min` clamp a residual that does not fit its field.
            let fields = (residual * 2.0 + RESIDUAL_BIAS + 0.5).as_uvec3().min(UVec3::splat(RESIDUAL_MASK));
            fields.x | fields.y << RESIDUAL_BITS | fields.z << (2 * RESIDUAL_BITS)
        };
        let residuals: Box<[u32]> = (0..LUT_SIZE.pow(3)).map(entry).collect();
        Self { cubic, residuals: residuals.try_into().expect("there is an entry for each index") }
    }

    /// Runs the three steps below in a row, with no dither. With many vectors, it is faster to take them all through
    /// one step at a time.
    #[inline(always)]
    pub(super) fn apply<S: Simd>(&self, simd: S, color: Vec3x16<S>) -> Uints<S> {
        let no_noise = splat(simd, 0.0);
        let (compressed, index) = Self::compress(simd, color, no_noise);
        let mut entry = Lanes::splat(0);
        self.fetch(&Lanes(index.to_array()), &mut entry);
        self.finish(simd, compressed, entry.load(simd), no_noise)
    }

    /// The first step gives each channel's `u`, and the index of the nearest entry. `noise` dithers that choice.
    #[inline(always)]
    pub(super) fn compress<S: Simd>(simd: S, color: Vec3x16<S>, noise: Floats<S>) -> (Vec3x16<S>, Uints<S>) {
        let mut channels = [color.x, color.y, color.z];
        let mut index = Uints::splat(simd, 0);
        for (axis, channel) in [0, 1, 2].into_iter().zip(&mut channels) {
            let light = channel.max(0.0).min(MAX_INPUT);
            *channel = (light * (light + 1.0).fast_recip()).sqrt();

            // `u` is at most 1 and the noise is under a half, so this never passes the last entry.
            let nearest = truncate_to_u32(channel.mul_add(LUT_MAX_INDEX, noise + 0.5));
            index |= nearest << (axis * LUT_SIZE.ilog2());
        }
        (Vec3x16::new(channels[0], channels[1], channels[2]), index)
    }

    /// The second step reads the entries.
    #[inline(always)]
    pub(super) fn fetch(&self, index: &Lanes<u32>, entry: &mut Lanes<u32>) {
        table_lookup(&self.residuals, index, entry);
    }

    /// The last step adds the cubic, the residual and the noise. It gives packed sRGB pixels, with an alpha of zero.
    #[inline(always)]
    pub(super) fn finish<S: Simd>(
        &self,
        simd: S,
        compressed: Vec3x16<S>,
        entry: Uints<S>,
        noise: Floats<S>,
    ) -> Uints<S> {
        // The base has all that the channels share. Its half rounds to the nearest byte, and the bias is in half steps.
        let [constant, linear, quadratic, cubic] = self.cubic;
        let base = noise + (constant + 0.5 - RESIDUAL_BIAS * 0.5);

        let mut pixels = Uints::splat(simd, 0);
        for (axis, u) in [0, 1, 2].into_iter().zip([compressed.x, compressed.y, compressed.z]) {
            // The field is not shifted down, since its scale can make up for that.
            let shift = axis * RESIDUAL_BITS;
            let field: Floats<S> = (entry & (RESIDUAL_MASK << shift)).bitcast::<Ints<S>>().to_float();
            let offset = field.mul_add(0.5 / (1 << shift) as f32, base);

            // The cubic's constant term is in the offset, so its other terms have a factor of `u`.
            let byte = polynomial(simd, u, [linear, quadratic, cubic]).mul_add(u, offset);
            pixels |= truncate_to_u32(byte.max(0.0).min(255.0)) << (axis * 8);
        }
        pixels
    }
}

#[cfg(test)]
mod tests {
    use glam::vec3;

    use super::*;
    use crate::raster::scene::srgb;

    /// The most by which a channel of the table's result differs from the curve's, in steps of a byte.
    fn error(table: &TonemappingLut, curve: &Tonemapper, color: Vec3) -> u8 {
        let pixel = dispatch!(detected_level(), simd => table.apply(simd, Vec3x16::splat(simd, color))[0]);
        let expected = srgb::encode_pixel(curve.tonemap(color).extend(0.0));
        pixel.to_le_bytes()[..3].iter().zip(expected).fold(0, |worst, (a, b)| a.abs_diff(b).max(worst))
    }

    #[test]
    fn the_table_follows_its_curve() {
        let mut random = fastrand::Rng::with_seed(5);
        for curve in [Tonemapper::Reinhard, Tonemapper::SomewhatBoring] {
            let table = TonemappingLut::new(&curve);
            let errors = [(); 2000].map(|()| {
                let color = vec3(random.f32(), random.f32(), random.f32()) * random.f32().powi(3) * 4.0;
                error(&table, &curve, color)
            });

            // These are the bounds that the manual states.
            let worst = errors.iter().max();
            let total: usize = errors.iter().map(|&error| usize::from(error)).sum();
            assert!(worst <= Some(&6) && total < errors.len(), "{worst:?} at worst, {total} in all");
        }
    }
}
