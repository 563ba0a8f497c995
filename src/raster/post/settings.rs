use super::{bloom::BloomSettings, fxaa::Fxaa, grading::GradingSettings};

/// What follows shading.
#[derive(Clone, Default)]
pub struct PostProcessSettings {
    /// Light is blended and kept for the whole picture, and graded at the end. The A-buffer method and the debug
    /// views, which work on bytes, must not have it.
    pub is_hdr: bool,
    pub bloom: Option<BloomSettings>,
    pub grading: GradingSettings,
    pub fxaa: Option<Fxaa>,
}
