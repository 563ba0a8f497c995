//! Expressions.

use naga::{DerivativeAxis, DerivativeControl, Expression, Handle, RelationalFunction};

use super::{
    constants::simple,
    math::math,
    operators::{absolute, binary, convert, unary},
    scope::{Frame, Lowering},
    value::Value,
};
use crate::shader::{
    graph::{FALSE, Graph, Id, TRUE, Term, ZERO},
    interface::Fault,
    kernels::Op,
};

impl<'a> Lowering<'a> {
    /// naga has no statement that evaluates a constant, an argument or a variable's address.
    pub fn value(&self, frame: &Frame<'a>, handle: Handle<Expression>) -> Result<Value, Fault> {
        frame.values[handle.index()].clone().map_or_else(|| self.evaluate(frame, handle), Ok)
    }

    pub fn evaluate(&self, frame: &Frame<'a>, handle: Handle<Expression>) -> Result<Value, Fault> {
        let (graph, value) = (self.graph, |handle| self.value(frame, handle));
        Ok(match frame.function.expressions[handle] {
            Expression::FunctionArgument(index) => frame.arguments[index as usize].clone(),
            Expression::GlobalVariable(global) => self.global(global)?,
            Expression::LocalVariable(local) => {
                Value::Variable { cell: frame.first_cell + 1 + local.index(), path: Vec::new() }
            }
            Expression::Load { pointer } => self.load(&value(pointer)?, self.type_of(frame, handle))?,
            Expression::Access { base, index } => {
                self.index(value(base)?, self.type_of(frame, base), value(index)?.id())?
            }
            Expression::AccessIndex { base, index } => {
                self.index(value(base)?, self.type_of(frame, base), index.id(graph))?
            }
            Expression::ArrayLength(array) => {
                Value::Scalar(self.array_length(&value(array)?, self.type_of(frame, array)))
            }
            Expression::Swizzle { size, vector, pattern } => {
                let components = value(vector)?.scalars();
                pattern[..size as usize].iter().map(|&component| components[component as usize]).collect()
            }
            Expression::Unary { op, expr } => {
                value(expr)?.map(&mut |id| unary(graph, op, self.kind_of(frame, expr), id))
            }
            Expression::Binary { op, left, right } => {
                binary(graph, op, self.kind_of(frame, left), &value(left)?, &value(right)?)
            }
            Expression::Select { condition, accept, reject } => {
                Value::zip([&value(condition)?, &value(accept)?, &value(reject)?], &|parts| {
                    graph.op(Op::Select, &parts)
                })
            }
            Expression::As { expr, convert: None, .. } => value(expr)?,
            Expression::As { expr, kind, convert: Some(1 | 4) } => {
                value(expr)?.map(&mut |id| convert(graph, self.kind_of(frame, expr), kind, id))
            }
            Expression::As { .. } => return Err("it has a number that is not of 32 bits".into()),
            Expression::Derivative { axis, ctrl, expr } => {
                value(expr)?.map(&mut |id| derivative(graph, axis, ctrl, id))
            }
            Expression::Relational { fun, argument } => relation(graph, fun, &value(argument)?),
            Expression::Math { fun, arg, arg1, arg2, arg3 } => {
                let [a, b, c, d] =
                    [Some(arg), arg1, arg2, arg3].map(|given| given.map_or(Ok(Value::Scalar(ZERO)), value));
                math(graph, fun, self.kind_of(frame, arg), [&a?, &b?, &c?, &d?])?
            }
            Expression::ImageSample { .. } | Expression::ImageLoad { .. } | Expression::ImageQuery { .. } => {
                self.read_image(frame, handle)?
            }
            ref other => simple(self.module, graph, other, &value)?,
        })
    }
}

fn derivative(graph: &Graph, axis: DerivativeAxis, control: DerivativeControl, id: Id) -> Id {
    let [x, y] = if control == DerivativeControl::Coarse { [Op::CoarseX, Op::CoarseY] } else { [Op::FineX, Op::FineY] };
    match axis {
        DerivativeAxis::X => graph.unary(x, id),
        DerivativeAxis::Y => graph.unary(y, id),
        DerivativeAxis::Width => graph.add(absolute(graph, graph.unary(x, id)), absolute(graph, graph.unary(y, id))),
    }
}

fn relation(graph: &Graph, relation: RelationalFunction, value: &Value) -> Value {
    match relation {
        RelationalFunction::All => Value::Scalar(value.scalars().into_iter().fold(TRUE, |all, id| graph.and(all, id))),
        RelationalFunction::Any => Value::Scalar(value.scalars().into_iter().fold(FALSE, |any, id| graph.or(any, id))),
        RelationalFunction::IsNan => value.map(&mut |id| graph.not(graph.binary(Op::Equal, id, id))),
        RelationalFunction::IsInf => value.map(&mut |id| graph.binary(Op::Equal, absolute(graph, id), f32::INFINITY)),
    }
}
