//! Lowers literals, constants and constructors.

use naga::{Expression, Handle, Literal, Module, TypeInner};

use super::value::{UNSUPPORTED_WIDTH, Value, check_size, variant_name};
use crate::shader::{
    graph::{FALSE, GraphBuilder, Operand, TRUE, ValueId},
    interface::CompileError,
};

/// Lowers one of the module's global expressions, which naga has already evaluated.
pub fn lower_constant(
    module: &Module,
    graph: &GraphBuilder,
    handle: Handle<Expression>,
) -> Result<Value, CompileError> {
    let value_of = |operand| lower_constant(module, graph, operand);
    lower_const_expression(module, graph, &module.global_expressions[handle], &value_of)
}

/// Lowers the kinds of expression that both constants and functions have, and fails for any other. `value_of` gives
/// the value of an operand.
pub fn lower_const_expression(
    module: &Module,
    graph: &GraphBuilder,
    expression: &Expression,
    value_of: &dyn Fn(Handle<Expression>) -> Result<Value, CompileError>,
) -> Result<Value, CompileError> {
    match *expression {
        Expression::Literal(literal) => lower_literal(graph, literal).map(Value::Scalar),
        Expression::Constant(handle) => lower_constant(module, graph, module.constants[handle].init),
        // A pipeline's own values for overrides are not applied, so each takes its default.
        Expression::Override(handle) => {
            let default = module.overrides[handle].init.ok_or("it has an override with no default")?;
            lower_constant(module, graph, default)
        }
        Expression::ZeroValue(ty) => Value::zero(module, ty),
        Expression::Splat { size, value } => Ok(std::iter::repeat_n(value_of(value)?, size as usize).collect()),
        Expression::Compose { ty, ref components } => {
            let ty = &module.types[ty].inner;
            check_size(module, ty)?;
            let composite: Value = components.iter().map(|&component| value_of(component)).collect::<Result<_, _>>()?;

            // A vector may be made of smaller ones, as in `vec4(rgb, 1.0)`, so it is flattened.
            let is_vector = matches!(ty, TypeInner::Vector { .. });
            Ok(if is_vector { Value::from_iter(composite.scalars()) } else { composite })
        }
        _ => Err(format!("it uses {}", variant_name(expression))),
    }
}

fn lower_literal(graph: &GraphBuilder, literal: Literal) -> Result<ValueId, CompileError> {
    match literal {
        Literal::F32(value) => Ok(value.id(graph)),
        Literal::U32(value) => Ok(value.id(graph)),
        Literal::I32(value) => Ok(value.cast_unsigned().id(graph)),
        Literal::Bool(value) => Ok(if value { TRUE } else { FALSE }),
        _ => Err(UNSUPPORTED_WIDTH.into()),
    }
}
