//! Builds each level's BSP tree in the background, and keeps it in step with its meshes.

pub mod covered_faces;
pub mod placement;
pub mod tree;
