//! Decides which entities each camera draws, from the octree's candidates to `VisibleEntities` and `ViewVisibility`.

pub mod candidates;
pub mod cull;
pub mod queue_only;
mod setup;
pub mod visibility_check;
