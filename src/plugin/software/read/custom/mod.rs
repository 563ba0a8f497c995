//! Reads the entities whose materials have shaders of their own.

mod attributes;
mod base;
mod bindings;
mod nodes;
mod reader;
mod request;
mod uniforms;

pub use reader::Customs;
pub use request::{Request, Tools};
pub use uniforms::Outlook;
