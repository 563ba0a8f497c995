//! Lowers an entry point to a graph, by executing it symbolically.
//!
//! Every call is inlined, and every variable holds the ids of its current scalars, so SSA form comes without a separate
//! pass. Branches are if-converted: both sides run, each under a mask, and selects join them. Only loops stay as
//! control flow, with phis for the values that they carry.
//!
//! | File | Job |
//! |---|---|
//! | `context`, `state`, `value` | Where lowering stands, what the variables hold, and values as trees of scalars |
//! | `statements`, `loops` | Control flow |
//! | `expressions` | Hands each expression to one of the files below |
//! | `constants`, `access` | Literals and constructors; indexing, loads and stores |
//! | `operators`, `math`, `packing`, `images` | WGSL's operators and built-in functions |
//! | `library` | Bevy's bindings, and those of its functions that become calls to the host |
//!
//! Lanes that `break`, `continue` or `return` become a *pending jump*, which keeps their mask and their variables. They
//! *reconverge* with the other lanes at the end of the loop, the iteration, the switch or the function.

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

use std::error::Error;

use context::{CallFrame, Lowering};
use naga::{
    Binding, BuiltIn, Function, Handle, Interpolation, Module, ShaderStage, Type, TypeInner,
    valid::{Capabilities, ModuleInfo, ValidationFlags, Validator},
};
use value::{Value, variant_name};

use super::{
    graph::{GraphBuilder, IrNodeKind, Operand, ValueId, ZERO},
    interface::{AttributeComponent, CompileError, CompileOptions, ShaderBufferId, ShaderEntryPoint, ShaderInput},
};

/// One output of an entry point.
pub struct StageOutput {
    pub binding: Binding,
    pub scalars: Vec<ValueId>,
}

/// The results of an entry point, as values of the graph.
pub struct LoweredStage {
    pub outputs: Vec<StageOutput>,
    /// The mask of the lanes that have run `discard`.
    pub is_discarded: ValueId,
}

impl LoweredStage {
    /// The output with this `@location`.
    pub fn output_at(&self, wanted: u32) -> Option<&StageOutput> {
        let mut outputs = self.outputs.iter();
        outputs.find(|output| matches!(output.binding, Binding::Location { location, .. } if location == wanted))
    }

    /// The output that is `@builtin(position)`.
    pub fn position(&self) -> Option<&StageOutput> {
        self.outputs.iter().find(|output| matches!(output.binding, Binding::BuiltIn(BuiltIn::Position { .. })))
    }
}

/// Validates a module, and adds the operations of one of its entry points to the graph.
pub fn lower(
    graph: &GraphBuilder,
    entry_point: &ShaderEntryPoint,
    stage: ShaderStage,
    options: CompileOptions,
) -> Result<LoweredStage, CompileError> {
    let module = entry_point.module;
    let info = validate(module)?;
    let index = module
        .entry_points
        .iter()
        .position(|entry| entry.stage == stage && entry_point.name.is_none_or(|name| name == entry.name))
        .ok_or_else(|| format!("it has no entry point for the {stage:?} stage"))?;
    let function = &module.entry_points[index].function;

    // The entry point is lowered as an inlined call, whose arguments are the program's inputs.
    let mut lowering = Lowering::new(module, &info, graph, options)?;
    let mut arguments = Vec::new();
    for argument in &function.arguments {
        arguments.push(lower_input(module, graph, argument.ty, argument.binding.as_ref())?);
    }
    let mut frame = CallFrame::new(function, info.get_entry_point(index), arguments);
    let result = lowering.lower_function(&mut frame)?;

    Ok(LoweredStage { outputs: split_outputs(module, function, &result), is_discarded: lowering.state.is_discarded() })
}

/// Lowering trusts the types and the indices of a module that has passed this.
fn validate(module: &Module) -> Result<ModuleInfo, CompileError> {
    Validator::new(ValidationFlags::all(), Capabilities::all()).validate(module).map_err(|error| {
        // naga's outermost error only names the function, so its causes follow it.
        let causes = std::iter::successors(Some(error.as_inner() as &dyn Error), |&error| error.source());
        causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
    })
}

