//! Paints user interfaces over a camera's image.
//!
//! | Module | Paints |
//! |---|---|
//! | [`nodes`] | `bevy_ui`'s nodes: their shadows, backgrounds, borders, images and text |
//! | [`gradients`] | The gradients of those, through a lookup table |
//! | `egui` | bevy_egui's meshes |
//!
//! No scene is built: each shape is blended straight into the camera's canvas, at full resolution and after
//! post-processing. Lengths are in physical pixels, with `y` down, unless a comment says otherwise.

#[cfg(feature = "debug_ui")]
pub mod egui;
pub mod gradients;
pub mod nodes;
