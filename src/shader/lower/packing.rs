//! The built-in functions that work on fields of bits.

use naga::{MathFunction, ScalarKind};

use super::value::Value;
use crate::shader::{
    graph::{GraphBuilder, Operand, TRUE, ValueId, ZERO},
    kernels::Op,
};

/// A field's number, with its sign if it has one.
fn extract_bits(
    g: &GraphBuilder,
    word: ValueId,
    offset: impl Operand,
    count: impl Operand,
    is_signed: bool,
) -> ValueId {
    let unused = g.binary(Op::IntSub, 32u32, count);
    let at_top = g.binary(Op::ShiftLeft, word, g.binary(Op::IntSub, unused, offset));
    let field = g.binary(if is_signed { Op::SignedShiftRight } else { Op::UnsignedShiftRight }, at_top, unused);
    g.and_not(field, g.binary(Op::IntEqual, count, ZERO))
}

/// Any other function gives zero.
pub fn lower_bit_function(
    g: &GraphBuilder,
    function: MathFunction,
    kind: ScalarKind,
    [a, b, c, d]: [ValueId; 4],
) -> ValueId {
    use MathFunction::*;
    let is_signed = kind == ScalarKind::Sint;
    let trailing_zeros = || g.unary(Op::LeadingZeros, g.unary(Op::ReverseBits, a));
    let within_word = |offset: ValueId, count: ValueId| {
        let offset = g.binary(Op::UnsignedMin, offset, 32u32);
        (offset, g.binary(Op::UnsignedMin, count, g.binary(Op::IntSub, 32u32, offset)))
    };
    match function {
        CountOneBits => g.unary(Op::CountOnes, a),
        CountLeadingZeros => g.unary(Op::LeadingZeros, a),
        CountTrailingZeros => trailing_zeros(),
        ReverseBits => g.unary(Op::ReverseBits, a),
        FirstTrailingBit => g.or(trailing_zeros(), g.binary(Op::IntEqual, a, ZERO)),
        FirstLeadingBit => {
            let unlike_sign = if is_signed { g.xor(a, g.binary(Op::SignedShiftRight, a, 31u32)) } else { a };
            g.binary(Op::IntSub, 31u32, g.unary(Op::LeadingZeros, unlike_sign))
        }
        ExtractBits => {
            let (offset, count) = within_word(b, c);
            extract_bits(g, a, offset, count, is_signed)
        }
        InsertBits => {
            let (offset, count) = within_word(c, d);
            let field = g.binary(Op::ShiftLeft, extract_bits(g, TRUE, ZERO, count, false), offset);
            g.or(g.and_not(a, field), g.and(g.binary(Op::ShiftLeft, b, offset), field))
        }
        _ => ZERO,
    }
}

/// `None` unless the function packs or unpacks.
pub fn try_lower_packing(g: &GraphBuilder, function: MathFunction, a: &Value, b: &Value) -> Option<Value> {
    use MathFunction::*;
    let is_signed =
        matches!(function, Pack4x8snorm | Pack2x16snorm | Unpack4x8snorm | Unpack2x16snorm | Unpack4xI8 | Dot4I8Packed);
    let is_halves = matches!(
        function,
        Pack2x16snorm | Pack2x16unorm | Pack2x16float | Unpack2x16snorm | Unpack2x16unorm | Unpack2x16float
    );
    let width: u32 = if is_halves { 16 } else { 8 };
    let (least, scale) = (if is_signed { -1.0 } else { 0.0 }, ((1u32 << (width - u32::from(is_signed))) - 1) as f32);
    let fields =
        |word: ValueId| (0..32 / width).map(move |index| extract_bits(g, word, index * width, width, is_signed));
    let packed = |field: &dyn Fn(ValueId) -> ValueId| {
        let place =
            |(index, id): (u32, ValueId)| g.binary(Op::ShiftLeft, g.and(field(id), (1u32 << width) - 1), index * width);
        Value::Scalar((0..).zip(a.scalars()).map(place).fold(ZERO, |word, field| g.or(word, field)))
    };
    Some(match function {
        Pack4x8snorm | Pack4x8unorm | Pack2x16snorm | Pack2x16unorm => {
            packed(&|id| g.unary(Op::ToSigned, g.unary(Op::Round, g.mul(g.ternary(Op::Clamp, id, least, 1.0), scale))))
        }
        Pack2x16float => packed(&|id| g.unary(Op::ToHalf, id)),
        Pack4xI8 | Pack4xU8 => packed(&|id| id),
        Pack4xI8Clamp => {
            packed(&|id| g.binary(Op::SignedMin, g.binary(Op::SignedMax, id, (-128i32).cast_unsigned()), 127u32))
        }
        Pack4xU8Clamp => packed(&|id| g.binary(Op::UnsignedMin, id, 255u32)),
        Unpack4x8snorm | Unpack4x8unorm | Unpack2x16snorm | Unpack2x16unorm => {
            fields(a.id()).map(|field| g.binary(Op::Max, g.div(g.unary(Op::FromSigned, field), scale), least)).collect()
        }
        Unpack2x16float => fields(a.id()).map(|field| g.unary(Op::FromHalf, field)).collect(),
        Unpack4xI8 | Unpack4xU8 => fields(a.id()).collect(),
        Dot4I8Packed | Dot4U8Packed => {
            let products = fields(a.id()).zip(fields(b.id())).map(|(a, b)| g.binary(Op::IntMul, a, b));
            Value::Scalar(products.fold(ZERO, |sum, product| g.binary(Op::IntAdd, sum, product)))
        }
        _ => return None,
    })
}
