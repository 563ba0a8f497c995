//! The operations on lanes. A register's bits are a float, an integer, or a truth value with all or none set.

use super::transcendental::{arctangent, exp2, log2, sine};
use crate::simd::*;

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum Op {
    Copy,
    /// The second argument where the first is true, and elsewhere the third.
    Select,
    Add,
    Sub,
    Mul,
    Div,
    /// `a * b + c`
    MulAdd,
    /// `a * b - c`
    MulSub,
    /// `c - a * b`
    NegMulAdd,
    Min,
    Max,
    Clamp,
    Mix,
    /// `a * a * (3 - 2 * a)`
    SmoothStepCurve,
    Floor,
    Ceil,
    Trunc,
    Round,
    Fract,
    Sqrt,
    InverseSqrt,
    Sin,
    Cos,
    Atan,
    Exp2,
    Log2,
    Equal,
    Less,
    LessEqual,
    And,
    Or,
    Xor,
    /// `a & !b`
    AndNot,
    IntAdd,
    IntSub,
    IntMul,
    IntEqual,
    ShiftLeft,
    SignedShiftRight,
    UnsignedShiftRight,
    SignedDiv,
    UnsignedDiv,
    SignedLess,
    UnsignedLess,
    SignedMin,
    UnsignedMin,
    SignedMax,
    UnsignedMax,
    FromSigned,
    FromUnsigned,
    ToSigned,
    ToUnsigned,
    FromHalf,
    ToHalf,
    CountOnes,
    LeadingZeros,
    ReverseBits,
    /// The lanes are 4x4 pixels, and these are the changes in each square of four.
    DpdxFine,
    DpdyFine,
    DpdxCoarse,
    DpdyCoarse,
}

/// Takes an operation over registers.
pub trait Lanewise<S: Simd> {
    fn run_kernel(self, kernel: impl Fn(Floats<S>, Floats<S>, Floats<S>) -> Floats<S>);
}

#[inline(always)]
pub fn to_mask<S: Simd>(value: Floats<S>) -> Mask<S> {
    Mask::from_vector(value.bitcast())
}

#[inline(always)]
fn from_mask<S: Simd>(mask: Mask<S>) -> Floats<S> {
    mask.to_vector().bitcast()
}

#[inline(always)]
fn as_words<S: Simd>(value: Floats<S>) -> Uints<S> {
    value.bitcast()
}

#[inline(always)]
fn as_ints<S: Simd>(value: Floats<S>) -> Ints<S> {
    value.bitcast()
}

#[inline(always)]
fn map_scalar<S: Simd>(simd: S, a: Floats<S>, b: Floats<S>, scalar: impl Fn(u32, u32) -> u32) -> Floats<S> {
    let mut lanes = as_words(a).to_array();
    for (lane, other) in lanes.iter_mut().zip(as_words(b).to_array()) {
        *lane = scalar(*lane, other);
    }
    Uints::load_array(simd, lanes).bitcast()
}

/// From the lane with the bits of `cleared` cleared to the one `step` after it.
#[inline(always)]
fn quad_difference<S: Simd>(simd: S, value: Floats<S>, cleared: usize, step: usize) -> Floats<S> {
    let (lanes, mut from, mut to) = (value.to_array(), [0.0; LANES], [0.0; LANES]);
    for lane in 0..LANES {
        (from[lane], to[lane]) = (lanes[lane & !cleared], lanes[lane & !cleared | step]);
    }
    Floats::load_array(simd, to) - Floats::load_array(simd, from)
}

