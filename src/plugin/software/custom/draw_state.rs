//! What a pipeline's descriptor says of culling, depth and blending, in the renderer's terms.

use bevy::{
    render::render_resource::{
        BlendComponent, BlendFactor, BlendOperation, CompareFunction, FrontFace, PolygonMode, RenderPipelineDescriptor,
    },
    shader::ShaderDefVal,
};

use crate::{
    plugin::raster_state::RasterState,
    raster::{Alpha, Rework},
    shader::Layers,
};

pub struct DrawState {
    pub descriptor: RenderPipelineDescriptor,
    /// It is never a mask.
    pub alpha: Alpha,
    pub rework: Rework,
    /// For a front and for a back: whether it is drawn, and what the shader is told.
    pub sides: [bool; 2],
    pub facing: [bool; 2],
    pub ignores_depth: bool,
    pub depth_bias: f32,
    /// What of the descriptor is not followed.
    pub left_out: Option<&'static str>,
}

fn alpha_of(BlendComponent { src_factor, dst_factor, operation }: BlendComponent) -> Option<(Alpha, Rework)> {
    use BlendFactor::*;
    match (src_factor, dst_factor) {
        _ if operation != BlendOperation::Add => None,
        (One, Zero) => Some((Alpha::Opaque, Rework::None)),
        (SrcAlpha, OneMinusSrcAlpha) => Some((Alpha::Blend, Rework::None)),
        (One, OneMinusSrcAlpha) => Some((Alpha::Premultiplied, Rework::None)),
        (SrcAlpha, One) => Some((Alpha::Add, Rework::None)),
        (One, One) => Some((Alpha::Add, Rework::SetAlpha)),
        (Dst, OneMinusSrcAlpha) => Some((Alpha::Multiply, Rework::AddClearness)),
        (Dst, Zero) | (Zero, Src) => Some((Alpha::Multiply, Rework::SetAlpha)),
        _ => None,
    }
}

impl DrawState {
    pub fn new(descriptor: RenderPipelineDescriptor) -> Self {
        let (primitive, depth) = (descriptor.primitive, descriptor.depth_stencil.as_ref());
        let blend = descriptor.fragment.as_ref().and_then(|fragment| fragment.targets.first()?.as_ref()?.blend);
        let known_blend = alpha_of(blend.map_or(BlendComponent::REPLACE, |blend| blend.color));
        let (mut alpha, mut rework) = known_blend.unwrap_or((Alpha::Blend, Rework::None));
        let compare = depth.and_then(|depth| depth.depth_compare).unwrap_or(CompareFunction::Always);
        let ignores_depth = compare == CompareFunction::Always;
        if alpha == Alpha::Opaque
            && (ignores_depth || depth.is_none_or(|depth| depth.depth_write_enabled != Some(true)))
        {
            (alpha, rework) = (Alpha::Blend, Rework::SetAlpha);
        }
        let facing = [FrontFace::Ccw, FrontFace::Cw].map(|winding| winding == primitive.front_face);
        let left_out = [
            (known_blend.is_none(), "its blend state"),
            (
                !ignores_depth && !matches!(compare, CompareFunction::Greater | CompareFunction::GreaterEqual),
                "its depth test",
            ),
            (depth.is_some_and(|depth| depth.stencil.is_enabled()), "its stencil"),
            (primitive.polygon_mode != PolygonMode::Fill && primitive.topology.is_triangles(), "its polygon mode"),
        ];
        Self {
            alpha,
            rework,
            sides: RasterState::of(&descriptor).sides,
            facing,
            ignores_depth,
            depth_bias: depth.map_or(0.0, |depth| depth.bias.constant as f32),
            left_out: left_out.into_iter().find_map(|(is_left_out, part)| is_left_out.then_some(part)),
            descriptor,
        }
    }

    /// Of the fragment shader.
    pub fn defines(&self, name: &str) -> bool {
        let mut defs = self.descriptor.fragment.iter().flat_map(|fragment| &fragment.shader_defs);
        defs.any(|def| matches!(def, ShaderDefVal::Bool(own, true) if own == name))
    }

    pub fn layers(&self) -> Layers {
        Layers {
            has_coat: self.defines("STANDARD_MATERIAL_CLEARCOAT"),
            has_transmission: self.defines("STANDARD_MATERIAL_DIFFUSE_OR_SPECULAR_TRANSMISSION"),
            has_lightmap: self.defines("LIGHTMAP"),
        }
    }
}
