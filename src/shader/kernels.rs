//! The operations on lanes. A register's bits are a float, an integer, or a truth value with all or none set.

use super::functions::{arctangent, exp2, log2, sine};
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
    SubMul,
    Min,
    Max,
    Clamp,
    Mix,
    /// `a * a * (3 - 2 * a)`
    Ease,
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
    FineX,
    FineY,
    CoarseX,
    CoarseY,
}

/// Takes an operation over registers.
pub trait Lanewise<S: Simd> {
    fn each(self, kernel: impl Fn(Floats<S>, Floats<S>, Floats<S>) -> Floats<S>);
}

#[inline(always)]
pub fn truth<S: Simd>(value: Floats<S>) -> Mask<S> {
    Mask::from_vector(value.bitcast())
}

#[inline(always)]
fn of_truth<S: Simd>(mask: Mask<S>) -> Floats<S> {
    mask.to_vector().bitcast()
}

#[inline(always)]
fn words<S: Simd>(value: Floats<S>) -> Words<S> {
    value.bitcast()
}

#[inline(always)]
fn ints<S: Simd>(value: Floats<S>) -> Ints<S> {
    value.bitcast()
}

#[inline(always)]
fn one_by_one<S: Simd>(simd: S, a: Floats<S>, b: Floats<S>, scalar: impl Fn(u32, u32) -> u32) -> Floats<S> {
    let mut lanes = words(a).to_array();
    for (lane, other) in lanes.iter_mut().zip(words(b).to_array()) {
        *lane = scalar(*lane, other);
    }
    Words::load_array(simd, lanes).bitcast()
}

/// From the lane with the bits of `cleared` cleared to the one `step` after it.
#[inline(always)]
fn change<S: Simd>(simd: S, value: Floats<S>, cleared: usize, step: usize) -> Floats<S> {
    let (lanes, mut from, mut to) = (value.to_array(), [0.0; LANES], [0.0; LANES]);
    for lane in 0..LANES {
        (from[lane], to[lane]) = (lanes[lane & !cleared], lanes[lane & !cleared | step]);
    }
    Floats::load_array(simd, to) - Floats::load_array(simd, from)
}

#[inline(always)]
pub fn apply<S: Simd>(simd: S, op: Op, registers: impl Lanewise<S>) {
    macro_rules! kernels {
        ($($op:ident($($name:ident),*) => $result:expr,)*) => {
            match op {$(
                Op::$op => registers.each(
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
        Select(a, b, c) => truth(a).select(b, c),
        Add(a, b) => a + b,
        Sub(a, b) => a - b,
        Mul(a, b) => a * b,
        Div(a, b) => a / b,
        MulAdd(a, b, c) => a.mul_add(b, c),
        MulSub(a, b, c) => a.mul_sub(b, c),
        SubMul(a, b, c) => (-a).mul_add(b, c),
        Min(a, b) => a.min(b),
        Max(a, b) => a.max(b),
        Clamp(a, b, c) => a.max(b).min(c),
        Mix(a, b, c) => b.mul_add(c, (-a).mul_add(c, a)),
        Ease(a) => a * a * a.mul_add(-2.0, 3.0),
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
        Equal(a, b) => of_truth(a.simd_eq(b)),
        Less(a, b) => of_truth(a.simd_lt(b)),
        LessEqual(a, b) => of_truth(a.simd_le(b)),
        And(a, b) => words(a) & words(b),
        Or(a, b) => words(a) | words(b),
        Xor(a, b) => words(a) ^ words(b),
        AndNot(a, b) => words(a) & !words(b),
        IntAdd(a, b) => words(a) + words(b),
        IntSub(a, b) => words(a) - words(b),
        IntMul(a, b) => words(a) * words(b),
        IntEqual(a, b) => of_truth(words(a).simd_eq(words(b))),
        ShiftLeft(a, b) => words(a) << (words(b) & 31),
        SignedShiftRight(a, b) => ints(a) >> (ints(b) & 31),
        UnsignedShiftRight(a, b) => words(a) >> (words(b) & 31),
        SignedDiv(a, b) => one_by_one(simd, a, b, |a, b| (a as i32).checked_div(b as i32).map_or(a, |c| c as u32)),
        UnsignedDiv(a, b) => one_by_one(simd, a, b, |a, b| a / b.max(1)),
        SignedLess(a, b) => of_truth(ints(a).simd_lt(ints(b))),
        UnsignedLess(a, b) => of_truth(words(a).simd_lt(words(b))),
        SignedMin(a, b) => ints(a).min(ints(b)),
        UnsignedMin(a, b) => words(a).min(words(b)),
        SignedMax(a, b) => ints(a).max(ints(b)),
        UnsignedMax(a, b) => words(a).max(words(b)),
        FromSigned(a) => ints(a).to_float::<Floats<S>>(),
        FromUnsigned(a) => words(a).to_float::<Floats<S>>(),
        ToSigned(a) => a.max(-2_147_483_648.0).min(2_147_483_520.0).to_int::<Ints<S>>(),
        ToUnsigned(a) => a.max(0.0).min(4_294_967_040.0).to_int::<Words<S>>(),
        FromHalf(a) => one_by_one(simd, a, a, |a, _| half::f16::from_bits(a as u16).to_f32().to_bits()),
        ToHalf(a) => one_by_one(simd, a, a, |a, _| half::f16::from_f32(f32::from_bits(a)).to_bits().into()),
        CountOnes(a) => words(a).count_ones(),
        LeadingZeros(a) => one_by_one(simd, a, a, |a, _| a.leading_zeros()),
        ReverseBits(a) => words(a).reverse_bits(),
        FineX(a) => change(simd, a, 1, 1),
        FineY(a) => change(simd, a, 4, 4),
        CoarseX(a) => change(simd, a, 5, 1),
        CoarseY(a) => change(simd, a, 5, 4),
    }
}

struct Constants<'a, S>(S, [u32; 3], &'a mut u32);

impl<S: Simd> Lanewise<S> for Constants<'_, S> {
    #[inline(always)]
    fn each(self, kernel: impl Fn(Floats<S>, Floats<S>, Floats<S>) -> Floats<S>) {
        let [a, b, c] = self.1.map(|bits| Words::splat(self.0, bits).bitcast());
        *self.2 = words(kernel(a, b, c))[0];
    }
}

/// The same result as a program would get.
pub fn fold(op: Op, arguments: [u32; 3]) -> u32 {
    let mut result = 0;
    dispatch!(level(), simd => apply(simd, op, Constants(simd, arguments, &mut result)));
    result
}
