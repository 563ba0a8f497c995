//! Literals, and the values that are put together from others.

use naga::{Expression, Handle, Literal, Module, TypeInner};

use super::value::{Value, check_size, variant_name};
use crate::shader::{
    graph::{GraphBuilder, Operand},
    interface::CompileError,
};

/// A constant of the module, which naga has worked out.
pub fn lower_constant(
    module: &Module,
    graph: &GraphBuilder,
    handle: Handle<Expression>,
) -> Result<Value, CompileError> {
    lower_const_expression(module, graph, &module.global_expressions[handle], &|part| {
        lower_constant(module, graph, part)
    })
}

/// The kinds of expression that constants and functions share. `part` gives another's value.
pub fn lower_const_expression(
    module: &Module,
    graph: &GraphBuilder,
    expression: &Expression,
    part: &dyn Fn(Handle<Expression>) -> Result<Value, CompileError>,
) -> Result<Value, CompileError> {
    Ok(match *expression {
        Expression::Literal(literal) => Value::Scalar(match literal {
            Literal::F32(value) => value.id(graph),
            Literal::U32(value) => value.id(graph),
            Literal::I32(value) => value.cast_unsigned().id(graph),
            Literal::Bool(value) => (u32::MAX * u32::from(value)).id(graph),
            _ => return Err("it has a number that is not of 32 bits".into()),
        }),
        Expression::Constant(handle) => lower_constant(module, graph, module.constants[handle].init)?,
        Expression::Override(handle) => {
            lower_constant(module, graph, module.overrides[handle].init.ok_or("it has an override with no default")?)?
        }
        Expression::ZeroValue(ty) => Value::zero(module, ty)?,
        Expression::Splat { size, value } => std::iter::repeat_n(part(value)?, size as usize).collect(),
        Expression::Compose { ty, ref components } => {
            let ty = &module.types[ty].inner;
            check_size(module, ty)?;
            let whole: Value = components.iter().map(|&component| part(component)).collect::<Result<_, _>>()?;
            if matches!(ty, TypeInner::Vector { .. }) { whole.scalars().into_iter().collect() } else { whole }
        }
        _ => return Err(format!("it uses {}", variant_name(expression))),
    })
}
