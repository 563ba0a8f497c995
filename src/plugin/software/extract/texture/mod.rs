//! Decodes Bevy's images into textures and cubemaps, and caches them.

mod block_formats;
#[cfg(feature = "shaders")]
pub mod exact_formats;
pub mod formats;
pub mod images;
