//! The components that decide how an entity is indexed.

use bevy::{
    camera::{
        primitives::{Aabb, Sphere},
        visibility::VisibilityClass,
    },
    prelude::*,
};

use crate::geometry::Bounds;

/// Keeps this entity from being culled as occluded. The frustum still culls it.
///
/// Use it for a mesh that shows through walls, or that a shader moves out of its `Aabb`. The mesh
/// also keeps its own shadow, the lamps that reach it and the shadows that fall on it.
#[derive(Component, Reflect, Clone, Copy, Debug, Default)]
#[reflect(Component, Default)]
#[type_path = "bevy_sightline::plugin::index"]
pub struct NeverOccluded;

/// An entity with nothing to draw and no bounds, such as a glTF node. Half of a scene may be these,
/// so they stay out of the index and are marked in one sweep.
pub type EmptyNodeFilter = (Without<VisibilityClass>, Without<Aabb>, Without<Sphere>);
pub type NonEmptyNodeFilter = Or<(With<VisibilityClass>, With<Aabb>, With<Sphere>)>;

#[inline(always)]
pub fn world_bounds(aabb: &Aabb, transform: &GlobalTransform) -> Bounds {
    Bounds::from_center_half_size(aabb.center, aabb.half_extents).transformed(&transform.affine())
}