/// Splits an entry point's result into its outputs. It is either one output, or a struct of them.
fn split_outputs(module: &Module, function: &Function, result: &Value) -> Vec<StageOutput> {
    let Some(declared) = &function.result else { return Vec::new() };
    if let Some(binding) = &declared.binding {
        return vec![StageOutput { binding: binding.clone(), scalars: result.scalars() }];
    }

    let TypeInner::Struct { members, .. } = &module.types[declared.ty].inner else { return Vec::new() };
    let mut outputs = Vec::new();
    for (member, value) in members.iter().zip(result.components()) {
        if let Some(binding) = &member.binding {
            outputs.push(StageOutput { binding: binding.clone(), scalars: value.scalars() });
        }
    }
    outputs
}

/// The value of an entry point's argument, or of a member of one.
fn lower_input(
    module: &Module,
    graph: &GraphBuilder,
    ty: Handle<Type>,
    binding: Option<&Binding>,
) -> Result<Value, CompileError> {
    let ty = &module.types[ty].inner;
    match (binding, ty) {
        (Some(&Binding::Location { location, interpolation, .. }), _) => {
            // An attribute is a scalar or a vector, so the index of each word is its component.
            Value::from_layout(module, ty, 0, &|component| {
                let attribute = AttributeComponent { location, component: component as usize };
                lower_attribute(graph, attribute, interpolation)
            })
        }
        (Some(Binding::BuiltIn(builtin)), _) => lower_builtin(graph, builtin),
        // A struct has no binding of its own, but each of its members has one.
        (None, TypeInner::Struct { members, .. }) => {
            members.iter().map(|member| lower_input(module, graph, member.ty, member.binding.as_ref())).collect()
        }
        (None, _) => Err("an argument of its entry point has no binding".into()),
    }
}

fn lower_attribute(
    graph: &GraphBuilder,
    attribute: AttributeComponent,
    interpolation: Option<Interpolation>,
) -> ValueId {
    match interpolation {
        Some(Interpolation::Perspective) => read_input(graph, ShaderInput::Smooth(attribute)),
        // The vertex program has multiplied it by w, so this undoes the perspective correction.
        Some(Interpolation::Linear) => graph.mul(read_input(graph, ShaderInput::Smooth(attribute)), inverse_w(graph)),
        _ => read_input(graph, ShaderInput::Flat(attribute)),
    }
}

fn lower_builtin(graph: &GraphBuilder, builtin: &BuiltIn) -> Result<Value, CompileError> {
    let scalar = match builtin {
        BuiltIn::Position { .. } => {
            // As an input this is a fragment's position: pixels for x and y, then the depth, and then 1 / w.
            let x = read_input(graph, ShaderInput::FragCoordX);
            let y = read_input(graph, ShaderInput::FragCoordY);
            let z = read_input(graph, ShaderInput::FragCoordZ);
            return Ok(Value::from_iter([x, y, z, inverse_w(graph)]));
        }
        BuiltIn::FrontFacing => read_input(graph, ShaderInput::FrontFacing),
        BuiltIn::VertexIndex => read_input(graph, ShaderInput::VertexIndex),
        // As a load and not an input, it is uniform, and so is all that is looked up by it.
        BuiltIn::InstanceIndex => graph.load(ShaderBufferId::InstanceIndex, ZERO, 0),
        // A shader runs once for a pixel, and for one view.
        BuiltIn::SampleIndex | BuiltIn::ViewIndex => ZERO,
        BuiltIn::SampleMask => u32::MAX.id(graph),
        _ => return Err(format!("it reads the built-in {}", variant_name(builtin))),
    };
    Ok(Value::Scalar(scalar))
}

fn read_input(graph: &GraphBuilder, input: ShaderInput) -> ValueId {
    graph.intern(IrNodeKind::Input(input), &[])
}

fn inverse_w(graph: &GraphBuilder) -> ValueId {
    graph.div(1.0, read_input(graph, ShaderInput::ClipW))
}
