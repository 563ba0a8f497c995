//! The view that asks whether a mesh occludes.

use bevy::{camera::visibility::RenderLayers, prelude::*};

use crate::plugin::warmup::ViewPass;

/// The camera or the shadow map for which occluders are evaluated.
#[derive(Clone, Copy)]
pub struct OccluderView<'a> {
    /// The camera, whose `VisibilityRange`s count.
    pub entity: Entity,
    pub position: Vec3A,
    pub layers: &'a RenderLayers,
    /// Front and back faces are exchanged.
    pub invert_culling: bool,
    /// The pass of Bevy's renderer that draws the view. `None` for the software renderer.
    pub pass: Option<ViewPass>,
    /// Deferred materials are drawn, as by a camera with a `DeferredPrepass`.
    pub draws_deferred: bool,
    /// Some effect reads the depth buffer. A blended mesh writes no depth, so it hides nothing from such a view.
    pub reads_depth: bool,
}

impl<'a> OccluderView<'a> {
    /// The view of a shadow map. No `VisibilityRange` is measured from it, so no mesh with one occludes.
    pub fn for_shadow_map(layers: &'a RenderLayers, pass: ViewPass) -> Self {
        Self {
            entity: Entity::PLACEHOLDER,
            position: Vec3A::ZERO,
            layers,
            invert_culling: false,
            pass: Some(pass),
            draws_deferred: true,
            reads_depth: false,
        }
    }

    pub(super) fn is_shadow_map(&self) -> bool {
        matches!(self.pass, Some(ViewPass::DirectionalShadows | ViewPass::LocalShadows))
    }
}
