//! Extracts the entities whose materials have shaders of their own: it gathers all that those shaders read.
//!
//! | File | Job |
//! |---|---|
//! | `reader` | The way in: makes the renderer's material for an entity |
//! | `request` | What the other extractors hand over |
//! | `specialization` | Chooses between a material's shaders and its fallback |
//! | `attributes` | A mesh's vertices, for a vertex shader |
//! | `bindings` | A material's buffers and images |
//! | `uniforms` | The buffers that Bevy binds for a view and for a mesh |
//! | `base_material` | The `StandardMaterial` under an extension |
//! | `ui_nodes` | Draws a `MaterialNode` |
//!
//! A *fallback* is a material with no shaders that is drawn in place of a custom one. It is the `StandardMaterial` that
//! the custom one extends, or else plain grey. The materials and their compiled shaders come from
//! [`custom_materials`](crate::plugin::software::custom_materials).

mod attributes;
mod base_material;
mod bindings;
mod reader;
mod request;
mod specialization;
mod ui_nodes;
mod uniforms;

pub use reader::CustomMaterialReader;
pub use request::{AssetReaders, CustomMeshRequest};
pub use uniforms::ViewUniformInputs;
