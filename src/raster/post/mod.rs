//! From linear light to bytes: blending, bloom, grading, tonemapping, anti-aliasing and scaling.

mod bloom;
pub mod debug_view;
mod fxaa;
mod grading;
mod hdr_image;
mod resample;
mod resolve_hdr;
mod scale;
mod settings;
mod tile_writer;
mod tonemapping;

pub use bloom::{BloomPyramid, BloomSettings};
pub use debug_view::DebugView;
pub use fxaa::Fxaa;
pub use grading::{GradingSections, GradingSettings};
pub use hdr_image::{HdrImage, pack_hdr_pixel};
pub use resolve_hdr::{BackdropSource, capture_backdrop, resolve_hdr};
pub use settings::PostProcessSettings;
pub use tile_writer::TileWriter;
pub use tonemapping::{Lut3d, Tonemapper, TonemappingLut};
