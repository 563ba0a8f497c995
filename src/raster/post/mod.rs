//! From linear light to bytes: tonemapping, dither and scaling, and the views for debugging.

pub mod inspect;
mod output;
mod scale;
mod tone;

pub use inspect::DebugView;
pub use output::{Grading, resolve};
pub use tone::{ToneCurve, ToneTable, Volume};
