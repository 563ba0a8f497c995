//! The settings of a camera's post-processing.

use super::{bloom::BloomSettings, fxaa::Fxaa, grading::GradingSettings};

/// What a camera does to its image after shading. An effect that is `None` is off.
#[derive(Clone, Default)]
pub struct PostProcessSettings {
    /// Whether linear light is blended and kept for the whole image, and graded at the end. It must be false for the
    /// A-buffer method and the debug views, which work on bytes.
    pub is_hdr: bool,
    /// It has no effect without HDR.
    pub bloom: Option<BloomSettings>,
    pub grading: GradingSettings,
    pub fxaa: Option<Fxaa>,
}
