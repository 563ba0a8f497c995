//! Lowers the built-in functions that work on bits, and those that pack several numbers into a word.

use naga::{MathFunction, ScalarKind};

use super::value::Value;
use crate::shader::{
    graph::{GraphBuilder, Operand, TRUE, ValueId, ZERO},
    kernels::Op,
};

const WORD_BITS: u32 = u32::BITS;

/// The number in `count` bits of a word from `offset` on, with its sign extended if it has one.
fn extract_bits(
    graph: &GraphBuilder,
    word: ValueId,
    offset: impl Operand,
    count: impl Operand,
    is_signed: bool,
) -> ValueId {
    // Shift the field to the top of the word, and then to the bottom.
    let unused_bits = graph.binary(Op::IntSub, WORD_BITS, count);
    let at_top = graph.binary(Op::ShiftLeft, word, graph.binary(Op::IntSub, unused_bits, offset));
    let shift_right = if is_signed { Op::SignedShiftRight } else { Op::UnsignedShiftRight };
    let field = graph.binary(shift_right, at_top, unused_bits);

    // Shifts are modulo 32, so a field of no bits has to be cleared.
    graph.and_not(field, graph.binary(Op::IntEqual, count, ZERO))
}

/// Limits a field's offset and count so that it lies within a word.
fn clamp_field(graph: &GraphBuilder, offset: ValueId, count: ValueId) -> (ValueId, ValueId) {
    let offset = graph.binary(Op::UnsignedMin, offset, WORD_BITS);
    let count = graph.binary(Op::UnsignedMin, count, graph.binary(Op::IntSub, WORD_BITS, offset));
    (offset, count)
}

/// Lowers one component of a function on bits. Any other function gives zero.
pub fn lower_bit_function(
    graph: &GraphBuilder,
    function: MathFunction,
    kind: ScalarKind,
    [word, b, c, d]: [ValueId; 4],
) -> ValueId {
    use MathFunction::*;
    let is_signed = kind == ScalarKind::Sint;
    // Trailing zeros are the leading zeros of the reversed word.
    let trailing_zeros = || graph.unary(Op::LeadingZeros, graph.unary(Op::ReverseBits, word));

    match function {
        CountOneBits => graph.unary(Op::CountOnes, word),
        CountLeadingZeros => graph.unary(Op::LeadingZeros, word),
        CountTrailingZeros => trailing_zeros(),
        ReverseBits => graph.unary(Op::ReverseBits, word),
        // With no bit set the result is -1, which the mask provides.
        FirstTrailingBit => graph.or(trailing_zeros(), graph.binary(Op::IntEqual, word, ZERO)),
        FirstLeadingBit => {
            // In a signed number, it is the first bit that differs from the sign.
            let top_bit = WORD_BITS - 1;
            let bits =
                if is_signed { graph.xor(word, graph.binary(Op::SignedShiftRight, word, top_bit)) } else { word };
            // With no such bit there are 32 leading zeros, which gives the -1 that WGSL asks for.
            graph.binary(Op::IntSub, top_bit, graph.unary(Op::LeadingZeros, bits))
        }
        ExtractBits => {
            let (offset, count) = clamp_field(graph, b, c);
            extract_bits(graph, word, offset, count, is_signed)
        }
        InsertBits => {
            let (offset, count) = clamp_field(graph, c, d);
            // This is `(1 << count) - 1`, but is right for a count of 32 too.
            let low_ones = extract_bits(graph, TRUE, ZERO, count, false);
            let field_mask = graph.binary(Op::ShiftLeft, low_ones, offset);

            let kept = graph.and_not(word, field_mask);
            let inserted = graph.and(graph.binary(Op::ShiftLeft, b, offset), field_mask);
            graph.or(kept, inserted)
        }
        _ => ZERO,
    }
}

/// A word that is divided into equal fields, with the first component in the lowest bits.
#[derive(Clone, Copy)]
struct PackedWord<'a> {
    graph: &'a GraphBuilder,
    field_bits: u32,
    is_signed: bool,
}

