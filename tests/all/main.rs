//! Every test of the public API, in one binary because linking Bevy is slow.

mod command_line;
#[path = "../../examples/common/mod.rs"]
mod common;
mod culling;
mod gpu_parity;
mod saved_scenes;
mod shader;
mod software;
mod support;
#[path = "../../examples/level/views.rs"]
mod views;
