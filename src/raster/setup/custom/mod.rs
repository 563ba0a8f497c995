//! Feeds a game's own shaders, which `crate::shader` has turned into programs.
//!
//! - `vertices` runs a vertex shader, and makes a mesh of its output.
//! - `varyings` finds a fragment shader's inputs at a triangle's corners.
//! - `fragments` interpolates those into the interpreter's registers, and runs discard tests.
//! - `images` answers a program's reads of its material's buffers and images.
//!
//! A program runs on a batch of *vectors*, each of 16 lanes. In a fragment shader, a vector is a block of pixels.
//! Registers hold floats, so an integer or a boolean is kept as a float's bits.

mod fragments;
mod images;
mod varyings;
mod vertices;

pub use fragments::{FragmentBlock, FragmentShaderRunner, discard_test_points};
pub use images::{MaterialHost, texture_dimensions};
pub use varyings::CustomInstance;
pub use vertices::shade_vertices;
