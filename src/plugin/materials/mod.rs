//! What is known of materials.
//!
//! A *custom* material is any but `StandardMaterial`. The plugin cannot tell what its shaders do, so it occludes only
//! if the game *declares it solid*: that is a promise that they discard no pixel and move no vertex.
//!
//! | File | Job |
//! |---|---|
//! | [`custom_types`] | Finds the game's custom material types, and which of them an entity has |
//! | [`declared_solid`] | Tracks the entities whose materials are declared solid |
//! | [`raster_state`] | Tells what a pipeline's fixed-function state means for occlusion |

pub mod custom_types;
pub mod declared_solid;
pub mod raster_state;
