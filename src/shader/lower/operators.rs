//! WGSL's operators and conversions.

use naga::{BinaryOperator, ScalarKind, UnaryOperator};

use super::value::Value;
use crate::shader::{
    graph::{GraphBuilder, ValueId, ZERO},
    kernels::Op,
};

pub const SIGN_BIT: u32 = 1 << 31;

/// One of the operations for floats, signed integers and unsigned ones.
pub fn op_for_kind(kind: ScalarKind, [float, signed, unsigned]: [Op; 3]) -> Op {
    match kind {
        ScalarKind::Float => float,
        ScalarKind::Sint => signed,
        _ => unsigned,
    }
}

pub fn absolute(graph: &GraphBuilder, float: ValueId) -> ValueId {
    graph.and(float, !SIGN_BIT)
}

pub fn lower_unary(graph: &GraphBuilder, operator: UnaryOperator, kind: ScalarKind, id: ValueId) -> ValueId {
    match (operator, kind) {
        (UnaryOperator::Negate, ScalarKind::Float) => graph.mul(id, -1.0),
        (UnaryOperator::Negate, _) => graph.binary(Op::IntSub, ZERO, id),
        _ => graph.not(id),
    }
}

pub fn convert(graph: &GraphBuilder, from: ScalarKind, to: ScalarKind, id: ValueId) -> ValueId {
    use ScalarKind::*;
    match (from, to) {
        _ if from == to => id,
        (Bool, Float) => graph.and(id, 1.0),
        (Bool, _) => graph.and(id, 1u32),
        (_, Bool) => lower_scalar_binary(graph, BinaryOperator::NotEqual, from, id, ZERO),
        (Float, Sint) => graph.unary(Op::ToSigned, id),
        (Float, _) => graph.unary(Op::ToUnsigned, id),
        (Sint, Float) => graph.unary(Op::FromSigned, id),
        (_, Float) => graph.unary(Op::FromUnsigned, id),
        _ => id,
    }
}

fn is_matrix(value: &Value) -> bool {
    value.components().first().is_some_and(|column| !column.components().is_empty())
}

pub fn transpose(matrix: &Value) -> Value {
    let (columns, rows) = (matrix.components(), matrix.components()[0].components().len());
    (0..rows).map(|row| columns.iter().map(|column| column.components()[row].clone()).collect::<Value>()).collect()
}

/// The vector times each column.
fn vector_times_matrix(graph: &GraphBuilder, row: &Value, matrix: &Value) -> Value {
    matrix.components().iter().map(|column| graph.dot(&row.scalars(), &column.scalars())).collect()
}

pub fn lower_binary(
    graph: &GraphBuilder,
    operator: BinaryOperator,
    kind: ScalarKind,
    left: &Value,
    right: &Value,
) -> Value {
    let is_product =
        operator == BinaryOperator::Multiply && !left.components().is_empty() && !right.components().is_empty();
    match (is_product && is_matrix(left), is_product && is_matrix(right)) {
        (true, true) => {
            right.components().iter().map(|column| vector_times_matrix(graph, column, &transpose(left))).collect()
        }
        (true, false) => vector_times_matrix(graph, right, &transpose(left)),
        (false, true) => vector_times_matrix(graph, left, right),
        (false, false) => Value::zip([left, right], &|[a, b]| lower_scalar_binary(graph, operator, kind, a, b)),
    }
}

pub fn lower_scalar_binary(
    graph: &GraphBuilder,
    operator: BinaryOperator,
    kind: ScalarKind,
    a: ValueId,
    b: ValueId,
) -> ValueId {
    use BinaryOperator::*;
    let (apply, other) = (
        |ops| graph.binary(op_for_kind(kind, ops), a, b),
        |operator, a, b| lower_scalar_binary(graph, operator, kind, a, b),
    );
    let power_of_two = graph.as_constant(b).filter(|bits| kind == ScalarKind::Uint && bits.is_power_of_two());
    match (operator, power_of_two) {
        (Divide, Some(divisor)) => graph.binary(Op::UnsignedShiftRight, a, divisor.ilog2()),
        (Modulo, Some(divisor)) => graph.and(a, divisor - 1),
        (Add, _) => apply([Op::Add, Op::IntAdd, Op::IntAdd]),
        (Subtract, _) => apply([Op::Sub, Op::IntSub, Op::IntSub]),
        (Multiply, _) => apply([Op::Mul, Op::IntMul, Op::IntMul]),
        (Divide, _) => apply([Op::Div, Op::SignedDiv, Op::UnsignedDiv]),
        (Modulo, _) if kind == ScalarKind::Float => graph.sub(a, graph.mul(b, graph.unary(Op::Trunc, graph.div(a, b)))),
        (Modulo, _) => {
            let rest = other(Subtract, a, other(Multiply, b, other(Divide, a, b)));
            graph.and_not(rest, other(Equal, b, ZERO))
        }
        (Equal, _) => apply([Op::Equal, Op::IntEqual, Op::IntEqual]),
        (NotEqual, _) => graph.not(other(Equal, a, b)),
        (Less, _) => apply([Op::Less, Op::SignedLess, Op::UnsignedLess]),
        (LessEqual, _) if kind == ScalarKind::Float => graph.binary(Op::LessEqual, a, b),
        (LessEqual, _) => graph.not(other(Less, b, a)),
        (Greater, _) => other(Less, b, a),
        (GreaterEqual, _) => other(LessEqual, b, a),
        (And | LogicalAnd, _) => graph.and(a, b),
        (InclusiveOr | LogicalOr, _) => graph.or(a, b),
        (ExclusiveOr, _) => graph.xor(a, b),
        (ShiftLeft, _) => graph.binary(Op::ShiftLeft, a, b),
        (ShiftRight, _) => apply([Op::Copy, Op::SignedShiftRight, Op::UnsignedShiftRight]),
    }
}
