use glam::Vec3A;

/// A box that moves and grows at an even pace, from time 0 on: the shadow of a box.
#[derive(Clone, Copy, Debug)]
pub struct SweptBox {
    pub center: Vec3A,
    pub half_size: Vec3A,
    pub velocity: Vec3A,
    /// What a unit of time adds to `half_size`.
    pub growth_rate: Vec3A,
    pub end_time: f32,
}
