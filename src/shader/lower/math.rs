//! Lowers WGSL's numeric built-in functions, by the formulas of its specification.

use std::f32::consts::{FRAC_PI_2, LN_2, LOG2_E, PI};

use naga::{MathFunction, ScalarKind};

use super::{
    operators::{SIGN_BIT, TypedOp, absolute, transpose},
    packing::{lower_bit_function, try_lower_packing},
    value::Value,
};
use crate::shader::{
    graph::{GraphBuilder, Operand, ValueId, ZERO},
    interface::CompileError,
    kernels::Op,
};

/// A whole exponent up to this is lowered to products.
const MAX_MULTIPLIED_EXPONENT: f32 = 8.0;

/// Lowers a call of a built-in function. `kind` is that of the first argument. Missing arguments are zero.
pub fn lower_math(
    graph: &GraphBuilder,
    function: MathFunction,
    kind: ScalarKind,
    arguments: [&Value; 4],
) -> Result<Value, CompileError> {
    use MathFunction::*;
    let [a, b, c, _] = arguments;
    Ok(match function {
        Dot if kind == ScalarKind::Float => Value::Scalar(dot(graph, a, b)),
        Dot => Value::Scalar(integer_dot(graph, a, b)),
        Length => Value::Scalar(length(graph, a)),
        Distance => Value::Scalar(length(graph, &Value::zip([a, b], &|[a, b]| graph.sub(a, b)))),
        Normalize => {
            let inverse_length = graph.unary(Op::InverseSqrt, dot(graph, a, a));
            a.map(&mut |component| graph.mul(component, inverse_length))
        }
        Cross => cross(graph, &a.scalars(), &b.scalars()),
        FaceForward => {
            // `a` is kept if `b` and `c` point against each other, and is reversed otherwise.
            let sign = graph.select(graph.less(dot(graph, b, c), ZERO), 1.0, -1.0);
            a.map(&mut |component| graph.mul(component, sign))
        }
        Reflect => {
            let twice_cosine = graph.mul(dot(graph, a, b), 2.0);
            Value::zip([a, b], &|[incident, normal]| graph.sub(incident, graph.mul(normal, twice_cosine)))
        }
        Refract => refract(graph, a, b, c.id()),
        Transpose => transpose(a),
        Determinant => {
            let columns: Vec<_> = a.components().iter().map(Value::scalars).collect();
            Value::Scalar(determinant(graph, &columns))
        }
        Modf => modf(graph, a),
        Frexp => frexp(graph, a),
        // naga has these for other languages than WGSL.
        Outer | Inverse => return Err(format!("it uses {function:?}")),
        // Packing changes a value's shape. All that is left after it works on each component alone.
        _ => try_lower_packing(graph, function, a, b)
            .unwrap_or_else(|| Value::zip(arguments, &|scalars| lower_componentwise(graph, function, kind, scalars))),
    })
}

fn dot(graph: &GraphBuilder, a: &Value, b: &Value) -> ValueId {
    graph.dot(&a.scalars(), &b.scalars())
}

fn integer_dot(graph: &GraphBuilder, a: &Value, b: &Value) -> ValueId {
    let products = Value::zip([a, b], &|[a, b]| graph.binary(Op::IntMul, a, b)).scalars();
    products.into_iter().fold(ZERO, |sum, product| graph.binary(Op::IntAdd, sum, product))
}

/// The length of a vector, or the absolute value of a scalar.
fn length(graph: &GraphBuilder, value: &Value) -> ValueId {
    if value.has_components() { sqrt(graph, dot(graph, value, value)) } else { absolute(graph, value.id()) }
}

fn cross(graph: &GraphBuilder, a: &[ValueId], b: &[ValueId]) -> Value {
    let minor = |i: usize, j: usize| graph.sub(graph.mul(a[i], b[j]), graph.mul(a[j], b[i]));
    Value::from_iter([minor(1, 2), minor(2, 0), minor(0, 1)])
}

/// Snell's law, where `ratio` is that of the indices of refraction. Total internal reflection gives zero.
fn refract(graph: &GraphBuilder, incident: &Value, normal: &Value, ratio: ValueId) -> Value {
    let cosine = dot(graph, incident, normal);
    let ratio_squared = graph.mul(ratio, ratio);
    let sine_squared = graph.sub(1.0, graph.mul(cosine, cosine));
    let refracted_cosine_squared = graph.sub(1.0, graph.mul(ratio_squared, sine_squared));
    let normal_scale = graph.add(graph.mul(ratio, cosine), sqrt(graph, refracted_cosine_squared));

    Value::zip([incident, normal], &|[incident, normal]| {
        let refracted = graph.sub(graph.mul(ratio, incident), graph.mul(normal_scale, normal));
        let is_reflected = graph.less(refracted_cosine_squared, ZERO);
        // The root of a negative square is NaN. The mask clears all its bits, which leaves a zero.
        graph.and_not(refracted, is_reflected)
    })
}

