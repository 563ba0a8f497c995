//! What a pipeline's fixed-function state means for occlusion. Culling and the software renderer both read it here.

use bevy::render::render_resource::{
    BlendState, ColorTargetState, ColorWrites, CompareFunction, DepthStencilState, Face, FrontFace, PolygonMode,
    RenderPipelineDescriptor,
};

/// Whether counter-clockwise and clockwise triangles are drawn.
pub type DrawnFaces = [bool; 2];

/// How a renderer draws a mesh, for a camera without `invert_culling`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RasterState {
    pub drawn_faces: DrawnFaces,
    /// Its fragments replace the colour and the depth of whatever is behind them.
    pub is_solid: bool,
}

/// For Bevy's usual winding, in which fronts are counter-clockwise.
pub fn drawn_faces_for(cull_mode: Option<Face>) -> DrawnFaces {
    [Face::Front, Face::Back].map(|face| cull_mode != Some(face))
}

pub fn swap_faces_if(is_inverted: bool, [fronts, backs]: DrawnFaces) -> DrawnFaces {
    if is_inverted { [backs, fronts] } else { [fronts, backs] }
}

impl RasterState {
    pub fn from_descriptor(descriptor: &RenderPipelineDescriptor) -> Self {
        let primitive = descriptor.primitive;
        let mut targets = descriptor.fragment.iter().flat_map(|fragment| fragment.targets.iter().flatten());
        Self {
            drawn_faces: swap_faces_if(primitive.front_face == FrontFace::Cw, drawn_faces_for(primitive.cull_mode)),
            is_solid: primitive.polygon_mode == PolygonMode::Fill
                && descriptor.depth_stencil.as_ref().is_some_and(writes_own_depth)
                && targets.all(replaces_color),
        }
    }
}

fn writes_own_depth(depth: &DepthStencilState) -> bool {
    depth.depth_write_enabled == Some(true)
        && matches!(depth.depth_compare, Some(CompareFunction::Greater | CompareFunction::GreaterEqual))
        && depth.bias.constant >= 0
        && depth.bias.slope_scale >= 0.0
        && !depth.stencil.is_enabled()
}

fn replaces_color(target: &ColorTargetState) -> bool {
    target.write_mask == ColorWrites::ALL && target.blend.is_none_or(|blend| blend == BlendState::REPLACE)
}
