//! Feeds a game's own shaders: with vertices, with a triangle's values at its fragments, and with images.

mod fragments;
mod images;
mod varyings;
mod vertices;

pub use fragments::{FragmentShaderRunner, discard_test_points};
pub use images::{MaterialHost, texture_dimensions};
pub use vertices::shade_vertices;
