//! Vector operations that shading needs and `fearless_simd` lacks.

use crate::simd::*;

/// The layout of an `f32`, for the code that builds powers of two from their bits.
pub(super) const F32_MANTISSA_BITS: u32 = 23;
pub(super) const F32_EXPONENT_BIAS: u32 = 127;

/// Reads `table[index]` for each lane. An index that is out of range reads the first entry.
///
/// Plain loads beat the gather instructions on current processors, provided that the indices were stored a while before
/// and the results are read a while after.
#[inline(always)]
pub fn table_lookup<T: Copy, const N: usize>(table: &[T; N], indices: &Lanes<u32>, results: &mut Lanes<T>) {
    for (result, &index) in results.0.iter_mut().zip(&indices.0) {
        *result = table.get(index as usize).copied().unwrap_or(table[0]);
    }
}

/// The field of `width` bits at `shift`, as a float.
#[inline(always)]
pub fn bit_field_to_float<S: Simd>(words: Uints<S>, shift: u32, width: u32) -> Floats<S> {
    // The field is converted as a signed integer, which takes one instruction where an unsigned one may take several.
    ((words >> shift) & ((1 << width) - 1)).bitcast::<Ints<S>>().to_float()
}

/// Drops the fraction of numbers that are not negative.
#[inline(always)]
pub fn truncate_to_u32<S: Simd>(value: Floats<S>) -> Uints<S> {
    value.to_int::<Ints<S>>().bitcast()
}

/// Clamps to the range from 0 to 1.
#[inline(always)]
pub fn saturate<S: Simd>(value: Floats<S>) -> Floats<S> {
    value.max(0.0).min(1.0)
}

#[inline(always)]
pub fn inverse_sqrt<S: Simd>(simd: S, value: Floats<S>) -> Floats<S> {
    splat(simd, 1.0) / value.sqrt()
}

/// Interpolates linearly, as WGSL's `mix` does.
#[inline(always)]
pub fn mix<S: Simd>(from: Floats<S>, to: Floats<S>, weight: Floats<S>) -> Floats<S> {
    (to - from).mul_add(weight, from)
}

/// The polynomial with these coefficients, the constant first.
#[inline(always)]
pub fn polynomial<S: Simd, const N: usize>(simd: S, x: Floats<S>, coefficients: [f32; N]) -> Floats<S> {
    // This is Horner's rule, from the highest power down.
    let mut sum = splat(simd, coefficients[N - 1]);
    for index in (0..N - 1).rev() {
        sum = sum.mul_add(x, coefficients[index]);
    }
    sum
}

/// Two to the power of `x`, to about one part in 10,000.
#[inline(always)]
pub fn exp2<S: Simd>(simd: S, x: Floats<S>) -> Floats<S> {
    const EXP2_OF_FRACTION: [f32; 4] = [0.999_892_8, 0.696_458_3, 0.224_337_27, 0.079_204_46];

    // The whole part becomes the exponent's bits, so it must stay within those of normal floats.
    let x = x.max(-126.0).min(126.0);
    let whole = x.floor();
    let scale: Floats<S> = (truncate_to_u32(whole + F32_EXPONENT_BIAS as f32) << F32_MANTISSA_BITS).bitcast();
    scale * polynomial(simd, x - whole, EXP2_OF_FRACTION)
}

/// The binary logarithm of positive numbers, to about 0.0001.
#[inline(always)]
pub fn log2<S: Simd>(simd: S, x: Floats<S>) -> Floats<S> {
    // The constant term takes away the exponent's bias.
    const LOG2_OF_MANTISSA: [f32; 5] =
        [-(F32_EXPONENT_BIAS as f32), 1.439_013_4, -0.679_937, 0.325_583_84, -0.084_762_37];

    // A float is `(1 + fraction) * 2^exponent`, so its logarithm is the exponent plus that of `1 + fraction`.
    let bits: Uints<S> = x.bitcast();
    let fraction = bit_field_to_float(bits, 0, F32_MANTISSA_BITS) * (1.0 / (1 << F32_MANTISSA_BITS) as f32);
    let biased_exponent = bit_field_to_float(bits, F32_MANTISSA_BITS, 8);
    polynomial(simd, fraction, LOG2_OF_MANTISSA) + biased_exponent
}

/// A mask of the lanes whose bits are set.
#[inline(always)]
pub fn mask_from_bits<S: Simd>(simd: S, lanes: u32) -> Mask<S> {
    Mask::from_bitmask(simd, lanes.into())
}

impl<S: Simd> Vec3x16<S> {
    #[inline(always)]
    pub fn store(self) -> [Lanes<f32>; 3] {
        [Lanes(self.x.to_array()), Lanes(self.y.to_array()), Lanes(self.z.to_array())]
    }

    /// The vectors with `value` as all three components.
    #[inline(always)]
    pub fn from_scalar(value: Floats<S>) -> Self {
        Self::new(value, value, value)
    }

    /// `self * scale + offset`.
    #[inline(always)]
    pub fn scale_add(self, scale: Floats<S>, offset: Self) -> Self {
        Self::new(self.x.mul_add(scale, offset.x), self.y.mul_add(scale, offset.y), self.z.mul_add(scale, offset.z))
    }

    /// Scales to unit length. A zero vector stays zero.
    #[inline(always)]
    pub fn normalize(self, simd: S) -> Self {
        self * inverse_sqrt(simd, self.dot(self).max(1e-30))
    }

    /// Transforms points by the first three rows of a matrix.
    #[inline(always)]
    pub fn transformed(self, rows: &[glam::Vec4]) -> Self {
        Self::new(self.dot_point(rows[0]), self.dot_point(rows[1]), self.dot_point(rows[2]))
    }
}

/// The Bayer matrix: the rank of each pixel of a 4x4 block in an ordered dither, row by row.
pub const BAYER_4X4: Lanes<f32> = Lanes([0., 8., 2., 10., 12., 4., 14., 6., 3., 11., 1., 9., 15., 7., 13., 5.]);
