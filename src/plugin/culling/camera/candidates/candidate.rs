//! One candidate.

use bevy::prelude::*;

/// An entity that its box could not cull.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub entity: Entity,
    /// Its box crosses the frustum's edge.
    pub test_frustum: bool,
    /// A tighter test may still find it occluded.
    pub test_occlusion: bool,
}