#[inline(always)]
pub fn apply_op<S: Simd>(simd: S, op: Op, registers: impl Lanewise<S>) {
    macro_rules! kernels {
        ($($op:ident($($name:ident),*) => $result:expr,)*) => {
            match op {$(
                Op::$op => registers.run_kernel(
                    #[inline(always)]
                    |a, b, c| {
                        let [$($name,)* ..] = [a, b, c];
                        $result.bitcast()
                    },
                ),
            )*}
        };
    }
    kernels! {
        Copy(a) => a,
        Select(a, b, c) => to_mask(a).select(b, c),
        Add(a, b) => a + b,
        Sub(a, b) => a - b,
        Mul(a, b) => a * b,
        Div(a, b) => a / b,
        MulAdd(a, b, c) => a.mul_add(b, c),
        MulSub(a, b, c) => a.mul_sub(b, c),
        NegMulAdd(a, b, c) => (-a).mul_add(b, c),
        Min(a, b) => a.min(b),
        Max(a, b) => a.max(b),
        Clamp(a, b, c) => a.max(b).min(c),
        Mix(a, b, c) => b.mul_add(c, (-a).mul_add(c, a)),
        SmoothStepCurve(a) => a * a * a.mul_add(-2.0, 3.0),
        Floor(a) => a.floor(),
        Ceil(a) => a.ceil(),
        Trunc(a) => a.trunc(),
        Round(a) => a.round_ties_even(),
        Fract(a) => a - a.floor(),
        Sqrt(a) => a.sqrt(),
        InverseSqrt(a) => splat(simd, 1.0) / a.sqrt(),
        Sin(a) => sine::<S, false>(a),
        Cos(a) => sine::<S, true>(a),
        Atan(a) => arctangent(simd, a),
        Exp2(a) => exp2(simd, a),
        Log2(a) => log2(simd, a),
        Equal(a, b) => from_mask(a.simd_eq(b)),
        Less(a, b) => from_mask(a.simd_lt(b)),
        LessEqual(a, b) => from_mask(a.simd_le(b)),
        And(a, b) => as_words(a) & as_words(b),
        Or(a, b) => as_words(a) | as_words(b),
        Xor(a, b) => as_words(a) ^ as_words(b),
        AndNot(a, b) => as_words(a) & !as_words(b),
        IntAdd(a, b) => as_words(a) + as_words(b),
        IntSub(a, b) => as_words(a) - as_words(b),
        IntMul(a, b) => as_words(a) * as_words(b),
        IntEqual(a, b) => from_mask(as_words(a).simd_eq(as_words(b))),
        ShiftLeft(a, b) => as_words(a) << (as_words(b) & 31),
        SignedShiftRight(a, b) => as_ints(a) >> (as_ints(b) & 31),
        UnsignedShiftRight(a, b) => as_words(a) >> (as_words(b) & 31),
        SignedDiv(a, b) => map_scalar(simd, a, b, |a, b| (a as i32).checked_div(b as i32).map_or(a, |c| c as u32)),
        UnsignedDiv(a, b) => map_scalar(simd, a, b, |a, b| a / b.max(1)),
        SignedLess(a, b) => from_mask(as_ints(a).simd_lt(as_ints(b))),
        UnsignedLess(a, b) => from_mask(as_words(a).simd_lt(as_words(b))),
        SignedMin(a, b) => as_ints(a).min(as_ints(b)),
        UnsignedMin(a, b) => as_words(a).min(as_words(b)),
        SignedMax(a, b) => as_ints(a).max(as_ints(b)),
        UnsignedMax(a, b) => as_words(a).max(as_words(b)),
        FromSigned(a) => as_ints(a).to_float::<Floats<S>>(),
        FromUnsigned(a) => as_words(a).to_float::<Floats<S>>(),
        ToSigned(a) => a.max(-2_147_483_648.0).min(2_147_483_520.0).to_int::<Ints<S>>(),
        ToUnsigned(a) => a.max(0.0).min(4_294_967_040.0).to_int::<Uints<S>>(),
        FromHalf(a) => map_scalar(simd, a, a, |a, _| half::f16::from_bits(a as u16).to_f32().to_bits()),
        ToHalf(a) => map_scalar(simd, a, a, |a, _| half::f16::from_f32(f32::from_bits(a)).to_bits().into()),
        CountOnes(a) => as_words(a).count_ones(),
        LeadingZeros(a) => map_scalar(simd, a, a, |a, _| a.leading_zeros()),
        ReverseBits(a) => as_words(a).reverse_bits(),
        DpdxFine(a) => quad_difference(simd, a, 1, 1),
        DpdyFine(a) => quad_difference(simd, a, 4, 4),
        DpdxCoarse(a) => quad_difference(simd, a, 5, 1),
        DpdyCoarse(a) => quad_difference(simd, a, 5, 4),
    }
}

struct ConstantOperands<'a, S>(S, [u32; 3], &'a mut u32);

impl<S: Simd> Lanewise<S> for ConstantOperands<'_, S> {
    #[inline(always)]
    fn run_kernel(self, kernel: impl Fn(Floats<S>, Floats<S>, Floats<S>) -> Floats<S>) {
        let [a, b, c] = self.1.map(|bits| Uints::splat(self.0, bits).bitcast());
        *self.2 = as_words(kernel(a, b, c))[0];
    }
}

/// The same result as a program would get.
pub fn fold_constants(op: Op, arguments: [u32; 3]) -> u32 {
    let mut result = 0;
    dispatch!(detected_level(), simd => apply_op(simd, op, ConstantOperands(simd, arguments, &mut result)));
    result
}
