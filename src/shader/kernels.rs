//! The operations of the IR, and the SIMD kernel of each.
//!
//! Registers have no types. An operation reads a lane's bits as a float, an integer or a mask.

use super::transcendental::{arctangent, exp2, log2, sine};
use crate::simd::*;

/// The least and the greatest floats that an `i32` holds.
const MIN_SIGNED: f32 = -2_147_483_648.0;
const MAX_SIGNED: f32 = 2_147_483_520.0;
/// The greatest float that a `u32` holds.
const MAX_UNSIGNED: f32 = 4_294_967_040.0;

/// The lanes of a fragment shader's vector are 4x4 pixels, row by row, and a *quad* is 2x2 of them. This bit of a
/// lane's index is set in a quad's right column.
const QUAD_RIGHT: usize = 1;
/// This bit of a lane's index is set in a quad's lower row.
const QUAD_DOWN: usize = 4;

/// An operation on up to three arguments, `a`, `b` and `c`.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum Op {
    Copy,
    /// `b` where the mask `a` is true, and `c` elsewhere.
    Select,

    // Floats.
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

    // Comparisons of floats, which give masks.
    Equal,
    Less,
    LessEqual,

    // Masks, and the bits of any value.
    And,
    Or,
    Xor,
    /// `a & !b`
    AndNot,

    // Integers. Sums and products wrap, shifts are modulo 32, and a division that has no result gives `a`.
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

    // Conversions from and to floats. Those to integers saturate, and a half is in the low 16 bits.
    FromSigned,
    FromUnsigned,
    ToSigned,
    ToUnsigned,
    FromHalf,
    ToHalf,

    // The bits of integers.
    CountOnes,
    LeadingZeros,
    ReverseBits,

    // Derivatives. A fine one is of the pixel's own row or column of its quad, and a coarse one of the first.
    DpdxFine,
    DpdyFine,
    DpdxCoarse,
    DpdyCoarse,
}

impl Op {
    /// Whether a lane's result depends on its neighbours.
    pub fn is_derivative(self) -> bool {
        matches!(self, Self::DpdxFine | Self::DpdyFine | Self::DpdxCoarse | Self::DpdyCoarse)
    }
}

/// The operands of an operation: a batch of registers, or three constants. [`apply_op`] chooses the kernel once,
/// outside their loop.
pub trait Lanewise<S: Simd> {
    /// Applies the kernel to each vector of the arguments, and stores the results.
    fn run_kernel(self, kernel: impl Fn(Floats<S>, Floats<S>, Floats<S>) -> Floats<S>);
}

/// Reads a register whose lanes have all bits set or none.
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

/// Applies an operation that has no SIMD instruction, one lane at a time.
#[inline(always)]
fn map_scalar<S: Simd>(simd: S, a: Floats<S>, b: Floats<S>, scalar: impl Fn(u32, u32) -> u32) -> Floats<S> {
    let mut lanes = as_words(a).to_array();
    for (lane, other) in lanes.iter_mut().zip(as_words(b).to_array()) {
        *lane = scalar(*lane, other);
    }
    Uints::load_array(simd, lanes).bitcast()
}

/// For each lane, the difference between two pixels of its quad. The first has the lane's index without the bits of
/// `cleared`, and the second is its neighbour in the direction `step`.
#[inline(always)]
fn quad_difference<S: Simd>(simd: S, value: Floats<S>, cleared: usize, step: usize) -> Floats<S> {
    let lanes = value.to_array();
    let mut first = [0.0; LANES];
    let mut second = [0.0; LANES];
    for lane in 0..LANES {
        let origin = lane & !cleared;
        first[lane] = lanes[origin];
        second[lane] = lanes[origin | step];
    }
    Floats::load_array(simd, second) - Floats::load_array(simd, first)
}

/// Runs an operation's kernel over its operands.
#[inline(always)]
pub fn apply_op<S: Simd>(simd: S, op: Op, operands: impl Lanewise<S>) {
    // Each line below becomes a match arm, with a closure that names as many arguments as it needs.
    macro_rules! kernels {
        ($($op:ident($($name:ident),*) => $result:expr,)*) => {
            match op {$(
                Op::$op => operands.run_kernel(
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
        // `b * c + (a - a * c)`, which is exactly `a` at 0 and `b` at 1, as the graph's identities assume.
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
        // WGSL gives `a` for a division by zero, and for `i32::MIN / -1`.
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
        // The clamp comes first, since instruction sets differ in what they give for a float that is out of range.
        ToSigned(a) => a.max(MIN_SIGNED).min(MAX_SIGNED).to_int::<Ints<S>>(),
        ToUnsigned(a) => a.max(0.0).min(MAX_UNSIGNED).to_int::<Uints<S>>(),
        // `map_scalar` takes two arguments, so an operation on one passes it twice.
        FromHalf(a) => map_scalar(simd, a, a, |a, _| half::f16::from_bits(a as u16).to_f32().to_bits()),
        ToHalf(a) => map_scalar(simd, a, a, |a, _| half::f16::from_f32(f32::from_bits(a)).to_bits().into()),

        CountOnes(a) => as_words(a).count_ones(),
        LeadingZeros(a) => map_scalar(simd, a, a, |a, _| a.leading_zeros()),
        ReverseBits(a) => as_words(a).reverse_bits(),

        // To clear both bits makes all four pixels of a quad start from its top left one, which is a coarse derivative.
        DpdxFine(a) => quad_difference(simd, a, QUAD_RIGHT, QUAD_RIGHT),
        DpdyFine(a) => quad_difference(simd, a, QUAD_DOWN, QUAD_DOWN),
        DpdxCoarse(a) => quad_difference(simd, a, QUAD_RIGHT | QUAD_DOWN, QUAD_RIGHT),
        DpdyCoarse(a) => quad_difference(simd, a, QUAD_RIGHT | QUAD_DOWN, QUAD_DOWN),
    }
}

/// The operands of an operation that is evaluated when compiling.
struct ConstantOperands<'a, S> {
    simd: S,
    arguments: [u32; 3],
    result: &'a mut u32,
}

impl<S: Simd> Lanewise<S> for ConstantOperands<'_, S> {
    #[inline(always)]
    fn run_kernel(self, kernel: impl Fn(Floats<S>, Floats<S>, Floats<S>) -> Floats<S>) {
        let a = Uints::splat(self.simd, self.arguments[0]).bitcast();
        let b = Uints::splat(self.simd, self.arguments[1]).bitcast();
        let c = Uints::splat(self.simd, self.arguments[2]).bitcast();
        // All lanes have the same arguments, so any of them has the result.
        *self.result = as_words(kernel(a, b, c))[0];
    }
}

/// Evaluates an operation on constants. It runs the kernel itself, so the result is the one that a program would get.
pub fn fold_constants(op: Op, arguments: [u32; 3]) -> u32 {
    let mut result = 0;
    dispatch!(detected_level(), simd => apply_op(simd, op, ConstantOperands { simd, arguments, result: &mut result }));
    result
}
