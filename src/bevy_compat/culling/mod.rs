//! Bevy's visibility checks, light clusters and pipeline keys, as culling relies on them.
//!
//! | File | Facts |
//! |---|---|
//! | [`clusters`] | The depth, the capacity and the contents of light clusters |
//! | [`depth_of_field`] | How to find that component, which is behind a feature of Bevy's |
//! | [`frusta`] | The order of a frustum's planes, and the tests that Bevy makes with them |
//! | [`light_binding`] | How a shader gets at the point and spot lights |
//! | [`pipeline_keys`] | The bits that Bevy's private systems put into a mesh pipeline's key |
//! | [`render_world`] | How views are identified, and the shader text that is patched for lavapipe |
//! | [`shadow_maps`] | How many maps there are, the temporal filter's radius, and soft shadows |

pub mod clusters;
pub mod depth_of_field;
pub mod frusta;
pub mod light_binding;
pub mod pipeline_keys;
pub mod render_world;
pub mod shadow_maps;
