//! 2D drawing over a finished image: user interfaces and line drawings.
//!
//! It blends straight into a canvas of sRGB pixels, with no tiles, depth or tonemapping, through methods of `Canvas`.
//! `paint` draws the shapes of Bevy's UI and lines, and `egui` draws the debug panel's triangles.

#[cfg(feature = "debug_ui")]
mod egui;
pub mod paint;
