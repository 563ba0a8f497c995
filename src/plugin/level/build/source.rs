//! A mesh as a tree holds it.

use std::sync::Arc;

use bevy::prelude::*;

use super::placement::{LevelPlacement, RootTransform};
use crate::{geometry::Bounds, plugin::level::shapes::OccluderShape};

/// A mesh of up to this many triangles is copied for every instance that occludes.
pub(super) const LOW_POLY_TRIANGLES: usize = 64;

/// A mesh as it was when it was given to the tree. Each of its polygons has its index as their `source`.
#[derive(Clone)]
pub struct SourceMesh {
    pub entity: Entity,
    /// The `StaticLevel` that it is below.
    pub level: Entity,
    pub mesh: AssetId<Mesh>,
    pub shape: Arc<OccluderShape>,
    /// A copy of the shape's bounds, which are a cache miss away.
    pub bounds: Bounds,
    pub placement: LevelPlacement,
    pub inclusion: TreeInclusion,
    /// The tree has all that a GPU might draw of it.
    pub is_complete: bool,
    /// It is large and made of small triangles, so that even the smallest is worth drawing.
    pub is_large_surface: bool,
    /// Its box tells about as well as its polygons whether it shows, so the tree may leave out its covered faces.
    pub(super) is_small: bool,
    pub(super) stage: SourceStage,
}

/// How much of a mesh its level's tree has.
#[derive(Clone, Copy, PartialEq)]
pub enum TreeInclusion {
    /// All of its polygons.
    Whole,
    /// Its largest polygons.
    LargestPolygons,
    /// Its largest polygons. If those are little of it, its shape's own tree is drawn too, on demand.
    LargestPolygonsAndOwnTree,
}

impl SourceMesh {
    /// What the source counts for against the tree's limit, in triangles.
    pub(super) fn triangle_cost(&self) -> usize {
        let triangles = self.shape.triangle_count();
        if self.inclusion == TreeInclusion::Whole { triangles } else { triangles.min(LOW_POLY_TRIANGLES) }
    }

    /// The mesh's [drift](LevelPlacement::drift). `None` if it has moved or gone.
    pub fn drift(&self, root: &RootTransform, transforms: &Query<&GlobalTransform>) -> Option<f32> {
        self.placement.drift(self.bounds, root, transforms.get(self.entity).ok()?)
    }
}

/// How far a source is on its way into the tree.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SourceStage {
    /// It was added in this frame.
    New,
    /// It has not changed for a frame, so the next build takes it.
    Settled,
    /// The running build has it.
    Building,
    /// Its polygons are in the tree.
    InTree,
}

impl SourceStage {
    /// Whether a build has taken the source, so that its polygons are in the tree or will be.
    pub(super) fn is_taken(self) -> bool {
        matches!(self, Self::Building | Self::InTree)
    }
}

/// A mesh that is offered to a tree.
pub struct SourceCandidate {
    pub entity: Entity,
    pub level: Entity,
    pub mesh: AssetId<Mesh>,
    pub shape: Arc<OccluderShape>,
    pub placement: LevelPlacement,
    /// Some of it is solid.
    pub occludes: bool,
    /// Its longest side in the world, as a multiple of the size under which a mesh is a prop.
    pub relative_size: f32,
}
