//! Translates what a pipeline's descriptor says of culling, depth and blending into the renderer's terms.

use bevy::{
    render::render_resource::{
        BlendComponent, BlendFactor, BlendOperation, CompareFunction, FrontFace, PolygonMode, RenderPipelineDescriptor,
    },
    shader::ShaderDefVal,
};

use crate::{
    bevy_compat::shaders::materials::{CLEARCOAT_DEF, LIGHTMAP_DEF, TRANSMISSION_DEF},
    plugin::materials::raster_state::RasterState,
    raster::{BlendFixup, BlendMode},
    shader::LightingFeatures,
};

/// A variant's descriptor, and its fixed-function state.
pub struct DrawState {
    pub descriptor: RenderPipelineDescriptor,
    /// It is never a mask: only compiling shows whether a shader discards.
    pub blend_mode: BlendMode,
    pub blend_fixup: BlendFixup,
    /// Whether counter-clockwise triangles are drawn, and whether clockwise ones are.
    pub drawn_faces: [bool; 2],
    /// For the same two, what the shader's `front_facing` is.
    pub front_facing: [bool; 2],
    pub ignores_depth: bool,
    pub depth_bias: f32,
    /// The first part of the descriptor that the renderer does not follow, in words for a warning.
    pub unsupported_state: Option<&'static str>,
}

impl DrawState {
    pub fn new(descriptor: RenderPipelineDescriptor) -> Self {
        let depth_stencil = descriptor.depth_stencil.as_ref();
        let ignores_depth = depth_compare(&descriptor) == CompareFunction::Always;
        let writes_depth = depth_stencil.is_some_and(|depth| depth.depth_write_enabled == Some(true));

        let (blend_mode, blend_fixup) = match classify_blend(color_blend(&descriptor)) {
            // Opaque surfaces always test and write depth. Any other is drawn as a blended one with full alpha.
            Some((BlendMode::Opaque, _)) if ignores_depth || !writes_depth => {
                (BlendMode::Blend, BlendFixup::ForceAlphaOne)
            }
            Some(blend) => blend,
            // An equation that the renderer lacks is drawn as alpha blending, and `unsupported_state` names it.
            None => (BlendMode::Blend, BlendFixup::None),
        };

        Self {
            blend_mode,
            blend_fixup,
            drawn_faces: RasterState::from_descriptor(&descriptor).drawn_faces,
            front_facing: [FrontFace::Ccw, FrontFace::Cw].map(|winding| winding == descriptor.primitive.front_face),
            ignores_depth,
            depth_bias: depth_stencil.map_or(0.0, |depth| depth.bias.constant as f32),
            unsupported_state: find_unsupported_state(&descriptor),
            descriptor,
        }
    }

    /// Whether the fragment shader has this def, set to true.
    pub fn has_shader_def(&self, wanted: &str) -> bool {
        let mut defs = self.descriptor.fragment.iter().flat_map(|fragment| &fragment.shader_defs);
        defs.any(|def| matches!(def, ShaderDefVal::Bool(name, true) if name == wanted))
    }

    /// The parts of Bevy's lighting that the fragment shader's defs turn on.
    pub fn lighting_features(&self) -> LightingFeatures {
        LightingFeatures {
            has_clearcoat: self.has_shader_def(CLEARCOAT_DEF),
            has_transmission: self.has_shader_def(TRANSMISSION_DEF),
            has_lightmap: self.has_shader_def(LIGHTMAP_DEF),
        }
    }
}

fn depth_compare(descriptor: &RenderPipelineDescriptor) -> CompareFunction {
    // With no depth test, every fragment passes.
    descriptor.depth_stencil.as_ref().and_then(|depth| depth.depth_compare).unwrap_or(CompareFunction::Always)
}

/// How the first target blends its colour.
fn color_blend(descriptor: &RenderPipelineDescriptor) -> BlendComponent {
    let target = descriptor.fragment.as_ref().and_then(|fragment| fragment.targets.first()?.as_ref());
    target.and_then(|target| target.blend).map_or(BlendComponent::REPLACE, |blend| blend.color)
}

/// The renderer's blend mode for a blend equation, with the change to the shader's colour that makes the two agree.
fn classify_blend(blend: BlendComponent) -> Option<(BlendMode, BlendFixup)> {
    use BlendFactor::*;
    if blend.operation != BlendOperation::Add {
        return None;
    }
    match (blend.src_factor, blend.dst_factor) {
        (One, Zero) => Some((BlendMode::Opaque, BlendFixup::None)),
        (SrcAlpha, OneMinusSrcAlpha) => Some((BlendMode::Blend, BlendFixup::None)),
        (One, OneMinusSrcAlpha) => Some((BlendMode::Premultiplied, BlendFixup::None)),
        (SrcAlpha, One) => Some((BlendMode::Add, BlendFixup::None)),
        // The renderer's addition scales the colour by its alpha, so a plain sum needs an alpha of one.
        (One, One) => Some((BlendMode::Add, BlendFixup::ForceAlphaOne)),
        // This is Bevy's `AlphaMode::Multiply`, which scales the target by `colour + 1 - alpha`.
        (Dst, OneMinusSrcAlpha) => Some((BlendMode::Multiply, BlendFixup::AddOneMinusAlpha)),
        // Both are the plain product of the two colours.
        (Dst, Zero) | (Zero, Src) => Some((BlendMode::Multiply, BlendFixup::ForceAlphaOne)),
        _ => None,
    }
}

fn find_unsupported_state(descriptor: &RenderPipelineDescriptor) -> Option<&'static str> {
    use CompareFunction::{Always, Greater, GreaterEqual};
    let primitive = descriptor.primitive;

    // Bevy's depth is reversed, so the usual test is for a greater one.
    if classify_blend(color_blend(descriptor)).is_none() {
        Some("its blend state")
    } else if !matches!(depth_compare(descriptor), Always | Greater | GreaterEqual) {
        Some("its depth test")
    } else if descriptor.depth_stencil.as_ref().is_some_and(|depth| depth.stencil.is_enabled()) {
        Some("its stencil")
    } else if primitive.polygon_mode != PolygonMode::Fill && primitive.topology.is_triangles() {
        Some("its polygon mode")
    } else {
        None
    }
}
