//! Lowers WGSL's operators and conversions.

use naga::{BinaryOperator, ScalarKind, UnaryOperator};

use super::value::Value;
use crate::shader::{
    graph::{GraphBuilder, ValueId, ZERO},
    kernels::Op,
};

pub const SIGN_BIT: u32 = 1 << 31;

/// An operation that differs with the kind of its operands.
#[derive(Clone, Copy)]
pub struct TypedOp {
    float: Op,
    signed: Op,
    /// For masks too.
    unsigned: Op,
}

impl TypedOp {
    const ADD: Self = Self { float: Op::Add, signed: Op::IntAdd, unsigned: Op::IntAdd };
    const SUB: Self = Self { float: Op::Sub, signed: Op::IntSub, unsigned: Op::IntSub };
    const MUL: Self = Self { float: Op::Mul, signed: Op::IntMul, unsigned: Op::IntMul };
    const DIV: Self = Self { float: Op::Div, signed: Op::SignedDiv, unsigned: Op::UnsignedDiv };
    const EQUAL: Self = Self { float: Op::Equal, signed: Op::IntEqual, unsigned: Op::IntEqual };
    const LESS: Self = Self { float: Op::Less, signed: Op::SignedLess, unsigned: Op::UnsignedLess };
    pub const MIN: Self = Self { float: Op::Min, signed: Op::SignedMin, unsigned: Op::UnsignedMin };
    pub const MAX: Self = Self { float: Op::Max, signed: Op::SignedMax, unsigned: Op::UnsignedMax };

    pub fn for_kind(self, kind: ScalarKind) -> Op {
        match kind {
            ScalarKind::Float => self.float,
            ScalarKind::Sint => self.signed,
            _ => self.unsigned,
        }
    }
}

/// The absolute value of a float.
pub fn absolute(graph: &GraphBuilder, float: ValueId) -> ValueId {
    graph.and(float, !SIGN_BIT)
}

pub fn lower_unary(graph: &GraphBuilder, operator: UnaryOperator, kind: ScalarKind, id: ValueId) -> ValueId {
    match (operator, kind) {
        // As a product, a negation can be fused with a sum that follows.
        (UnaryOperator::Negate, ScalarKind::Float) => graph.mul(id, -1.0),
        (UnaryOperator::Negate, _) => graph.binary(Op::IntSub, ZERO, id),
        // A `bool` is a mask, so `!` and `~` are the same.
        (UnaryOperator::LogicalNot | UnaryOperator::BitwiseNot, _) => graph.not(id),
    }
}

/// Converts a scalar by its value, as `f32(x)` does.
pub fn convert(graph: &GraphBuilder, from: ScalarKind, to: ScalarKind, id: ValueId) -> ValueId {
    use ScalarKind::*;
    match (from, to) {
        _ if from == to => id,
        // A mask keeps all bits of a one, or none.
        (Bool, Float) => graph.and(id, 1.0),
        (Bool, _) => graph.and(id, 1u32),
        (_, Bool) => lower_scalar_binary(graph, BinaryOperator::NotEqual, from, id, ZERO),
        (Float, Sint) => graph.unary(Op::ToSigned, id),
        (Float, _) => graph.unary(Op::ToUnsigned, id),
        (Sint, Float) => graph.unary(Op::FromSigned, id),
        (_, Float) => graph.unary(Op::FromUnsigned, id),
        // Between signed and unsigned integers, the bits stay.
        _ => id,
    }
}

fn is_matrix(value: &Value) -> bool {
    value.components().first().is_some_and(Value::has_components)
}

pub fn transpose(matrix: &Value) -> Value {
    let columns = matrix.components();
    let row_count = columns[0].components().len();
    let row_at = |row: usize| -> Value { columns.iter().map(|column| column.components()[row].clone()).collect() };
    (0..row_count).map(row_at).collect()
}

/// The dot product of the vector with each column.
fn vector_times_matrix(graph: &GraphBuilder, vector: &Value, matrix: &Value) -> Value {
    matrix.components().iter().map(|column| graph.dot(&vector.scalars(), &column.scalars())).collect()
}

