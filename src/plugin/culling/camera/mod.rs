//! Decides which entities each camera draws, from the octree's candidates to `VisibleEntities` and `ViewVisibility`.

pub mod candidates;
pub mod cull;
pub mod occluded_entities;
pub mod queue_only;
pub mod visibility_check;
