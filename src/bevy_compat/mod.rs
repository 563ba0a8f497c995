//! What this crate assumes of Bevy 0.19 that the compiler cannot check: names that are matched as text, binding
//! numbers, the layouts of shader structs, and constants that Bevy keeps private or only in WGSL.
//!
//! Each fact names the file of Bevy that it comes from, and has a test that fails if that file changes it. A port to
//! another version of Bevy starts with `cargo test --release --lib bevy_compat`; `CONTRIBUTING.md` has the checklist.
//!
//! Nothing here imports the rest of the crate.

pub mod app;
pub mod culling;
#[cfg(feature = "software")]
pub mod extract;
#[cfg(feature = "software")]
pub mod post_process;
#[cfg(feature = "software")]
pub mod render_app;
#[cfg(feature = "shaders")]
pub mod shaders;
#[cfg(feature = "software")]
pub mod shading;
pub mod shadow_layers;
pub mod shadows;
#[cfg(test)]
pub mod source;
