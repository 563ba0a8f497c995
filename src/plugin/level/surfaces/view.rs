//! The view that asks whether a mesh occludes.

use bevy::{camera::visibility::RenderLayers, prelude::*};

use crate::plugin::warmup::ViewPass;

/// The camera that is asking.
#[derive(Clone, Copy)]
pub struct OccluderView<'a> {
    pub entity: Entity,
    pub position: Vec3A,
    pub layers: &'a RenderLayers,
    pub invert_culling: bool,
    /// `None` for the software renderer.
    pub pass: Option<ViewPass>,
    pub draws_deferred: bool,
    /// A blended wall writes no depth, so it hides nothing from effects that read it.
    pub reads_depth: bool,
}

impl<'a> OccluderView<'a> {
    /// A shadow map. No `VisibilityRange` is measured from it, so no mesh with one occludes.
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
