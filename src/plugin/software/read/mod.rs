//! Reads the ECS and its assets into what the renderer draws.

#[cfg(feature = "shaders")]
mod custom;
#[cfg(feature = "debug_ui")]
pub mod egui;
mod environment;
#[cfg(feature = "shaders")]
mod exact_formats;
mod flat;
pub mod formats;
mod gizmos;
mod gradients;
pub mod images;
mod lights;
mod look;
mod materials;
mod meshes;
mod objects;
mod poses;
mod preparations;
mod rest_mesh;
pub mod scene;
mod sprites;
mod stamps;
mod text;
mod tone_tables;
pub mod ui;
pub mod unsupported;
pub mod viewpoint;
mod wireframes;
