//! The bindings, structs and functions of Bevy's shader library, as custom shaders meet them.
//!
//! | File | Holds |
//! |---|---|
//! | `bindings` | Which resource each of Bevy's pipelines binds at which group and binding |
//! | `layouts` | The structs in those buffers, and their flags |
//! | `library` | The functions that native code replaces, and how an imported name is recognised |
//! | `materials` | Shader defs, and how Bevy's own materials and shaders are told from a game's |
//! | `ui` | The camera and the vertices with which a `UiMaterial` is drawn |

pub mod bindings;
pub mod layouts;
pub mod library;
pub mod materials;
pub mod ui;
#[cfg(test)]
mod wgsl;
