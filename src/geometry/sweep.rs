use glam::Vec3A;

/// A box that moves and grows at an even pace, from time 0 on: the shadow of a box.
#[derive(Clone, Copy, Debug)]
pub struct Sweep {
    pub center: Vec3A,
    pub half_size: Vec3A,
    pub velocity: Vec3A,
    /// What a unit of time adds to `half_size`.
    pub growth: Vec3A,
    pub end: f32,
}
