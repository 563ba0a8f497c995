//! From linear light to bytes: blending, bloom, grading, tonemapping, anti-aliasing and scaling.

mod bloom;
mod develop;
mod fxaa;
mod grading;
pub mod inspect;
mod light;
mod output;
mod resample;
mod scale;
mod tone;

pub use bloom::{BloomPyramid, BloomSettings};
pub use develop::{BackdropSource, capture_backdrop, resolve_hdr};
pub use fxaa::Fxaa;
pub use grading::{GradingSections, GradingSettings};
pub use inspect::DebugView;
pub use light::{HdrImage, pack_hdr_pixel};
pub use output::TileWriter;
pub use tone::{Lut3d, Tonemapper, TonemappingLut};
