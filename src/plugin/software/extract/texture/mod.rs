//! Decodes Bevy's images into textures and cubemaps, and caches them.
//!
//! | Module | Job |
//! |---|---|
//! | [`images`] | The caches, the samplers, and the warnings for images that cannot be read |
//! | [`formats`] | Decodes any format into four bytes a texel, which is all that the renderer's own shading reads |
//! | [`block_formats`] | The compressed formats: BC, ETC2, EAC and ASTC |
//! | `exact_formats` | Reads texels with no rounding, for custom shaders |
//!
//! An image has one or more *layers*, each with one or more *mip levels*. The four bytes of a decoded texel have an
//! *encoding*: linear RGBA, sRGB with alpha, or RGB with a shared exponent, for light brighter than white.

mod block_formats;
#[cfg(feature = "shaders")]
pub mod exact_formats;
pub mod formats;
pub mod images;
