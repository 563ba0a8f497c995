//! Decides which entities each camera draws, from the octree's candidates to `VisibleEntities` and `ViewVisibility`.
//!
//! | File | Job |
//! |---|---|
//! | [`cull`] | The system, which runs the next three for each camera |
//! | [`setup`] | Reads a camera's components into a view |
//! | [`candidates`] | Finds the entities that are neither outside the frustum nor occluded, as far as their boxes tell |
//! | [`visibility_check`] | Gives those Bevy's own tests, and writes the results |
//! | [`queue_only`] | Chooses the culled meshes that Bevy's renderer must queue all the same |

mod candidates;
pub mod cull;
pub mod queue_only;
mod setup;
mod visibility_check;
