//! The shape that stands for a box's shadow volume.

use glam::Vec3A;

/// A box that moves and grows at a constant rate, from time 0 to `end_time`. The space that it sweeps holds the shadow
/// of the box that it starts as.
#[derive(Clone, Copy, Debug)]
pub struct SweptBox {
    pub center: Vec3A,
    pub half_size: Vec3A,
    /// What a unit of time adds to `center`.
    pub velocity: Vec3A,
    /// What a unit of time adds to `half_size`.
    pub growth_rate: Vec3A,
    /// Infinite for the shadow of a directional light.
    pub end_time: f32,
}
