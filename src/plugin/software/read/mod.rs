//! Reads the ECS and its assets into what the renderer draws.

#[cfg(feature = "debug_ui")]
pub mod egui;
mod gizmos;
pub mod images;
mod lights;
mod materials;
mod meshes;
mod poses;
mod preparations;
mod rest_mesh;
pub mod scene;
mod stamps;
pub mod ui;
mod unsupported;
pub mod viewpoint;
