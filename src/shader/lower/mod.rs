//! From an entry point to a graph, by running it on symbols.

mod access;
mod constants;
mod context;
mod expressions;
mod images;
mod library;
mod loops;
mod math;
mod operators;
mod packing;
mod state;
mod statements;
mod value;

use context::{CallFrame, Lowering};
use naga::{
    AddressSpace, Binding, BuiltIn, Handle, Interpolation, Module, ShaderStage, Type, TypeInner,
    valid::{Capabilities, ValidationFlags, Validator},
};
use state::{DISCARDED_VARIABLE, ExecutionState};
use value::{Value, variant_name};

use super::{
    graph::{FALSE, GraphBuilder, IrNodeKind, Operand, TRUE, ValueId, ZERO},
    interface::{AttributeComponent, CompileError, CompileOptions, ShaderBufferId, ShaderEntryPoint, ShaderInput},
};

pub struct LoweredStage {
    pub outputs: Vec<(Binding, Vec<ValueId>)>,
    pub is_discarded: ValueId,
}

pub fn lower(
    graph: &GraphBuilder,
    stage: &ShaderEntryPoint,
    kind: ShaderStage,
    setting: CompileOptions,
) -> Result<LoweredStage, CompileError> {
    let module = stage.module;
    let info = Validator::new(ValidationFlags::all(), Capabilities::all()).validate(module).map_err(|error| {
        let causes = std::iter::successors(Some(error.as_inner() as &dyn std::error::Error), |error| error.source());
        causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
    })?;
    let (index, entry) = (module.entry_points.iter().enumerate())
        .find(|(_, entry)| entry.stage == kind && stage.name.is_none_or(|name| name == entry.name))
        .ok_or_else(|| format!("it has no entry point for the {kind:?} stage"))?;

    let (mut state, mut private_cells) =
        (ExecutionState { mask: TRUE, variables: vec![Value::Scalar(FALSE)] }, Vec::new());
    for (_, global) in module.global_variables.iter() {
        private_cells.push(state.variables.len());
        if global.space == AddressSpace::Private {
            state.variables.push(match global.init {
                Some(init) => constants::lower_constant(module, graph, init)?,
                None => Value::zero(module, global.ty)?,
            });
        }
    }
    let function = &entry.function;
    let arguments =
        function.arguments.iter().map(|argument| lower_input(module, graph, argument.ty, argument.binding.as_ref()));
    let mut frame = CallFrame::new(function, info.get_entry_point(index), arguments.collect::<Result<_, _>>()?);
    let mut lowering = Lowering::new(module, &info, graph, setting, state, private_cells);
    let result = lowering.lower_function(&mut frame)?;

    let outputs = match function.result.as_ref().map(|result| (&result.binding, &module.types[result.ty].inner)) {
        Some((Some(binding), _)) => vec![(binding.clone(), result.scalars())],
        Some((None, TypeInner::Struct { members, .. })) => {
            let members = members.iter().zip(result.components());
            members.filter_map(|(member, value)| Some((member.binding.clone()?, value.scalars()))).collect()
        }
        _ => Vec::new(),
    };
    Ok(LoweredStage { outputs, is_discarded: lowering.state.variables[DISCARDED_VARIABLE].id() })
}

fn lower_input(
    module: &Module,
    graph: &GraphBuilder,
    ty: Handle<Type>,
    binding: Option<&Binding>,
) -> Result<Value, CompileError> {
    let (read, ty) = (|input| graph.intern(IrNodeKind::Input(input), &[]), &module.types[ty].inner);
    let inverse_w = || graph.div(1.0, read(ShaderInput::ClipW));
    match (binding, ty) {
        (Some(&Binding::Location { location, interpolation, .. }), _) => {
            Value::from_layout(module, ty, 0, &|component| {
                let attribute = AttributeComponent { location, component: component as usize };
                match interpolation {
                    Some(Interpolation::Perspective) => read(ShaderInput::Smooth(attribute)),
                    Some(Interpolation::Linear) => graph.mul(read(ShaderInput::Smooth(attribute)), inverse_w()),
                    _ => read(ShaderInput::Flat(attribute)),
                }
            })
        }
        (Some(Binding::BuiltIn(BuiltIn::Position { .. })), _) => Ok([
            read(ShaderInput::FragCoordX),
            read(ShaderInput::FragCoordY),
            read(ShaderInput::FragCoordZ),
            inverse_w(),
        ]
        .into_iter()
        .collect()),
        (Some(Binding::BuiltIn(builtin)), _) => Ok(Value::Scalar(match builtin {
            BuiltIn::FrontFacing => read(ShaderInput::FrontFacing),
            BuiltIn::VertexIndex => read(ShaderInput::VertexIndex),
            BuiltIn::InstanceIndex => graph.intern(IrNodeKind::Load(ShaderBufferId::InstanceIndex, 0), &[ZERO]),
            BuiltIn::SampleIndex | BuiltIn::ViewIndex => ZERO,
            BuiltIn::SampleMask => u32::MAX.id(graph),
            _ => return Err(format!("it reads the built-in {}", variant_name(builtin))),
        })),
        (None, TypeInner::Struct { members, .. }) => {
            members.iter().map(|member| lower_input(module, graph, member.ty, member.binding.as_ref())).collect()
        }
        (None, _) => Err("an argument of its entry point has no binding".into()),
    }
}
