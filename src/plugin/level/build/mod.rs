//! Builds each level's BSP tree in the background, and keeps it in step with its meshes.

pub mod covered_faces;
mod job;
pub mod placement;
pub mod source;
pub mod tree;
