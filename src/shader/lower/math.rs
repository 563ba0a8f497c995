//! WGSL's built-in functions, by the formulas of its specification.

use std::f32::consts::{FRAC_PI_2, LN_2, LOG2_E, PI};

use naga::{BinaryOperator, MathFunction, ScalarKind};

use super::{
    operators::{SIGN_BIT, absolute, lower_scalar_binary, op_for_kind, transpose},
    packing::{lower_bit_function, try_lower_packing},
    value::Value,
};
use crate::shader::{
    graph::{GraphBuilder, Operand, ValueId, ZERO},
    interface::CompileError,
    kernels::Op,
};

/// `kind` is that of the first argument.
pub fn lower_math(
    g: &GraphBuilder,
    function: MathFunction,
    kind: ScalarKind,
    arguments: [&Value; 4],
) -> Result<Value, CompileError> {
    use MathFunction::*;
    let ([a, b, c, _], each) =
        (arguments, |change: &dyn Fn(ValueId) -> ValueId| arguments[0].map(&mut |id| change(id)));
    let dot = |a: &Value, b: &Value| g.dot(&a.scalars(), &b.scalars());
    let length = |a: &Value| if a.components().is_empty() { absolute(g, a.id()) } else { g.unary(Op::Sqrt, dot(a, a)) };
    Ok(match function {
        Dot if kind == ScalarKind::Float => Value::Scalar(dot(a, b)),
        Dot => {
            let products = Value::zip([a, b], &|[a, b]| g.binary(Op::IntMul, a, b)).scalars();
            Value::Scalar(products.into_iter().fold(ZERO, |sum, product| g.binary(Op::IntAdd, sum, product)))
        }
        Length => Value::Scalar(length(a)),
        Distance => Value::Scalar(length(&Value::zip([a, b], &|[a, b]| g.sub(a, b)))),
        Normalize => each(&|id| g.mul(id, g.unary(Op::InverseSqrt, dot(a, a)))),
        Cross => {
            let (a, b) = (a.scalars(), b.scalars());
            [(1, 2), (2, 0), (0, 1)].into_iter().map(|(i, j)| g.sub(g.mul(a[i], b[j]), g.mul(a[j], b[i]))).collect()
        }
        FaceForward => each(&|id| g.mul(id, g.select(g.less(dot(b, c), ZERO), 1.0, -1.0))),
        Reflect => Value::zip([a, b], &|[ray, normal]| g.sub(ray, g.mul(normal, g.mul(dot(a, b), 2.0)))),
        Refract => {
            let (cosine, ratio) = (dot(a, b), c.id());
            let square = g.sub(1.0, g.mul(g.mul(ratio, ratio), g.sub(1.0, g.mul(cosine, cosine))));
            let bend = g.add(g.mul(ratio, cosine), g.unary(Op::Sqrt, square));
            Value::zip([a, b], &|[ray, normal]| {
                g.and_not(g.sub(g.mul(ratio, ray), g.mul(bend, normal)), g.less(square, ZERO))
            })
        }
        Transpose => transpose(a),
        Determinant => Value::Scalar(determinant(g, &a.components().iter().map(Value::scalars).collect::<Vec<_>>())),
        Modf => {
            [each(&|id| g.sub(id, g.unary(Op::Trunc, id))), each(&|id| g.unary(Op::Trunc, id))].into_iter().collect()
        }
        Frexp => {
            let unless_zero = |id, value| g.and_not(value, g.binary(Op::Equal, id, ZERO));
            let exponent = |id| g.binary(Op::IntSub, g.binary(Op::UnsignedShiftRight, absolute(g, id), 23u32), 126u32);
            let fraction = each(&|id| unless_zero(id, g.or(g.and(id, 0x807f_ffffu32), 0.5)));
            [fraction, each(&|id| unless_zero(id, exponent(id)))].into_iter().collect()
        }
        Outer | Inverse => return Err(format!("it uses {function:?}")),
        _ => try_lower_packing(g, function, a, b)
            .unwrap_or_else(|| Value::zip(arguments, &|parts| lower_componentwise(g, function, kind, parts))),
    })
}

/// By Laplace's expansion along the first column.
fn determinant(g: &GraphBuilder, columns: &[Vec<ValueId>]) -> ValueId {
    let Some((first, rest)) = columns.split_first() else { return 1f32.id(g) };
    first.iter().enumerate().fold(ZERO, |sum, (row, &entry)| {
        let minor: Vec<_> = rest.iter().map(|column| [&column[..row], &column[row + 1..]].concat()).collect();
        g.binary(if row % 2 == 0 { Op::Add } else { Op::Sub }, sum, g.mul(entry, determinant(g, &minor)))
    })
}

