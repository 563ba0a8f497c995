//! Reads the entities whose materials have shaders of their own.

mod attributes;
mod base_material;
mod bindings;
mod reader;
mod request;
mod ui_nodes;
mod uniforms;

pub use reader::CustomMaterialReader;
pub use request::{AssetReaders, CustomMeshRequest};
pub use uniforms::ViewUniformInputs;
