//! Draws the cameras in their order: extracts each one's scene, rasterizes it, and composites it into its target.

pub mod camera_renderer;
pub mod cameras;
