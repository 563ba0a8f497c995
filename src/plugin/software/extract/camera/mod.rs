//! Reads a camera's own components.
//!
//! | Module | Reads |
//! |---|---|
//! | [`view`] | All of a camera that decides how its scene looks, as one query |
//! | [`post_process`] | Its colour grading, bloom and FXAA |
//! | [`tonemapping`] | Its tonemapper, as a lookup table |

pub mod post_process;
pub mod tonemapping;
pub mod view;
