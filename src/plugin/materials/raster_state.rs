//! What a pipeline's fixed-function state means for occlusion. Culling and the software renderer both read it here.

use bevy::render::render_resource::{
    BlendState, ColorTargetState, ColorWrites, CompareFunction, DepthStencilState, Face, FrontFace, PolygonMode,
    RenderPipelineDescriptor,
};

/// Whether counter-clockwise triangles are drawn, and whether clockwise ones are.
pub type DrawnFaces = [bool; 2];

/// How a renderer draws a mesh, for a camera without `invert_culling`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RasterState {
    pub drawn_faces: DrawnFaces,
    /// Its fragments replace the colour and the depth of whatever is behind them.
    pub is_solid: bool,
}

/// The faces that a cull mode leaves, with Bevy's usual winding, in which fronts are counter-clockwise.
pub fn drawn_faces_for(cull_mode: Option<Face>) -> DrawnFaces {
    [Face::Front, Face::Back].map(|face| cull_mode != Some(face))
}

/// Exchanges fronts and backs, as a clockwise winding or a camera's `invert_culling` does.
pub fn swap_faces_if(is_inverted: bool, [fronts, backs]: DrawnFaces) -> DrawnFaces {
    if is_inverted { [backs, fronts] } else { [fronts, backs] }
}

impl RasterState {
    /// Reads the state from a specialised pipeline.
    pub fn from_descriptor(descriptor: &RenderPipelineDescriptor) -> Self {
        let primitive = descriptor.primitive;
        let drawn_faces = swap_faces_if(primitive.front_face == FrontFace::Cw, drawn_faces_for(primitive.cull_mode));

        // A pipeline with no colour target, such as a shadow map's, is judged by its fill and its depth alone.
        let mut targets = descriptor.fragment.iter().flat_map(|fragment| fragment.targets.iter().flatten());
        let is_solid = primitive.polygon_mode == PolygonMode::Fill
            && descriptor.depth_stencil.as_ref().is_some_and(writes_own_depth)
            && targets.all(replaces_color);
        Self { drawn_faces, is_solid }
    }
}

/// Whether each fragment that is in front writes its own depth, or a nearer one. Bevy's depth is reversed, so nearer is
/// greater.
fn writes_own_depth(depth: &DepthStencilState) -> bool {
    depth.depth_write_enabled == Some(true)
        && matches!(depth.depth_compare, Some(CompareFunction::Greater | CompareFunction::GreaterEqual))
        && depth.bias.constant >= 0
        && depth.bias.slope_scale >= 0.0
        && !depth.stencil.is_enabled()
}

/// Whether nothing is left of the colour that a fragment is drawn over.
fn replaces_color(target: &ColorTargetState) -> bool {
    target.write_mask == ColorWrites::ALL && target.blend.is_none_or(|blend| blend == BlendState::REPLACE)
}
