//! Culls the point and spot lights that light nothing visible, and keeps Bevy's light clusters as they would be with
//! none culled.
//!
//! | File | Job |
//! |---|---|
//! | [`cull`] | The system, as a list of steps |
//! | [`local_light`] | Reads the lights, and exempts those that must stay |
//! | [`receivers`] | Finds where each camera sees light and shadow, which the culling of casters uses too |
//! | [`posed_bounds`] | Bounds a receiver that has no box to rely on |
//! | [`reach`] | Tests whether a light reaches what a camera sees |
//! | [`clusters`] | Repairs the clusters' depth, and their contents after a late change |
//! | [`cluster_capacity`] | Tells whether the clusters have room for every light |
//!
//! A *receiver* is a visible point that light or shadow can fall on: on a mesh, or in fog.

mod cluster_capacity;
pub mod clusters;
pub mod cull;
pub mod local_light;
mod posed_bounds;
mod reach;
mod receivers;