impl PackedWord<'_> {
    /// Packs the low bits of what `encode` makes of each component.
    fn pack(self, vector: &Value, encode: impl Fn(ValueId) -> ValueId) -> Value {
        let graph = self.graph;
        let field_mask = (1u32 << self.field_bits) - 1;
        let mut word = ZERO;
        for (index, component) in (0..).zip(vector.scalars()) {
            // The mask keeps a negative number's sign out of the fields above.
            let field = graph.and(encode(component), field_mask);
            word = graph.or(word, graph.binary(Op::ShiftLeft, field, index * self.field_bits));
        }
        Value::Scalar(word)
    }

    /// The integer in each field.
    fn fields(self, word: &Value) -> impl Iterator<Item = ValueId> {
        let Self { graph, field_bits, is_signed } = self;
        let word = word.id();
        (0..WORD_BITS / field_bits)
            .map(move |index| extract_bits(graph, word, index * field_bits, field_bits, is_signed))
    }

    /// The least float that a normalised field holds.
    fn least_normalized(self) -> f32 {
        if self.is_signed { -1.0 } else { 0.0 }
    }

    /// The integer that stands for 1 in a normalised field.
    fn normalized_scale(self) -> f32 {
        let magnitude_bits = self.field_bits - u32::from(self.is_signed);
        ((1u32 << magnitude_bits) - 1) as f32
    }

    fn pack_normalized(self, vector: &Value) -> Value {
        let graph = self.graph;
        self.pack(vector, |component| {
            let clamped = graph.ternary(Op::Clamp, component, self.least_normalized(), 1.0);
            let rounded = graph.unary(Op::Round, graph.mul(clamped, self.normalized_scale()));
            // An unsigned field has at most 16 bits, so the signed conversion does for both kinds.
            graph.unary(Op::ToSigned, rounded)
        })
    }

    fn unpack_normalized(self, word: &Value) -> Value {
        let graph = self.graph;
        let decode = |field| {
            let scaled = graph.div(graph.unary(Op::FromSigned, field), self.normalized_scale());
            // The most negative integer would be a little below -1.
            graph.binary(Op::Max, scaled, self.least_normalized())
        };
        self.fields(word).map(decode).collect()
    }

    /// The dot product of the integers in two words.
    fn dot(self, a: &Value, b: &Value) -> Value {
        let graph = self.graph;
        let products = self.fields(a).zip(self.fields(b)).map(|(a, b)| graph.binary(Op::IntMul, a, b));
        Value::Scalar(products.fold(ZERO, |sum, product| graph.binary(Op::IntAdd, sum, product)))
    }
}

/// Lowers a function on packed words. Returns `None` for any other.
pub fn try_lower_packing(graph: &GraphBuilder, function: MathFunction, a: &Value, b: &Value) -> Option<Value> {
    use MathFunction::*;
    let i8x4 = PackedWord { graph, field_bits: 8, is_signed: true };
    let u8x4 = PackedWord { graph, field_bits: 8, is_signed: false };
    let i16x2 = PackedWord { graph, field_bits: 16, is_signed: true };
    let u16x2 = PackedWord { graph, field_bits: 16, is_signed: false };

    Some(match function {
        Pack4x8snorm => i8x4.pack_normalized(a),
        Pack4x8unorm => u8x4.pack_normalized(a),
        Pack2x16snorm => i16x2.pack_normalized(a),
        Pack2x16unorm => u16x2.pack_normalized(a),
        Pack2x16float => u16x2.pack(a, |component| graph.unary(Op::ToHalf, component)),
        // Without a clamp only the low bits count, and those do not depend on the sign.
        Pack4xI8 | Pack4xU8 => u8x4.pack(a, |component| component),
        Pack4xI8Clamp => i8x4.pack(a, |component| {
            let raised = graph.binary(Op::SignedMax, component, i32::from(i8::MIN).cast_unsigned());
            graph.binary(Op::SignedMin, raised, i8::MAX as u32)
        }),
        Pack4xU8Clamp => u8x4.pack(a, |component| graph.binary(Op::UnsignedMin, component, u32::from(u8::MAX))),

        Unpack4x8snorm => i8x4.unpack_normalized(a),
        Unpack4x8unorm => u8x4.unpack_normalized(a),
        Unpack2x16snorm => i16x2.unpack_normalized(a),
        Unpack2x16unorm => u16x2.unpack_normalized(a),
        Unpack2x16float => u16x2.fields(a).map(|field| graph.unary(Op::FromHalf, field)).collect(),
        Unpack4xI8 => i8x4.fields(a).collect(),
        Unpack4xU8 => u8x4.fields(a).collect(),

        Dot4I8Packed => i8x4.dot(a, b),
        Dot4U8Packed => u8x4.dot(a, b),
        _ => return None,
    })
}
