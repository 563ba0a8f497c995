//! Compiles a fragment shader, and then as much of a vertex shader as the fragment shader reads.

use naga::{Binding, BuiltIn, Interpolation, ShaderStage};

use super::{
    graph::{FALSE, GraphBuilder, IrNode, IrNodeKind, Operand, ValueId, ZERO},
    interface::{AttributeComponent, CompileError, CompileOptions, HostCall, ShaderEntryPoint, ShaderInput},
    lower::lower,
    program::Program,
    schedule::schedule,
};
use crate::bevy_compat::shaders::bindings::WORLD_POSITION_LOCATION;

/// The programs that draw one material on one kind of mesh.
pub struct ShaderPipeline {
    /// Outputs the position in clip space, and then `varyings`. `None` if the host does the vertex stage itself.
    pub vertex: Option<Program>,
    /// The scalars that the other programs read of the vertex stage's outputs.
    pub varyings: Vec<AttributeComponent>,
    /// Outputs red, green, blue, alpha, and a mask of the discarded fragments.
    pub fragment: Program,
    /// Outputs that mask alone, for a surface whose depth must be known before it is shaded. With this program, the
    /// mask of `fragment` is always false.
    pub discard_program: Option<Program>,
    /// The fragment program takes derivatives, so all four pixels of a quad must be run for the same triangle.
    pub has_derivatives: bool,
    /// The shader ends with tonemapping, which `fragment` leaves to the host.
    pub is_tonemapped: bool,
    /// The shader may ask for the light at another position than the fragment's own.
    pub overrides_lighting_position: bool,
}

impl ShaderPipeline {
    pub fn programs(&self) -> impl Iterator<Item = &Program> {
        self.vertex.iter().chain([&self.fragment]).chain(&self.discard_program)
    }
}

/// Compiles a pipeline's shaders. If it writes depth, the test for `discard` becomes a program of its own.
pub fn link(
    vertex: Option<ShaderEntryPoint>,
    fragment: ShaderEntryPoint,
    options: CompileOptions,
    writes_depth: bool,
) -> Result<ShaderPipeline, CompileError> {
    let graph = GraphBuilder::new();
    let stage = lower(&graph, &fragment, ShaderStage::Fragment, options)?;
    // The renderer decides visibility before it shades, so a shader cannot change the depth.
    if stage.outputs.iter().any(|output| output.binding == Binding::BuiltIn(BuiltIn::FragDepth)) {
        return Err("it writes frag_depth".into());
    }

    // A colour with fewer than four channels is filled with ones.
    let mut outputs = stage.output_at(0).ok_or("it gives no colour")?.scalars.clone();
    outputs.resize(4, 1f32.id(&graph));
    // Tonemapping at the very end is cut off, so that the host can do it as it does for every other material.
    let before_tonemapping = tonemapping_input(&graph, &outputs[..3]);
    if let Some(rgb) = &before_tonemapping {
        outputs[..3].copy_from_slice(rgb);
    }

    // A fragment that writes depth must be discarded before it hides others. The mask is the constant `FALSE` if the
    // shader has no `discard` that can be reached.
    let discards_early = writes_depth && stage.is_discarded != FALSE;
    let discard_program = discards_early.then(|| discard_program(&graph, stage.is_discarded)).transpose()?;
    // What has passed that test needs no second one, so the code for the mask is dead in the main program.
    outputs.push(if writes_depth { FALSE } else { stage.is_discarded });
    let fragment = schedule(graph.snapshot(), &outputs);

    // The vertex program outputs only what is read, so the rest of its shader is dead code.
    let varyings = varyings_read_by([&fragment].into_iter().chain(&discard_program));
    let vertex = vertex.map(|entry_point| vertex_program(&entry_point, options, &varyings)).transpose()?;

    Ok(ShaderPipeline {
        has_derivatives: fragment.has_derivatives(),
        is_tonemapped: before_tonemapping.is_some(),
        // A vertex shader may output any world position.
        overrides_lighting_position: vertex.is_some() || overrides_lighting_position(&graph),
        vertex,
        varyings,
        fragment,
        discard_program,
    })
}

