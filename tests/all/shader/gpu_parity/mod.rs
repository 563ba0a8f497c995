//! Shaders in the software renderer, against the same shaders under Bevy's renderer.

pub mod materials;
pub mod random_wgsl;
pub mod values;
