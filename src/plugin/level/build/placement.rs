//! Where a mesh is in its tree's space, and whether Bevy still draws it there.
//!
//! Bevy multiplies a mesh's transforms from the root down, and a tree has their product from the mesh up to the root.
//! The two round differently. A difference within the bound on that rounding is *drift*, and any more is a move.

use bevy::{math::Affine3A, prelude::*};

use crate::geometry::Bounds;

/// How far rounding may move a mesh, as a share of the distances that its transforms span.
const RELATIVE_ROUNDING_ERROR: f32 = 8.0 * f32::EPSILON;

/// Where a mesh is in its level.
#[derive(Clone, Copy)]
pub struct LevelPlacement {
    pub level_from_mesh: Affine3A,
    /// The sum of the lengths that went into the transform, in the level's units. Its rounding error grows with this.
    pub error_magnitude: f32,
    /// The transform is the product of the `Transform`s below the level, which moving the level leaves the same to the
    /// last bit. If not, something has written the mesh's `GlobalTransform`.
    pub is_exact: bool,
}

/// The transform of a level's root, with the measures of it that bound rounding errors.
pub struct RootTransform {
    pub world_from_level: Affine3A,
    pub distance_from_origin: f32,
    pub max_scale: f32,
}

impl RootTransform {
    pub fn new(transform: &GlobalTransform) -> Self {
        let world_from_level = transform.affine();
        Self {
            world_from_level,
            distance_from_origin: world_from_level.translation.length(),
            max_scale: largest_scale(&world_from_level),
        }
    }

    /// How far rounding may move a mesh with this [`LevelPlacement::error_magnitude`], in world units.
    #[inline]
    pub fn rounding_error_bound(&self, error_magnitude: f32) -> f32 {
        RELATIVE_ROUNDING_ERROR * (self.distance_from_origin + error_magnitude * self.max_scale)
    }
}

impl LevelPlacement {
    /// How far Bevy draws a mesh with this box from where the level's tree has it, along any axis. `None` if that is
    /// more than rounding explains.
    #[inline]
    pub fn drift(&self, bounds: Bounds, root: &RootTransform, actual: &GlobalTransform) -> Option<f32> {
        let expected = root.world_from_level * self.level_from_mesh;
        let actual = actual.affine();

        // The difference of the two transforms is affine too, so over the box it is largest at a corner.
        let linear_error = expected.matrix3 - actual.matrix3;
        let center_error = expected.translation - actual.translation + linear_error * bounds.center();
        let drift = (center_error.abs() + linear_error.abs() * bounds.half_size()).max_element();
        // NaN fails the comparison, and so counts as a move.
        (drift <= root.rounding_error_bound(self.error_magnitude)).then_some(drift)
    }
}

/// The factor by which a transform stretches each of its own axes.
pub fn axis_scales(transform: &Affine3A) -> Vec3A {
    let matrix = &transform.matrix3;
    Vec3A::new(matrix.x_axis.length(), matrix.y_axis.length(), matrix.z_axis.length())
}

pub fn largest_scale(transform: &Affine3A) -> f32 {
    axis_scales(transform).max_element()
}
