//! Culls the point and spot lights that light nothing visible, and keeps Bevy's light clusters as they would be with
//! none culled.

pub mod cluster_capacity;
pub mod clusters;
pub mod cull;
pub mod local_light;
pub mod posed_bounds;
mod reach;
pub mod receivers;
