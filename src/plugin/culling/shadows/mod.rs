//! Finds the shadow casters that each shadow map needs, and writes Bevy's lists of them.
//!
//! | File | Job |
//! |---|---|
//! | [`cull`] | The system, as a list of steps |
//! | [`lights`] | Sets up the searches of each light |
//! | [`search`] | What one search is about, and the geometry of its light |
//! | [`casters`] | Runs a search: the octrees, the receivers, and Bevy's own tests |
//! | [`occluded_casters`] | Finds the casters that an occluder hides from their light |
//! | [`lists`] | Writes the results |
//!
//! A *map* is one cascade, one cube face or a spot light's one shadow map. A *search* finds the casters of several maps
//! in one walk of the octrees: a light's cascades for one camera, or all the maps of a local light. A *draw* is one
//! caster in one map.

mod casters;
pub mod cull;
mod lights;
pub mod lists;
mod occluded_casters;
mod search;
