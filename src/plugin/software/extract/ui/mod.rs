//! Paints `bevy_ui` nodes and egui's meshes over a camera's image.

#[cfg(feature = "debug_ui")]
pub mod egui;
pub mod gradients;
pub mod nodes;