fn matrix_times_vector(graph: &GraphBuilder, matrix: &Value, vector: &Value) -> Value {
    // The transpose only rearranges ids, and so adds no operation.
    vector_times_matrix(graph, vector, &transpose(matrix))
}

/// Lowers a binary operator on operands of any shape. `kind` is that of the left one's scalars.
pub fn lower_binary(
    graph: &GraphBuilder,
    operator: BinaryOperator,
    kind: ScalarKind,
    left: &Value,
    right: &Value,
) -> Value {
    // Everything works on components, except the product of a matrix with a vector or a matrix.
    if operator == BinaryOperator::Multiply && left.has_components() && right.has_components() {
        match (is_matrix(left), is_matrix(right)) {
            (true, true) => {
                // Each column of the product is the left matrix times that column of the right one.
                return right.components().iter().map(|column| matrix_times_vector(graph, left, column)).collect();
            }
            (true, false) => return matrix_times_vector(graph, left, right),
            (false, true) => return vector_times_matrix(graph, left, right),
            (false, false) => {}
        }
    }
    Value::zip([left, right], &|[a, b]| lower_scalar_binary(graph, operator, kind, a, b))
}

/// Lowers a binary operator on two scalars. `kind` is that of `a`.
pub fn lower_scalar_binary(
    graph: &GraphBuilder,
    operator: BinaryOperator,
    kind: ScalarKind,
    a: ValueId,
    b: ValueId,
) -> ValueId {
    use BinaryOperator::*;
    let apply = |op: TypedOp| graph.binary(op.for_kind(kind), a, b);
    let lower = |operator, a, b| lower_scalar_binary(graph, operator, kind, a, b);

    // Integers are divided one lane at a time, so it pays to turn a division into a shift or a mask.
    let power_of_two = graph.as_constant(b).filter(|bits| kind == ScalarKind::Uint && bits.is_power_of_two());

    match operator {
        Add => apply(TypedOp::ADD),
        Subtract => apply(TypedOp::SUB),
        Multiply => apply(TypedOp::MUL),
        Divide if let Some(divisor) = power_of_two => graph.binary(Op::UnsignedShiftRight, a, divisor.ilog2()),
        Divide => apply(TypedOp::DIV),
        Modulo if let Some(divisor) = power_of_two => graph.and(a, divisor - 1),
        Modulo if kind == ScalarKind::Float => {
            // The quotient is truncated and not floored, so the remainder has the sign of `a`.
            let quotient = graph.unary(Op::Trunc, graph.div(a, b));
            graph.sub(a, graph.mul(b, quotient))
        }
        Modulo => {
            let quotient = lower(Divide, a, b);
            let remainder = lower(Subtract, a, lower(Multiply, b, quotient));
            // WGSL defines the remainder of a division by zero as zero.
            graph.and_not(remainder, lower(Equal, b, ZERO))
        }

        Equal => apply(TypedOp::EQUAL),
        NotEqual => graph.not(lower(Equal, a, b)),
        Less => apply(TypedOp::LESS),
        // With a NaN, `a <= b` is not the negation of `b < a`.
        LessEqual if kind == ScalarKind::Float => graph.binary(Op::LessEqual, a, b),
        LessEqual => graph.not(lower(Less, b, a)),
        Greater => lower(Less, b, a),
        GreaterEqual => lower(LessEqual, b, a),

        // Both operands have been evaluated by now, and a `bool` is a mask, so the logical forms are the bitwise ones.
        And | LogicalAnd => graph.and(a, b),
        InclusiveOr | LogicalOr => graph.or(a, b),
        ExclusiveOr => graph.xor(a, b),
        ShiftLeft => graph.binary(Op::ShiftLeft, a, b),
        ShiftRight if kind == ScalarKind::Sint => graph.binary(Op::SignedShiftRight, a, b),
        ShiftRight => graph.binary(Op::UnsignedShiftRight, a, b),
    }
}
