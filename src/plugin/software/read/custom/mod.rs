//! Reads the entities whose materials have shaders of their own.

mod attributes;
mod base;
mod bindings;
mod nodes;
mod reader;
mod request;
mod uniforms;

pub use reader::CustomMaterialReader;
pub use request::{AssetReaders, CustomMeshRequest};
pub use uniforms::ViewUniformInputs;
