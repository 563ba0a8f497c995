//! Every test of the public API, in one binary because linking Bevy is slow.
//!
//! | Module | What it checks |
//! |---|---|
//! | `culling` | What the plugin culls and keeps, with nothing drawn |
//! | `gpu_parity` | That culling changes no pixel under Bevy's renderer |
//! | `software` | What the software renderer draws |
//! | `shader` | Custom materials in the software renderer |
//! | `saved_scenes` | That the scenes of earlier releases load |
//! | `command_line` | The `level` example, as a program |
//!
//! `support` holds what they share, and defines their terms. A test that needs a graphics driver must have
//! `gpu_parity` in its path, since `--skip parity` is how the slow tests are left out.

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
