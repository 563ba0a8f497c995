//! Where a mesh is in its level.

use bevy::{math::Affine3A, prelude::*};

use crate::geometry::Bounds;

/// How far rounding may move a mesh, as a share of the distances that its transforms span.
const RELATIVE_ROUNDING_ERROR: f32 = 8.0 * f32::EPSILON;

/// Where a mesh is in its level.
#[derive(Clone, Copy)]
pub struct LevelPlacement {
    pub level_from_mesh: Affine3A,
    /// The sum of the lengths that went into it, in the level's units.
    pub error_magnitude: f32,
    /// It is the product of the `Transform`s below the level, which moving the level leaves the same to the
    /// last bit. If not, something has written the mesh's `GlobalTransform`.
    pub is_exact: bool,
}

/// A level's own transform.
pub struct RootTransform {
    pub world_from_level: Affine3A,
    pub distance_from_origin: f32,
    pub max_scale: f32,
}

impl RootTransform {
    /// How far rounding may move a mesh with this [`Placement::span`].
    #[inline]
    pub fn rounding_error_bound(&self, span: f32) -> f32 {
        RELATIVE_ROUNDING_ERROR * (self.distance_from_origin + span * self.max_scale)
    }

    pub fn new(transform: &GlobalTransform) -> Self {
        let world_from_level = transform.affine();
        Self {
            world_from_level,
            distance_from_origin: world_from_level.translation.length(),
            max_scale: largest_scale(&world_from_level),
        }
    }
}

impl LevelPlacement {
    /// How far Bevy draws a mesh with this box from where the level's tree has it. `None` if that is more than rounding.
    #[inline]
    pub fn drift(&self, bounds: Bounds, root: &RootTransform, actual: &GlobalTransform) -> Option<f32> {
        let (expected, actual) = (root.world_from_level * self.level_from_mesh, actual.affine());
        let turn = expected.matrix3 - actual.matrix3;
        let shift = expected.translation - actual.translation + turn * bounds.center();
        let drift = (shift.abs() + turn.abs() * bounds.half_size()).max_element();
        (drift <= root.rounding_error_bound(self.error_magnitude)).then_some(drift)
    }
}

pub fn axis_scales(transform: &Affine3A) -> Vec3A {
    Vec3A::from([0, 1, 2].map(|axis| transform.matrix3.col(axis).length()))
}

pub fn largest_scale(transform: &Affine3A) -> f32 {
    axis_scales(transform).max_element()
}
