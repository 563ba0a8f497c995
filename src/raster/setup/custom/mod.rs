//! Feeds a game's own shaders: with vertices, with a triangle's values at its fragments, and with images.

mod feeder;
mod images;
mod varyings;
mod vertices;

pub use feeder::{Feeder, kept_points};
pub use images::{MaterialHost, answer_size};
pub use vertices::shade_vertices;
