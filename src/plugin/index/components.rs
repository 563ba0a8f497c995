//! The components that decide whether and how an entity is indexed.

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
/// Use it for a mesh that shows through walls, or that a shader moves out of its `Aabb`. The mesh also keeps its own
/// shadow, the lights that reach it and the shadows that fall on it. It goes on the entity that has the `Mesh3d`, or on
/// a point or spot light, and does not pass to children.
///
/// To stop a mesh from hiding others, use [`NeverOccludes`](crate::NeverOccludes).
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::prelude::*;
///
/// /// A mesh that the game's own shader draws through walls.
/// #[derive(Component)]
/// #[require(NeverOccluded)]
/// struct QuestMarker;
/// ```
#[derive(Component, Reflect, Clone, Copy, Debug, Default)]
#[doc(
    alias = "ignore_occlusion_culling",
    alias = "dynamic occlusion",
    alias = "occludee",
    alias = "NoOcclusionCulling"
)]
#[reflect(Component, Default)]
#[type_path = "bevy_sightline::plugin::index"]
pub struct NeverOccluded;

/// Selects the entities that have nothing to draw and no bounds, such as glTF nodes. Half of a scene may be these, so
/// they stay out of the index and are marked visible in one sweep.
pub type EmptyNodeFilter = (Without<VisibilityClass>, Without<Aabb>, Without<Sphere>);

/// The opposite of [`EmptyNodeFilter`].
pub type NonEmptyNodeFilter = Or<(With<VisibilityClass>, With<Aabb>, With<Sphere>)>;

/// The box in world space around an entity's `Aabb`.
#[inline(always)]
pub fn world_bounds(aabb: &Aabb, transform: &GlobalTransform) -> Bounds {
    Bounds::from_center_half_size(aabb.center, aabb.half_extents).transformed(&transform.affine())
}
