//! Joins a vertex shader and a fragment shader.

use naga::{Binding, BuiltIn, Interpolation, ShaderStage};

use super::{
    graph::{FALSE, GraphBuilder, IrNodeKind, Operand, ValueId, ZERO},
    interface::{AttributeComponent, CompileError, CompileOptions, HostCall, ShaderEntryPoint, ShaderInput},
    lower::{LoweredStage, lower},
    program::Program,
    schedule::schedule,
};

pub struct ShaderPipeline {
    /// It gives the position in clip space, and then `varyings`. Without it, the caller has them.
    pub vertex: Option<Program>,
    pub varyings: Vec<AttributeComponent>,
    /// It gives a colour, its alpha, and whether the fragment is discarded.
    pub fragment: Program,
    /// Only the last of those, for a surface whose depth must be known first.
    pub discard_program: Option<Program>,
    /// A pixel's neighbours in a square of four must be of its own triangle.
    pub has_derivatives: bool,
    /// The shader ends with tonemapping, which is left to the caller.
    pub is_tonemapped: bool,
    /// It asks for light at another place than the fragment's own.
    pub overrides_lighting_position: bool,
}

impl ShaderPipeline {
    pub fn programs(&self) -> impl Iterator<Item = &Program> {
        self.vertex.iter().chain([&self.fragment]).chain(&self.discard_program)
    }
}

/// With `writes_depth`, discarding is a program of its own.
pub fn link(
    vertex: Option<ShaderEntryPoint>,
    fragment: ShaderEntryPoint,
    setting: CompileOptions,
    writes_depth: bool,
) -> Result<ShaderPipeline, CompileError> {
    let graph = GraphBuilder::new();
    let LoweredStage { outputs, is_discarded } = lower(&graph, &fragment, ShaderStage::Fragment, setting)?;
    if outputs.iter().any(|(binding, _)| *binding == Binding::BuiltIn(BuiltIn::FragDepth)) {
        return Err("it writes frag_depth".into());
    }
    let mut color = output_at_location(&outputs, 0).ok_or("it gives no colour")?.1.clone();
    color.resize(4, 1f32.id(&graph));
    let before_tone = tonemapping_input(&graph, &color[..3]);
    before_tone.iter().for_each(|before| color[..3].copy_from_slice(before));

    let discards = (writes_depth && is_discarded != FALSE).then(|| schedule(graph.snapshot(), &[is_discarded]));
    if discards.iter().flat_map(Program::calls).any(|call| !matches!(call, HostCall::Image { .. })) {
        return Err("it discards by the light on an opaque surface".into());
    }
    color.push(if writes_depth { FALSE } else { is_discarded });
    let fragment = schedule(graph.snapshot(), &color);

    let mut varyings = Vec::new();
    for input in fragment.inputs().chain(discards.iter().flat_map(Program::inputs)) {
        if let ShaderInput::Smooth(varying) | ShaderInput::Flat(varying) = input
            && !varyings.contains(&varying)
        {
            varyings.push(varying);
        }
    }
    let vertex = vertex.map(|stage| vertex_program(&stage, setting, &varyings)).transpose()?;
    let moves_light = vertex.is_some() || overrides_lighting_position(&graph);
    let (has_derivatives, is_tonemapped) = (fragment.has_derivatives(), before_tone.is_some());
    Ok(ShaderPipeline {
        vertex,
        varyings,
        fragment,
        discard_program: discards,
        has_derivatives,
        is_tonemapped,
        overrides_lighting_position: moves_light,
    })
}

fn output_at_location(outputs: &[(Binding, Vec<ValueId>)], wanted: u32) -> Option<&(Binding, Vec<ValueId>)> {
    outputs.iter().find(|(binding, _)| matches!(*binding, Binding::Location { location, .. } if location == wanted))
}

fn vertex_program(
    stage: &ShaderEntryPoint,
    setting: CompileOptions,
    varyings: &[AttributeComponent],
) -> Result<Program, CompileError> {
    let graph = GraphBuilder::new();
    let LoweredStage { outputs, .. } = lower(&graph, stage, ShaderStage::Vertex, setting)?;
    let position = outputs.iter().find(|(binding, _)| matches!(binding, Binding::BuiltIn(BuiltIn::Position { .. })));
    let mut given = position.ok_or("its vertex shader gives no position")?.1.clone();
    for &AttributeComponent { location, component } in varyings {
        let (binding, values) = output_at_location(&outputs, location)
            .ok_or_else(|| format!("its vertex shader gives nothing at location {location}"))?;
        let value = values.get(component).copied().unwrap_or(ZERO);
        // The fragment shader divides again, which undoes the perspective.
        let is_linear = matches!(binding, Binding::Location { interpolation: Some(Interpolation::Linear), .. });
        given.push(if is_linear { graph.mul(value, given[3]) } else { value });
    }
    Ok(schedule(graph.snapshot(), &given))
}

/// What went into tonemapping, if the colour is just what came out.
fn tonemapping_input(graph: &GraphBuilder, color: &[ValueId]) -> Option<Vec<ValueId>> {
    let call = color[0].0.checked_sub(1)?;
    let node = graph.get(ValueId(call));
    let is_result = color.iter().zip(call + 1..).all(|(channel, result)| channel.0 == result);
    (is_result && node.kind == IrNodeKind::Call(HostCall::Tonemap)).then(|| node.arguments.to_vec())
}

fn overrides_lighting_position(graph: &GraphBuilder) -> bool {
    let own = |component| IrNodeKind::Input(ShaderInput::Smooth(AttributeComponent { location: 0, component }));
    let nodes = graph.snapshot().nodes;
    let mut calls = nodes
        .iter()
        .filter(|node| matches!(node.kind, IrNodeKind::Call(HostCall::PbrLighting(_) | HostCall::Shadow(_))));
    calls.any(|call| (0..3).any(|axis| nodes[call.arguments[axis].0].kind != own(axis)))
}
