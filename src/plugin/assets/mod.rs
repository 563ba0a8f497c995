//! Reads mesh and image assets, and tracks the edits that change how Bevy draws them.

pub mod default_sampler;
pub mod mesh_data;
pub mod replaced_textures;
pub mod versions;