pub fn power(g: &GraphBuilder, base: ValueId, exponent: ValueId) -> ValueId {
    match g.as_constant(exponent).map(f32::from_bits) {
        Some(0.5) => g.unary(Op::Sqrt, base),
        Some(whole) if (0.0..=8.0).contains(&whole) && whole.fract() == 0.0 => {
            (0..whole as u32).fold(1f32.id(g), |product, _| g.mul(product, base))
        }
        _ => g.unary(Op::Exp2, g.mul(exponent, g.unary(Op::Log2, base))),
    }
}

fn lower_componentwise(g: &GraphBuilder, function: MathFunction, kind: ScalarKind, arguments: [ValueId; 4]) -> ValueId {
    use MathFunction::*;
    let ([a, b, c, _], is_float) = (arguments, kind == ScalarKind::Float);
    let exp = |x| g.unary(Op::Exp2, g.mul(x, LOG2_E));
    let (log, root) = (|x| g.mul(g.unary(Op::Log2, x), LN_2), |x| g.unary(Op::Sqrt, x));
    let (signed_as_a, size) = (|x| g.or(x, g.and(a, SIGN_BIT)), || absolute(g, a));
    let arcsine = || g.unary(Op::Atan, g.div(a, root(g.mul(g.sub(1.0, a), g.add(1.0, a)))));
    let min = |a, b| g.binary(op_for_kind(kind, [Op::Min, Op::SignedMin, Op::UnsignedMin]), a, b);
    let max = |a, b| g.binary(op_for_kind(kind, [Op::Max, Op::SignedMax, Op::UnsignedMax]), a, b);
    match function {
        Abs if is_float => size(),
        Abs if kind == ScalarKind::Sint => max(a, g.binary(Op::IntSub, ZERO, a)),
        Abs => a,
        Sign if is_float => g.select(g.less(a, ZERO), -1.0, g.and(g.less(ZERO, a), 1.0)),
        Sign => min(max(a, u32::MAX.id(g)), 1u32.id(g)),
        Min => min(a, b),
        Max => max(a, b),
        Clamp if is_float => g.ternary(Op::Clamp, a, b, c),
        Clamp => min(max(a, b), c),
        Saturate => g.ternary(Op::Clamp, a, ZERO, 1.0),
        Sin => g.unary(Op::Sin, a),
        Cos => g.unary(Op::Cos, a),
        Tan => g.div(g.unary(Op::Sin, a), g.unary(Op::Cos, a)),
        Asin => arcsine(),
        Acos => g.sub(FRAC_PI_2, arcsine()),
        Atan => g.unary(Op::Atan, a),
        Atan2 => {
            let angle = g.unary(Op::Atan, g.div(size(), g.binary(Op::Max, absolute(g, b), f32::MIN_POSITIVE)));
            signed_as_a(g.select(g.less(b, ZERO), g.sub(PI, angle), angle))
        }
        Sinh | Cosh => {
            g.mul(g.binary(if function == Sinh { Op::Sub } else { Op::Add }, exp(a), g.div(1.0, exp(a))), 0.5)
        }
        Tanh => g.sub(1.0, g.div(2.0, g.add(exp(g.mul(a, 2.0)), 1.0))),
        Asinh => signed_as_a(log(g.add(size(), root(g.add(g.mul(a, a), 1.0))))),
        Acosh => log(g.add(a, root(g.sub(g.mul(a, a), 1.0)))),
        Atanh => g.mul(log(g.div(g.add(1.0, a), g.sub(1.0, a))), 0.5),
        Radians => g.mul(a, PI / 180.0),
        Degrees => g.mul(a, 180.0 / PI),
        Ceil => g.unary(Op::Ceil, a),
        Floor => g.unary(Op::Floor, a),
        Round => g.unary(Op::Round, a),
        Fract => g.unary(Op::Fract, a),
        Trunc => g.unary(Op::Trunc, a),
        Ldexp => g.mul(a, g.unary(Op::Exp2, g.unary(Op::FromSigned, b))),
        Exp => exp(a),
        Exp2 => g.unary(Op::Exp2, a),
        Log => log(a),
        Log2 => g.unary(Op::Log2, a),
        Pow => power(g, a, b),
        Sqrt => root(a),
        InverseSqrt => g.unary(Op::InverseSqrt, a),
        Fma => g.add(g.mul(a, b), c),
        Mix => g.ternary(Op::Mix, a, b, c),
        Step => g.and(lower_scalar_binary(g, BinaryOperator::LessEqual, kind, a, b), 1.0),
        SmoothStep => {
            g.unary(Op::SmoothStepCurve, g.ternary(Op::Clamp, g.mul(g.sub(c, a), g.div(1.0, g.sub(b, a))), ZERO, 1.0))
        }
        QuantizeToF16 => g.unary(Op::FromHalf, g.unary(Op::ToHalf, a)),
        _ => lower_bit_function(g, function, kind, arguments),
    }
}
