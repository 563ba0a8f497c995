//! Lowers expressions, mostly by handing each kind to the file that knows it.

use naga::{DerivativeAxis, DerivativeControl, Expression, Handle, RelationalFunction};

use super::{
    constants::lower_const_expression,
    context::{CallFrame, Lowering},
    math::lower_math,
    operators::{absolute, convert, lower_binary, lower_unary},
    value::{UNSUPPORTED_WIDTH, Value},
};
use crate::shader::{
    graph::{FALSE, GraphBuilder, Operand, TRUE, ValueId, ZERO},
    interface::CompileError,
    kernels::Op,
};

impl<'a> Lowering<'a> {
    /// The value of an operand. Most were evaluated by an `Emit` statement, but naga emits no constant, argument or
    /// address of a variable, so those are lowered at each use.
    pub fn value(&self, frame: &CallFrame<'a>, handle: Handle<Expression>) -> Result<Value, CompileError> {
        match &frame.values[handle.index()] {
            Some(value) => Ok(value.clone()),
            None => self.lower_expression(frame, handle),
        }
    }

    /// Evaluates an expression in the current state.
    pub fn lower_expression(&self, frame: &CallFrame<'a>, handle: Handle<Expression>) -> Result<Value, CompileError> {
        let graph = self.graph;
        let value_of = |operand| self.value(frame, operand);
        let type_of = |operand| self.type_of(frame, operand);
        let kind_of = |operand| self.scalar_kind_of(frame, operand);

        Ok(match frame.function.expressions[handle] {
            // Variables, and their parts.
            Expression::FunctionArgument(index) => frame.arguments[index as usize].clone(),
            Expression::GlobalVariable(global) => self.lower_global(global)?,
            Expression::LocalVariable(local) => {
                Value::VariablePointer { variable: frame.variable_of(local), path: Vec::new() }
            }
            Expression::Load { pointer } => self.load(&value_of(pointer)?, type_of(handle))?,
            Expression::Access { base, index } => {
                self.lower_access(value_of(base)?, type_of(base), value_of(index)?.id())?
            }
            Expression::AccessIndex { base, index } => {
                self.lower_access(value_of(base)?, type_of(base), index.id(graph))?
            }
            Expression::ArrayLength(array) => Value::Scalar(self.array_length(&value_of(array)?, type_of(array))),
            Expression::Swizzle { size, vector, pattern } => {
                let components = value_of(vector)?.scalars();
                pattern[..size as usize].iter().map(|&component| components[component as usize]).collect()
            }

            // Operators.
            Expression::Unary { op, expr } => value_of(expr)?.map(&mut |id| lower_unary(graph, op, kind_of(expr), id)),
            Expression::Binary { op, left, right } => {
                lower_binary(graph, op, kind_of(left), &value_of(left)?, &value_of(right)?)
            }
            Expression::Select { condition, accept, reject } => {
                let operands = [&value_of(condition)?, &value_of(accept)?, &value_of(reject)?];
                Value::zip(operands, &|[condition, accept, reject]| graph.select(condition, accept, reject))
            }

            // A bitcast changes nothing, since registers have no types. A conversion has its result's width in bytes.
            Expression::As { expr, convert: None, .. } => value_of(expr)?,
            Expression::As { expr, kind, convert: Some(naga::BOOL_WIDTH | 4) } => {
                value_of(expr)?.map(&mut |id| convert(graph, kind_of(expr), kind, id))
            }
            Expression::As { .. } => return Err(UNSUPPORTED_WIDTH.into()),

            // Built-in functions.
            Expression::Derivative { axis, ctrl, expr } => {
                value_of(expr)?.map(&mut |id| lower_derivative(graph, axis, ctrl, id))
            }
            Expression::Relational { fun, argument } => lower_relational(graph, fun, &value_of(argument)?),
            Expression::Math { fun, arg, arg1, arg2, arg3 } => {
                // The arguments are padded to four, so that all functions are lowered through one signature.
                let or_zero = |operand: Option<_>| operand.map_or(Ok(Value::Scalar(ZERO)), value_of);
                let arguments = [&value_of(arg)?, &or_zero(arg1)?, &or_zero(arg2)?, &or_zero(arg3)?];
                lower_math(graph, fun, kind_of(arg), arguments)?
            }
            Expression::ImageSample { .. } | Expression::ImageLoad { .. } | Expression::ImageQuery { .. } => {
                self.lower_image_op(frame, handle)?
            }

            // Literals, constants and constructors. Any other kind is reported there as unsupported.
            ref other => lower_const_expression(self.module, graph, other, &value_of)?,
        })
    }
}

/// Lowers `dpdx`, `dpdy` or `fwidth`. The derivatives are the fine kind, unless the shader asks for the coarse.
fn lower_derivative(graph: &GraphBuilder, axis: DerivativeAxis, control: DerivativeControl, id: ValueId) -> ValueId {
    let is_coarse = control == DerivativeControl::Coarse;
    let dpdx = || graph.unary(if is_coarse { Op::DpdxCoarse } else { Op::DpdxFine }, id);
    let dpdy = || graph.unary(if is_coarse { Op::DpdyCoarse } else { Op::DpdyFine }, id);
    match axis {
        DerivativeAxis::X => dpdx(),
        DerivativeAxis::Y => dpdy(),
        DerivativeAxis::Width => graph.add(absolute(graph, dpdx()), absolute(graph, dpdy())),
    }
}

fn lower_relational(graph: &GraphBuilder, function: RelationalFunction, value: &Value) -> Value {
    match function {
        RelationalFunction::All => Value::Scalar(value.scalars().into_iter().fold(TRUE, |all, id| graph.and(all, id))),
        RelationalFunction::Any => Value::Scalar(value.scalars().into_iter().fold(FALSE, |any, id| graph.or(any, id))),
        // Only a NaN differs from itself.
        RelationalFunction::IsNan => value.map(&mut |id| graph.not(graph.binary(Op::Equal, id, id))),
        RelationalFunction::IsInf => value.map(&mut |id| graph.binary(Op::Equal, absolute(graph, id), f32::INFINITY)),
    }
}
