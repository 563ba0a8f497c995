//! Reads mesh and image assets, and tracks the edits that change how Bevy draws them.
//!
//! | File | Job |
//! |---|---|
//! | [`default_sampler`] | Brings the sampler of images that name none into the main world |
//! | [`mesh_data`] | Reads a mesh's positions and primitives, whatever its topology |
//! | [`versions`] | Notes the edits of meshes and materials that need other pipelines |
//! | [`replaced_textures`] | Finds the materials that Bevy still draws with an old texture |

pub mod default_sampler;
pub mod mesh_data;
pub mod replaced_textures;
pub mod versions;
