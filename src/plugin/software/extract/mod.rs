//! Reads the ECS and its assets into what the renderer draws.

pub mod camera;
#[cfg(feature = "shaders")]
mod custom;
mod instance;
mod light;
mod materials;
mod mesh;
mod prepared_assets;
pub mod scene;
mod sprite;
mod text;
pub mod texture;
pub mod ui;
pub mod unsupported;
