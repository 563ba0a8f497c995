//! What every other folder builds on: system sets, change detection, and the marker of an app with no GPU.

pub mod change_detection;
pub mod no_gpu;
pub mod sets;