/// The determinant, by Laplace's expansion along the first column.
fn determinant(graph: &GraphBuilder, columns: &[Vec<ValueId>]) -> ValueId {
    // The determinant of an empty matrix is 1, which ends the recursion.
    let Some((first, others)) = columns.split_first() else { return 1f32.id(graph) };
    let mut sum = ZERO;
    for (row, &entry) in first.iter().enumerate() {
        // The minor is the other columns without this row. Value numbering shares the smaller minors that recur.
        let minor: Vec<_> = others.iter().map(|column| [&column[..row], &column[row + 1..]].concat()).collect();
        let term = graph.mul(entry, determinant(graph, &minor));
        sum = if row % 2 == 0 { graph.add(sum, term) } else { graph.sub(sum, term) };
    }
    sum
}

/// Splits floats into a struct of their fractional and their whole parts.
fn modf(graph: &GraphBuilder, value: &Value) -> Value {
    let fraction = value.map(&mut |x| graph.sub(x, graph.unary(Op::Trunc, x)));
    let whole = value.map(&mut |x| graph.unary(Op::Trunc, x));
    Value::from_iter([fraction, whole])
}

/// Splits floats into a struct of fractions, whose size is from 0.5 to 1, and exponents. Zero gives zero for both.
fn frexp(graph: &GraphBuilder, value: &Value) -> Value {
    const SIGN_AND_MANTISSA: u32 = 0x807f_ffff;
    const MANTISSA_WIDTH: u32 = 23;
    /// The exponent's bits in 0.5.
    const EXPONENT_OF_HALF: u32 = 126;

    let unless_zero = |x, result| graph.and_not(result, graph.binary(Op::Equal, x, ZERO));
    // The bits of 0.5 are an exponent alone, which takes the place of the float's own.
    let fraction = value.map(&mut |x| unless_zero(x, graph.or(graph.and(x, SIGN_AND_MANTISSA), 0.5)));
    let exponent = value.map(&mut |x| {
        let biased = graph.binary(Op::UnsignedShiftRight, absolute(graph, x), MANTISSA_WIDTH);
        unless_zero(x, graph.binary(Op::IntSub, biased, EXPONENT_OF_HALF))
    });
    Value::from_iter([fraction, exponent])
}

/// Lowers `pow`. The common constant exponents need no logarithm.
pub fn power(graph: &GraphBuilder, base: ValueId, exponent: ValueId) -> ValueId {
    match graph.as_constant(exponent).map(f32::from_bits) {
        Some(0.5) => sqrt(graph, base),
        Some(whole) if (0.0..=MAX_MULTIPLIED_EXPONENT).contains(&whole) && whole.fract() == 0.0 => {
            (0..whole as u32).fold(1f32.id(graph), |product, _| graph.mul(product, base))
        }
        // `base^exponent = 2^(exponent * log2(base))`. WGSL leaves a negative base undefined.
        _ => graph.unary(Op::Exp2, graph.mul(exponent, graph.unary(Op::Log2, base))),
    }
}

