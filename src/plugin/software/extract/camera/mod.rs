//! Reads a camera's view and its post-process settings: tonemapping, colour grading, bloom and FXAA.

pub mod post_process;
pub mod tonemapping;
pub mod view;
