//! Which lights reach each pixel.

mod irregular;

pub use irregular::{Casters, Shadows};
