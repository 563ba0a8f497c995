//! An entity on its way from the octree to a camera's lists.

use bevy::prelude::*;

/// An entity that its box in world space could not cull.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub entity: Entity,
    pub tests: RemainingTests,
}

/// The tests by an entity's own, oriented box that could still cull it.
#[derive(Clone, Copy)]
pub struct RemainingTests {
    /// Its box in world space is not known to be inside the frustum.
    pub frustum: bool,
    /// A tighter test may still find it occluded.
    pub occlusion: bool,
}

impl Candidate {
    /// A candidate that gets no further test for occlusion.
    #[inline]
    pub fn new(entity: Entity, test_frustum: bool) -> Self {
        Self { entity, tests: RemainingTests { frustum: test_frustum, occlusion: false } }
    }

    #[inline]
    pub fn with_occlusion_test(mut self) -> Self {
        self.tests.occlusion = true;
        self
    }
}
