//! Expressions.

use naga::{DerivativeAxis, DerivativeControl, Expression, Handle, RelationalFunction};

use super::{
    constants::lower_const_expression,
    context::{CallFrame, Lowering},
    math::lower_math,
    operators::{absolute, convert, lower_binary, lower_unary},
    value::Value,
};
use crate::shader::{
    graph::{FALSE, GraphBuilder, Operand, TRUE, ValueId, ZERO},
    interface::CompileError,
    kernels::Op,
};

impl<'a> Lowering<'a> {
    /// naga has no statement that evaluates a constant, an argument or a variable's address.
    pub fn value(&self, frame: &CallFrame<'a>, handle: Handle<Expression>) -> Result<Value, CompileError> {
        frame.values[handle.index()].clone().map_or_else(|| self.lower_expression(frame, handle), Ok)
    }

    pub fn lower_expression(&self, frame: &CallFrame<'a>, handle: Handle<Expression>) -> Result<Value, CompileError> {
        let (graph, value) = (self.graph, |handle| self.value(frame, handle));
        Ok(match frame.function.expressions[handle] {
            Expression::FunctionArgument(index) => frame.arguments[index as usize].clone(),
            Expression::GlobalVariable(global) => self.lower_global(global)?,
            Expression::LocalVariable(local) => {
                Value::VariablePointer { variable: frame.first_variable + 1 + local.index(), path: Vec::new() }
            }
            Expression::Load { pointer } => self.load(&value(pointer)?, self.type_of(frame, handle))?,
            Expression::Access { base, index } => {
                self.lower_access(value(base)?, self.type_of(frame, base), value(index)?.id())?
            }
            Expression::AccessIndex { base, index } => {
                self.lower_access(value(base)?, self.type_of(frame, base), index.id(graph))?
            }
            Expression::ArrayLength(array) => {
                Value::Scalar(self.array_length(&value(array)?, self.type_of(frame, array)))
            }
            Expression::Swizzle { size, vector, pattern } => {
                let components = value(vector)?.scalars();
                pattern[..size as usize].iter().map(|&component| components[component as usize]).collect()
            }
            Expression::Unary { op, expr } => {
                value(expr)?.map(&mut |id| lower_unary(graph, op, self.scalar_kind_of(frame, expr), id))
            }
            Expression::Binary { op, left, right } => {
                lower_binary(graph, op, self.scalar_kind_of(frame, left), &value(left)?, &value(right)?)
            }
            Expression::Select { condition, accept, reject } => {
                Value::zip([&value(condition)?, &value(accept)?, &value(reject)?], &|parts| {
                    graph.op(Op::Select, &parts)
                })
            }
            Expression::As { expr, convert: None, .. } => value(expr)?,
            Expression::As { expr, kind, convert: Some(1 | 4) } => {
                value(expr)?.map(&mut |id| convert(graph, self.scalar_kind_of(frame, expr), kind, id))
            }
            Expression::As { .. } => return Err("it has a number that is not of 32 bits".into()),
            Expression::Derivative { axis, ctrl, expr } => {
                value(expr)?.map(&mut |id| lower_derivative(graph, axis, ctrl, id))
            }
            Expression::Relational { fun, argument } => lower_relational(graph, fun, &value(argument)?),
            Expression::Math { fun, arg, arg1, arg2, arg3 } => {
                let [a, b, c, d] =
                    [Some(arg), arg1, arg2, arg3].map(|given| given.map_or(Ok(Value::Scalar(ZERO)), value));
                lower_math(graph, fun, self.scalar_kind_of(frame, arg), [&a?, &b?, &c?, &d?])?
            }
            Expression::ImageSample { .. } | Expression::ImageLoad { .. } | Expression::ImageQuery { .. } => {
                self.lower_image_op(frame, handle)?
            }
            ref other => lower_const_expression(self.module, graph, other, &value)?,
        })
    }
}

fn lower_derivative(graph: &GraphBuilder, axis: DerivativeAxis, control: DerivativeControl, id: ValueId) -> ValueId {
    let [x, y] = if control == DerivativeControl::Coarse {
        [Op::DpdxCoarse, Op::DpdyCoarse]
    } else {
        [Op::DpdxFine, Op::DpdyFine]
    };
    match axis {
        DerivativeAxis::X => graph.unary(x, id),
        DerivativeAxis::Y => graph.unary(y, id),
        DerivativeAxis::Width => graph.add(absolute(graph, graph.unary(x, id)), absolute(graph, graph.unary(y, id))),
    }
}

fn lower_relational(graph: &GraphBuilder, relation: RelationalFunction, value: &Value) -> Value {
    match relation {
        RelationalFunction::All => Value::Scalar(value.scalars().into_iter().fold(TRUE, |all, id| graph.and(all, id))),
        RelationalFunction::Any => Value::Scalar(value.scalars().into_iter().fold(FALSE, |any, id| graph.or(any, id))),
        RelationalFunction::IsNan => value.map(&mut |id| graph.not(graph.binary(Op::Equal, id, id))),
        RelationalFunction::IsInf => value.map(&mut |id| graph.binary(Op::Equal, absolute(graph, id), f32::INFINITY)),
    }
}
