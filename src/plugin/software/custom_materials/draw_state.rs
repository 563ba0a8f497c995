//! What a pipeline's descriptor says of culling, depth and blending, in the renderer's terms.

use bevy::{
    render::render_resource::{
        BlendComponent, BlendFactor, BlendOperation, CompareFunction, FrontFace, PolygonMode, RenderPipelineDescriptor,
    },
    shader::ShaderDefVal,
};

use crate::{
    plugin::materials::raster_state::RasterState,
    raster::{BlendFixup, BlendMode},
    shader::LightingFeatures,
};

pub struct DrawState {
    pub descriptor: RenderPipelineDescriptor,
    /// It is never a mask.
    pub alpha: BlendMode,
    pub blend_fixup: BlendFixup,
    /// For a front and for a back: whether it is drawn, and what the shader is told.
    pub drawn_sides: [bool; 2],
    pub front_facing: [bool; 2],
    pub ignores_depth: bool,
    pub depth_bias: f32,
    /// What of the descriptor is not followed.
    pub unsupported_state: Option<&'static str>,
}

fn classify_blend(
    BlendComponent { src_factor, dst_factor, operation }: BlendComponent,
) -> Option<(BlendMode, BlendFixup)> {
    use BlendFactor::*;
    match (src_factor, dst_factor) {
        _ if operation != BlendOperation::Add => None,
        (One, Zero) => Some((BlendMode::Opaque, BlendFixup::None)),
        (SrcAlpha, OneMinusSrcAlpha) => Some((BlendMode::Blend, BlendFixup::None)),
        (One, OneMinusSrcAlpha) => Some((BlendMode::Premultiplied, BlendFixup::None)),
        (SrcAlpha, One) => Some((BlendMode::Add, BlendFixup::None)),
        (One, One) => Some((BlendMode::Add, BlendFixup::ForceAlphaOne)),
        (Dst, OneMinusSrcAlpha) => Some((BlendMode::Multiply, BlendFixup::AddOneMinusAlpha)),
        (Dst, Zero) | (Zero, Src) => Some((BlendMode::Multiply, BlendFixup::ForceAlphaOne)),
        _ => None,
    }
}

impl DrawState {
    pub fn new(descriptor: RenderPipelineDescriptor) -> Self {
        let (primitive, depth) = (descriptor.primitive, descriptor.depth_stencil.as_ref());
        let blend = descriptor.fragment.as_ref().and_then(|fragment| fragment.targets.first()?.as_ref()?.blend);
        let known_blend = classify_blend(blend.map_or(BlendComponent::REPLACE, |blend| blend.color));
        let (mut alpha, mut rework) = known_blend.unwrap_or((BlendMode::Blend, BlendFixup::None));
        let compare = depth.and_then(|depth| depth.depth_compare).unwrap_or(CompareFunction::Always);
        let ignores_depth = compare == CompareFunction::Always;
        if alpha == BlendMode::Opaque
            && (ignores_depth || depth.is_none_or(|depth| depth.depth_write_enabled != Some(true)))
        {
            (alpha, rework) = (BlendMode::Blend, BlendFixup::ForceAlphaOne);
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
            blend_fixup: rework,
            drawn_sides: RasterState::from_descriptor(&descriptor).drawn_faces,
            front_facing: facing,
            ignores_depth,
            depth_bias: depth.map_or(0.0, |depth| depth.bias.constant as f32),
            unsupported_state: left_out.into_iter().find_map(|(is_left_out, part)| is_left_out.then_some(part)),
            descriptor,
        }
    }

    /// Of the fragment shader.
    pub fn has_shader_def(&self, name: &str) -> bool {
        let mut defs = self.descriptor.fragment.iter().flat_map(|fragment| &fragment.shader_defs);
        defs.any(|def| matches!(def, ShaderDefVal::Bool(own, true) if own == name))
    }

    pub fn lighting_features(&self) -> LightingFeatures {
        LightingFeatures {
            has_clearcoat: self.has_shader_def("STANDARD_MATERIAL_CLEARCOAT"),
            has_transmission: self.has_shader_def("STANDARD_MATERIAL_DIFFUSE_OR_SPECULAR_TRANSMISSION"),
            has_lightmap: self.has_shader_def("LIGHTMAP"),
        }
    }
}
