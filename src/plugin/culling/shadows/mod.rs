//! Finds the shadow casters that each shadow map needs, and writes Bevy's lists of them.

pub mod casters;
pub mod cull;
pub mod lists;
pub mod occluded_casters;
pub mod search;
