//! Transcendental functions that are accurate to within a few of a float's last bits, since shaders make noise out of
//! those bits. Each reduces its argument to a short range, in which a polynomial was fitted at the Chebyshev nodes.

use std::f32::consts::{FRAC_1_PI, FRAC_1_SQRT_2, FRAC_PI_2, LN_2, LOG2_E};

use crate::simd::*;

/// Three numbers whose sum is pi. The first two have so few bits that their products with a whole number are exact
/// (Cody and Waite, 1980).
const PI_PARTS: [f32; 3] = [3.140_625, 9.675_026e-4, 1.509_958e-7];
/// A little over a right angle, which is the most that a sine's argument is reduced to.
const MAX_REDUCED_ANGLE: f32 = 1.6;

const MANTISSA_WIDTH: u32 = 23;
const EXPONENT_BIAS: i32 = 127;

// Each list of coefficients begins with the constant term.
/// `(sin(x) - x) / x^3`, as a polynomial in `x^2`.
const SINE_COEFFICIENTS: [f32; 4] = [-0.16666666, 0.0083332425, -1.9822759e-04, 2.6348105e-06];
/// `(atan(x) - x) / x^3`, as a polynomial in `x^2`.
const ARCTANGENT_COEFFICIENTS: [f32; 8] =
    [-0.33333325, 0.1999881, -0.14259033, 0.10877387, -0.080422446, 0.04938427, -0.020364026, 0.003962041];
/// `(2^x - 1) / x`.
const EXP2_COEFFICIENTS: [f32; 6] = [LN_2, 0.2402265, 0.05550357, 0.009618057, 0.0013390867, 1.5461448e-04];
/// `log2(1 + x) / x`.
const LOG2_COEFFICIENTS: [f32; 9] =
    [LOG2_E, -0.72134733, 0.4809106, -0.36070484, 0.28791833, -0.23892035, 0.21566986, -0.20742103, 0.12614846];

/// Evaluates a polynomial by Horner's rule.
#[inline(always)]
fn polynomial<S: Simd, const N: usize>(x: Floats<S>, coefficients: [f32; N]) -> Floats<S> {
    let mut sum = x.mul_add(coefficients[N - 1], coefficients[N - 2]);
    for index in (0..N - 2).rev() {
        sum = sum.mul_add(x, coefficients[index]);
    }
    sum
}

/// The sine or the cosine of an angle in radians.
#[inline(always)]
pub fn sine<S: Simd, const IS_COSINE: bool>(angle: Floats<S>) -> Floats<S> {
    // Subtract the function's nearest zero: a multiple of pi, or for the cosine a right angle less.
    let unrounded = if IS_COSINE { angle.mul_add(FRAC_1_PI, 0.5) } else { angle * FRAC_1_PI };
    let whole = unrounded.round_ties_even();
    let half_turns = if IS_COSINE { whole - 0.5 } else { whole };
    // Pi is subtracted in parts, largest first, so that little is lost when the angle cancels.
    let mut reduced = angle;
    for part in PI_PARTS {
        reduced = half_turns.mul_add(-part, reduced);
    }

    // An odd number of half turns flips the sign.
    let sign = whole.to_int::<Ints<S>>().bitcast::<Uints<S>>() << 31;
    // The clamp keeps the result in range for an angle so large that it has no fraction.
    let clamped = reduced.max(-MAX_REDUCED_ANGLE).min(MAX_REDUCED_ANGLE);
    let x: Floats<S> = (clamped.bitcast::<Uints<S>>() ^ sign).bitcast();

    // The sine is odd, so the sign could go into its argument. The polynomial is only a correction to `x`, which keeps
    // small angles precise.
    let square = x * x;
    (x * square).mul_add(polynomial(square, SINE_COEFFICIENTS), x)
}

/// The angle of a slope, in radians.
#[inline(always)]
pub fn arctangent<S: Simd>(simd: S, slope: Floats<S>) -> Floats<S> {
    // A slope over 1 has the complement of its reciprocal's angle.
    let is_steep = slope.abs().simd_gt(1.0);
    let x = is_steep.select(splat(simd, 1.0) / slope.abs(), slope.abs());

    let square = x * x;
    let angle = (x * square).mul_add(polynomial(square, ARCTANGENT_COEFFICIENTS), x);
    // The function is odd, so the slope's sign is put back last.
    is_steep.select(-angle + FRAC_PI_2, angle).copysign(slope)
}

/// Two to the power of `x`.
#[inline(always)]
pub fn exp2<S: Simd>(simd: S, x: Floats<S>) -> Floats<S> {
    // The ends of this range give zero and infinity.
    let x = x.max(-127.0).min(128.0);
    // `2^x = 2^whole * 2^fraction`, where the fraction is from -0.5 to 0.5.
    let whole = x.round_ties_even();
    let fraction = x - whole;

    // The whole part goes straight into a float's exponent.
    let scale: Floats<S> = ((whole.to_int::<Ints<S>>() + EXPONENT_BIAS) << MANTISSA_WIDTH).bitcast();
    fraction.mul_add(polynomial(fraction, EXP2_COEFFICIENTS), splat(simd, 1.0)) * scale
}

/// The logarithm to base two. It is negative infinity for anything that is not positive.
#[inline(always)]
pub fn log2<S: Simd>(simd: S, x: Floats<S>) -> Floats<S> {
    // Split off the exponent that leaves a mantissa between the square roots of 1/2 and 2.
    let bits: Ints<S> = x.bitcast();
    let exponent = (bits - FRAC_1_SQRT_2.to_bits() as i32) >> MANTISSA_WIDTH;
    let mantissa: Floats<S> = (bits - (exponent << MANTISSA_WIDTH)).bitcast();

    // `log2(x) = exponent + log2(mantissa)`. With the mantissa centred on 1, the two do not cancel for an `x` near 1.
    let reduced = mantissa - 1.0;
    let result = reduced.mul_add(polynomial(reduced, LOG2_COEFFICIENTS), exponent.to_float::<Floats<S>>());
    x.simd_gt(0.0).select(result, splat(simd, f32::NEG_INFINITY))
}

#[cfg(test)]
mod tests {
    use crate::shader::kernels::{Op, fold_constants};

    #[test]
    fn each_is_within_a_few_bits_of_the_exact_value() {
        let mut random = fastrand::Rng::with_seed(1);
        let cases: [(Op, fn(f64) -> f64, f32); 5] = [
            (Op::Sin, f64::sin, 1000.0),
            (Op::Cos, f64::cos, 1000.0),
            (Op::Atan, f64::atan, 1e4),
            (Op::Exp2, f64::exp2, 120.0),
            (Op::Log2, f64::log2, 1e9),
        ];
        for (op, reference, largest) in cases {
            for _ in 0..20_000 {
                // The fifth power spreads the arguments over many magnitudes.
                let magnitude = random.f32().powi(5) * largest;
                let x = if op == Op::Log2 || random.bool() { magnitude } else { -magnitude };

                let ours = f64::from(f32::from_bits(fold_constants(op, [x.to_bits(); 3])));
                let exact = reference(x.into());
                // The error is relative, except that it is absolute for a result below 1 of a function that crosses
                // zero.
                let scale = if op == Op::Exp2 { exact } else { exact.abs().max(1.0) };
                assert!(ours == exact || (ours - exact).abs() < 4e-7 * scale, "{op:?} of {x} is {ours}, not {exact}");
            }
        }
    }
}
