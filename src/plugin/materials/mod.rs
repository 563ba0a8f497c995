//! What is known of materials: the game's custom types, which are declared solid, and what their raster state means for
//! occlusion.

pub mod custom_types;
pub mod declared_solid;
pub mod raster_state;
