//! Finds the shadow casters that each shadow map needs, and writes Bevy's lists of them.

pub mod casters;
pub mod cull;
mod lights;
pub mod lists;
pub mod occluded_casters;
pub mod search;
