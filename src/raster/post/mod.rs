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

pub use bloom::{Bloom, Glow};
pub use develop::{Drawn, backdrop, develop};
pub use fxaa::Fxaa;
pub use grading::{Grading, Sections};
pub use inspect::DebugView;
pub use light::{LightPicture, pack_one};
pub use output::Output;
pub use tone::{ToneCurve, ToneTable, Volume};