/// The part of a fragment shader that decides whether it discards.
fn discard_program(graph: &GraphBuilder, is_discarded: ValueId) -> Result<Program, CompileError> {
    let program = schedule(graph.snapshot(), &[is_discarded]);

    // It runs while visibility is found, when the host can read textures but has no lighting yet.
    if program.calls().any(|call| !matches!(call, HostCall::Image { .. })) {
        return Err("it discards by the light on an opaque surface".into());
    }
    Ok(program)
}

/// Lists each varying once, in the order in which the programs have them.
fn varyings_read_by<'a>(programs: impl Iterator<Item = &'a Program>) -> Vec<AttributeComponent> {
    let mut varyings = Vec::new();
    for input in programs.flat_map(Program::inputs) {
        if let ShaderInput::Smooth(varying) | ShaderInput::Flat(varying) = input
            && !varyings.contains(&varying)
        {
            varyings.push(varying);
        }
    }
    varyings
}

/// Compiles a vertex shader that outputs its position in clip space, and then these varyings.
fn vertex_program(
    entry_point: &ShaderEntryPoint,
    options: CompileOptions,
    varyings: &[AttributeComponent],
) -> Result<Program, CompileError> {
    // The stages share no values, so each has a graph of its own.
    let graph = GraphBuilder::new();
    let stage = lower(&graph, entry_point, ShaderStage::Vertex, options)?;
    let mut outputs = stage.position().ok_or("its vertex shader gives no position")?.scalars.clone();
    let clip_w = outputs[3];

    for &AttributeComponent { location, component } in varyings {
        let output = stage
            .output_at(location)
            .ok_or_else(|| format!("its vertex shader gives nothing at location {location}"))?;
        // A component that the vertex shader's output lacks reads as zero.
        let value = output.scalars.get(component).copied().unwrap_or(ZERO);

        // The host interpolates with perspective correction. To multiply by w here, and divide by it in the fragment
        // shader, undoes that.
        let is_linear = matches!(output.binding, Binding::Location { interpolation: Some(Interpolation::Linear), .. });
        outputs.push(if is_linear { graph.mul(value, clip_w) } else { value });
    }
    Ok(schedule(graph.snapshot(), &outputs))
}

/// The colour that went into tonemapping, if `rgb` is exactly what came out of it.
fn tonemapping_input(graph: &GraphBuilder, rgb: &[ValueId]) -> Option<Vec<ValueId>> {
    // A call's node is just before its first result.
    let call = ValueId(rgb[0].0.checked_sub(1)?);
    let node = graph.node(call);
    // All three channels must be that call's results, unchanged and in their order.
    let is_tonemapped = node.kind == IrNodeKind::Call(HostCall::Tonemap) && call.call_results().starts_with(rgb);
    is_tonemapped.then(|| node.arguments.to_vec())
}

/// Whether any call for light or shadow has another position than the interpolated `world_position`.
fn overrides_lighting_position(graph: &GraphBuilder) -> bool {
    let nodes = graph.snapshot().nodes;
    let is_world_position = |id: ValueId, component| {
        let attribute = AttributeComponent { location: WORLD_POSITION_LOCATION, component };
        nodes[id.0].kind == IrNodeKind::Input(ShaderInput::Smooth(attribute))
    };
    let asks_for_light =
        |node: &&IrNode| matches!(node.kind, IrNodeKind::Call(HostCall::PbrLighting(_) | HostCall::Shadow(_)));

    // Both calls take the position first.
    let mut calls = nodes.iter().filter(asks_for_light);
    calls.any(|call| (0..3).any(|axis| !is_world_position(call.arguments[axis], axis)))
}
