//! The shaders of custom materials, as the software renderer runs them.
//!
//! `faults` needs no graphics driver. `gpu_parity` compares with Bevy's renderer, and so does.

mod faults;
mod gpu_parity;