/// Lowers one component of a function that treats all components alike.
fn lower_componentwise(
    graph: &GraphBuilder,
    function: MathFunction,
    kind: ScalarKind,
    arguments: [ValueId; 4],
) -> ValueId {
    use MathFunction::*;
    let [a, b, c, _] = arguments;
    let is_float = kind == ScalarKind::Float;
    let min = |a, b| graph.binary(TypedOp::MIN.for_kind(kind), a, b);
    let max = |a, b| graph.binary(TypedOp::MAX.for_kind(kind), a, b);

    match function {
        // Signs and ranges.
        Abs if is_float => absolute(graph, a),
        Abs if kind == ScalarKind::Sint => max(a, graph.binary(Op::IntSub, ZERO, a)),
        Abs => a,
        // The mask keeps the 1.0 only for a positive float. An integer's sign is its clamp to between -1 and 1.
        Sign if is_float => graph.select(graph.less(a, ZERO), -1.0, graph.and(graph.less(ZERO, a), 1.0)),
        Sign => min(max(a, (-1i32).cast_unsigned().id(graph)), 1u32.id(graph)),
        Min => min(a, b),
        Max => max(a, b),
        Clamp if is_float => graph.ternary(Op::Clamp, a, b, c),
        Clamp => min(max(a, b), c),
        Saturate => saturate(graph, a),

        // Trigonometry.
        Sin => graph.unary(Op::Sin, a),
        Cos => graph.unary(Op::Cos, a),
        Tan => graph.div(graph.unary(Op::Sin, a), graph.unary(Op::Cos, a)),
        Asin => arcsine(graph, a),
        Acos => graph.sub(FRAC_PI_2, arcsine(graph, a)),
        Atan => graph.unary(Op::Atan, a),
        Atan2 => atan2(graph, a, b),
        Radians => graph.mul(a, PI / 180.0),
        Degrees => graph.mul(a, 180.0 / PI),

        // Hyperbolic functions.
        Sinh | Cosh => {
            // `(e^a - e^-a) / 2` or `(e^a + e^-a) / 2`, with a reciprocal in place of the second exponential.
            let rising = exp(graph, a);
            let falling = graph.div(1.0, rising);
            let twice = if function == Sinh { graph.sub(rising, falling) } else { graph.add(rising, falling) };
            graph.mul(twice, 0.5)
        }
        Tanh => {
            // This form still gives 1 when the exponential overflows.
            let denominator = graph.add(exp(graph, graph.mul(a, 2.0)), 1.0);
            graph.sub(1.0, graph.div(2.0, denominator))
        }
        Asinh => {
            // The function is odd, and for a negative argument the sum would cancel.
            let magnitude = absolute(graph, a);
            let root = sqrt(graph, graph.add(graph.mul(a, a), 1.0));
            with_sign_of(graph, log(graph, graph.add(magnitude, root)), a)
        }
        Acosh => {
            // `ln(a + sqrt(a^2 - 1))`
            let root = sqrt(graph, graph.sub(graph.mul(a, a), 1.0));
            log(graph, graph.add(a, root))
        }
        Atanh => {
            // `ln((1 + a) / (1 - a)) / 2`
            let ratio = graph.div(graph.add(1.0, a), graph.sub(1.0, a));
            graph.mul(log(graph, ratio), 0.5)
        }

        // Rounding.
        Ceil => graph.unary(Op::Ceil, a),
        Floor => graph.unary(Op::Floor, a),
        Round => graph.unary(Op::Round, a),
        Fract => graph.unary(Op::Fract, a),
        Trunc => graph.unary(Op::Trunc, a),
        QuantizeToF16 => graph.unary(Op::FromHalf, graph.unary(Op::ToHalf, a)),

        // Powers and logarithms.
        Ldexp => graph.mul(a, graph.unary(Op::Exp2, graph.unary(Op::FromSigned, b))),
        Exp => exp(graph, a),
        Exp2 => graph.unary(Op::Exp2, a),
        Log => log(graph, a),
        Log2 => graph.unary(Op::Log2, a),
        Pow => power(graph, a, b),
        Sqrt => sqrt(graph, a),
        InverseSqrt => graph.unary(Op::InverseSqrt, a),

        // Interpolation. Scheduling fuses the product and the sum of `fma`, as it does any others.
        Fma => graph.add(graph.mul(a, b), c),
        Mix => graph.ternary(Op::Mix, a, b, c),
        // The edge is `a`. The mask keeps all bits of the 1.0, or none.
        Step => graph.and(graph.binary(Op::LessEqual, a, b), 1.0),
        SmoothStep => smoothstep(graph, a, b, c),

        _ => lower_bit_function(graph, function, kind, arguments),
    }
}

fn sqrt(graph: &GraphBuilder, x: ValueId) -> ValueId {
    graph.unary(Op::Sqrt, x)
}

fn exp(graph: &GraphBuilder, x: ValueId) -> ValueId {
    graph.unary(Op::Exp2, graph.mul(x, LOG2_E))
}

fn log(graph: &GraphBuilder, x: ValueId) -> ValueId {
    graph.mul(graph.unary(Op::Log2, x), LN_2)
}

fn saturate(graph: &GraphBuilder, x: ValueId) -> ValueId {
    graph.ternary(Op::Clamp, x, ZERO, 1.0)
}

/// Gives a float that is not negative the sign of another.
fn with_sign_of(graph: &GraphBuilder, magnitude: ValueId, signed: ValueId) -> ValueId {
    graph.or(magnitude, graph.and(signed, SIGN_BIT))
}

fn arcsine(graph: &GraphBuilder, sine: ValueId) -> ValueId {
    // As a product, `1 - sine^2` keeps its precision near 1.
    let cosine_squared = graph.mul(graph.sub(1.0, sine), graph.add(1.0, sine));
    // At 1 or -1 the quotient is infinite, whose arctangent is a right angle.
    graph.unary(Op::Atan, graph.div(sine, sqrt(graph, cosine_squared)))
}

fn atan2(graph: &GraphBuilder, y: ValueId, x: ValueId) -> ValueId {
    // Find the angle in the first quadrant. The least divisor makes it zero at the origin, and not NaN.
    let rise = absolute(graph, y);
    let run = graph.binary(Op::Max, absolute(graph, x), f32::MIN_POSITIVE);
    let acute = graph.unary(Op::Atan, graph.div(rise, run));

    // Mirror it into the quadrant of `x` and `y`.
    let unsigned = graph.select(graph.less(x, ZERO), graph.sub(PI, acute), acute);
    with_sign_of(graph, unsigned, y)
}

fn smoothstep(graph: &GraphBuilder, low: ValueId, high: ValueId, x: ValueId) -> ValueId {
    // The edges are usually uniform, and then the reciprocal leaves no division in the body.
    let distance = graph.sub(x, low);
    let inverse_width = graph.div(1.0, graph.sub(high, low));
    let fraction = saturate(graph, graph.mul(distance, inverse_width));
    graph.unary(Op::SmoothStepCurve, fraction)
}
