//! A mesh as a tree holds it.

use std::sync::Arc;

use bevy::prelude::*;

use super::placement::{LevelPlacement, RootTransform};
use crate::{geometry::Bounds, plugin::level::shapes::OccluderShape};

/// A mesh of up to this many triangles is copied for every instance that occludes.
pub(super) const LOW_POLY_TRIANGLES: usize = 64;

/// A mesh as it was when it was given to the tree. Its index is its polygons' source.
#[derive(Clone)]
pub struct SourceMesh {
    pub entity: Entity,
    /// The `StaticLevel` that it is below.
    pub level: Entity,
    pub mesh: AssetId<Mesh>,
    pub shape: Arc<OccluderShape>,
    /// The shape's, which are a cache miss away.
    pub bounds: Bounds,
    pub placement: LevelPlacement,
    pub inclusion: TreeInclusion,
    /// The tree has all that a GPU might draw of it.
    pub is_complete: bool,
    /// It is large, and made of small triangles.
    pub is_large_surface: bool,
    /// Its box tells about as well as its polygons whether it shows, so it can do without some.
    pub(super) is_small: bool,
    pub(super) stage: SourceStage,
}

/// How much of a mesh its level's tree has.
#[derive(Clone, Copy, PartialEq)]
pub enum TreeInclusion {
    Whole,
    /// Its largest polygons.
    LargestPolygons,
    /// The same. If those are little of it, a tree of its own, which all instances share, is drawn on demand.
    LargestPolygonsAndOwnTree,
}

impl SourceMesh {
    /// What it costs the tree, in triangles.
    pub(super) fn triangle_cost(&self) -> usize {
        self.shape.triangle_count().min(if self.inclusion == TreeInclusion::Whole {
            usize::MAX
        } else {
            LOW_POLY_TRIANGLES
        })
    }

    /// See [`Placement::drift`].
    pub fn drift(&self, root: &RootTransform, transforms: &Query<&GlobalTransform>) -> Option<f32> {
        self.placement.drift(self.bounds, root, transforms.get(self.entity).ok()?)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SourceStage {
    /// From this frame.
    New,
    /// It has not changed for a frame.
    Settled,
    Building,
    InTree,
}
