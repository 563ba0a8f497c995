//! The shaders of custom materials, as the software renderer runs them.

pub mod faults;
mod gpu_parity;
