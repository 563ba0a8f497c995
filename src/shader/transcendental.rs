//! Transcendental functions to within a few of a float's last bits: shaders make noise out of those. Each brings its
//! argument into a short range, where a polynomial was fitted at Chebyshev's points.

use std::f32::consts::{FRAC_1_PI, FRAC_1_SQRT_2, FRAC_PI_2};

use crate::simd::*;

/// The first two have so few bits that their products with a whole number are exact (Cody and Waite, 1980).
const PI_PARTS: [f32; 3] = [3.140_625, 9.675_026e-4, 1.509_958e-7];

#[inline(always)]
fn polynomial<S: Simd, const N: usize>(x: Floats<S>, coefficients: [f32; N]) -> Floats<S> {
    let mut sum = x.mul_add(coefficients[N - 1], coefficients[N - 2]);
    for index in (0..N - 2).rev() {
        sum = sum.mul_add(x, coefficients[index]);
    }
    sum
}

#[inline(always)]
pub fn sine<S: Simd, const IS_COSINE: bool>(angle: Floats<S>) -> Floats<S> {
    let whole = if IS_COSINE { angle.mul_add(FRAC_1_PI, 0.5) } else { angle * FRAC_1_PI }.round_ties_even();
    let (half_turns, mut rest) = (if IS_COSINE { whole - 0.5 } else { whole }, angle);
    for part in PI_PARTS {
        rest = half_turns.mul_add(-part, rest);
    }
    // An angle so large that it has no fraction still gets a result in range.
    let sign = whole.to_int::<Ints<S>>().bitcast::<Uints<S>>() << 31;
    let rest: Floats<S> = (rest.max(-1.6).min(1.6).bitcast::<Uints<S>>() ^ sign).bitcast();
    let square = rest * rest;
    (rest * square).mul_add(polynomial(square, [-0.16666666, 0.0083332425, -1.9822759e-04, 2.6348105e-06]), rest)
}

#[inline(always)]
pub fn arctangent<S: Simd>(simd: S, slope: Floats<S>) -> Floats<S> {
    let is_steep = slope.abs().simd_gt(1.0);
    let small = is_steep.select(splat(simd, 1.0) / slope.abs(), slope.abs());
    let (square, terms) = (
        small * small,
        [-0.33333325, 0.1999881, -0.14259033, 0.10877387, -0.080422446, 0.04938427, -0.020364026, 0.003962041],
    );
    let angle = (small * square).mul_add(polynomial(square, terms), small);
    is_steep.select(-angle + FRAC_PI_2, angle).copysign(slope)
}

#[inline(always)]
pub fn exp2<S: Simd>(simd: S, x: Floats<S>) -> Floats<S> {
    // The ends give zero and infinity.
    let x = x.max(-127.0).min(128.0);
    let (whole, terms) = (
        x.round_ties_even(),
        [std::f32::consts::LN_2, 0.2402265, 0.05550357, 0.009618057, 0.0013390867, 1.5461448e-04],
    );
    let scale: Floats<S> = ((whole.to_int::<Ints<S>>() + 127) << 23).bitcast();
    (x - whole).mul_add(polynomial(x - whole, terms), splat(simd, 1.0)) * scale
}

#[inline(always)]
pub fn log2<S: Simd>(simd: S, x: Floats<S>) -> Floats<S> {
    let bits: Ints<S> = x.bitcast();
    let exponent = (bits - FRAC_1_SQRT_2.to_bits() as i32) >> 23;
    let rest = (bits - (exponent << 23)).bitcast::<Floats<S>>() - 1.0;
    let terms = [
        std::f32::consts::LOG2_E,
        -0.72134733,
        0.4809106,
        -0.36070484,
        0.28791833,
        -0.23892035,
        0.21566986,
        -0.20742103,
        0.12614846,
    ];
    let result = rest.mul_add(polynomial(rest, terms), exponent.to_float::<Floats<S>>());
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
        for (op, exact, reach) in cases {
            for _ in 0..20_000 {
                let x = random.f32().powi(5) * if op == Op::Log2 || random.bool() { reach } else { -reach };
                let (ours, exact) = (f64::from(f32::from_bits(fold_constants(op, [x.to_bits(); 3]))), exact(x.into()));
                let scale = if op == Op::Exp2 { exact } else { exact.abs().max(1.0) };
                assert!(ours == exact || (ours - exact).abs() < 4e-7 * scale, "{op:?} of {x} is {ours}, not {exact}");
            }
        }
    }
}
