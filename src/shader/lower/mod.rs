//! From an entry point to a graph, by running it on symbols.

mod access;
mod constants;
mod expressions;
mod images;
mod library;
mod loops;
mod math;
mod operators;
mod packing;
mod scope;
mod state;
mod statements;
mod value;

use naga::{
    AddressSpace, Binding, BuiltIn, Handle, Interpolation, Module, ShaderStage, Type, TypeInner,
    valid::{Capabilities, ValidationFlags, Validator},
};
use scope::{Frame, Lowering};
use state::{DISCARDED, State};
use value::{Value, name_of};

use super::{
    graph::{FALSE, Graph, Id, Source, TRUE, Term, ZERO},
    interface::{Attribute, Buffer, Fault, Input, Setting, Stage},
};

pub struct Lowered {
    pub outputs: Vec<(Binding, Vec<Id>)>,
    pub is_discarded: Id,
}

pub fn lower(graph: &Graph, stage: &Stage, kind: ShaderStage, setting: Setting) -> Result<Lowered, Fault> {
    let module = stage.module;
    let info = Validator::new(ValidationFlags::all(), Capabilities::all()).validate(module).map_err(|error| {
        let causes = std::iter::successors(Some(error.as_inner() as &dyn std::error::Error), |error| error.source());
        causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
    })?;
    let (index, entry) = (module.entry_points.iter().enumerate())
        .find(|(_, entry)| entry.stage == kind && stage.name.is_none_or(|name| name == entry.name))
        .ok_or_else(|| format!("it has no entry point for the {kind:?} stage"))?;

    let (mut state, mut private_cells) = (State { mask: TRUE, cells: vec![Value::Scalar(FALSE)] }, Vec::new());
    for (_, global) in module.global_variables.iter() {
        private_cells.push(state.cells.len());
        if global.space == AddressSpace::Private {
            state.cells.push(match global.init {
                Some(init) => constants::constant(module, graph, init)?,
                None => Value::zero(module, global.ty)?,
            });
        }
    }
    let function = &entry.function;
    let arguments =
        function.arguments.iter().map(|argument| input(module, graph, argument.ty, argument.binding.as_ref()));
    let mut frame = Frame::new(function, info.get_entry_point(index), arguments.collect::<Result<_, _>>()?);
    let mut lowering = Lowering::new(module, &info, graph, setting, state, private_cells);
    let result = lowering.run(&mut frame)?;

    let outputs = match function.result.as_ref().map(|result| (&result.binding, &module.types[result.ty].inner)) {
        Some((Some(binding), _)) => vec![(binding.clone(), result.scalars())],
        Some((None, TypeInner::Struct { members, .. })) => {
            let members = members.iter().zip(result.parts());
            members.filter_map(|(member, value)| Some((member.binding.clone()?, value.scalars()))).collect()
        }
        _ => Vec::new(),
    };
    Ok(Lowered { outputs, is_discarded: lowering.state.cells[DISCARDED].id() })
}

fn input(module: &Module, graph: &Graph, ty: Handle<Type>, binding: Option<&Binding>) -> Result<Value, Fault> {
    let (read, ty) = (|input| graph.node(Source::Input(input), &[]), &module.types[ty].inner);
    let inverse_w = || graph.div(1.0, read(Input::ClipW));
    match (binding, ty) {
        (Some(&Binding::Location { location, interpolation, .. }), _) => Value::of_type(module, ty, 0, &|component| {
            let attribute = Attribute { location, component: component as usize };
            match interpolation {
                Some(Interpolation::Perspective) => read(Input::Smooth(attribute)),
                Some(Interpolation::Linear) => graph.mul(read(Input::Smooth(attribute)), inverse_w()),
                _ => read(Input::Flat(attribute)),
            }
        }),
        (Some(Binding::BuiltIn(BuiltIn::Position { .. })), _) => {
            Ok([read(Input::X), read(Input::Y), read(Input::Depth), inverse_w()].into_iter().collect())
        }
        (Some(Binding::BuiltIn(builtin)), _) => Ok(Value::Scalar(match builtin {
            BuiltIn::FrontFacing => read(Input::IsFront),
            BuiltIn::VertexIndex => read(Input::VertexIndex),
            BuiltIn::InstanceIndex => graph.node(Source::Load(Buffer::InstanceIndex, 0), &[ZERO]),
            BuiltIn::SampleIndex | BuiltIn::ViewIndex => ZERO,
            BuiltIn::SampleMask => u32::MAX.id(graph),
            _ => return Err(format!("it reads the built-in {}", name_of(builtin))),
        })),
        (None, TypeInner::Struct { members, .. }) => {
            members.iter().map(|member| input(module, graph, member.ty, member.binding.as_ref())).collect()
        }
        (None, _) => Err("an argument of its entry point has no binding".into()),
    }
}
