//! Draws the cameras in their order: extracts each one's scene, rasterizes it, and composites it into its target.
//!
//! | Module | Job |
//! |---|---|
//! | [`cameras`] | The system that draws a frame, and the steps of one camera from its target's clear to its UI |
//! | [`queue`] | Which cameras are drawn, into what, and in which order |
//! | [`camera_renderer`] | One camera's scene, from the ECS to a canvas |
//!
//! A *canvas* is a borrowed rectangle of pixels: here, a camera's viewport within its target or its main texture.

pub mod camera_renderer;
pub mod cameras;
mod queue;
