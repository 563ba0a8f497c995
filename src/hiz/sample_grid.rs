//! Where the renderer takes its samples. The buffer takes the same ones, so it has no lower resolution to close a gap.

use glam::{UVec2, Vec2};

/// A viewport's pixels, and the samples in each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SampleGrid {
    /// In pixels.
    pub size: UVec2,
    /// The samples in a pixel: 1, 2, 4 or 8.
    pub sample_count: u32,
}

impl SampleGrid {
    /// The longest side of a viewport, as on most GPUs.
    pub const MAX_SIDE: u32 = 16_384;

    /// Each sample's position from its pixel's top left corner, top to bottom.
    pub fn sample_positions(self) -> &'static [Vec2] {
        standard_sample_positions(self.sample_count)
    }

    /// The farthest that a sample is from its pixel's centre, along each axis.
    #[inline(always)]
    pub(super) fn max_sample_offset(self) -> f32 {
        // In the standard patterns, no sample is farther out along either axis than the top one.
        0.5 - self.sample_positions()[0].y
    }
}

/// Each sample's position in its pixel, top to bottom, in the standard patterns of Vulkan, Direct3D and Metal.
pub(super) const fn standard_sample_positions(sample_count: u32) -> &'static [Vec2] {
    match sample_count {
        2 => &const { sample_pattern([4, 12]) },
        4 => &const { sample_pattern([6, 14, 2, 10]) },
        8 => &const { sample_pattern([15, 5, 9, 1, 13, 7, 3, 11]) },
        _ => &const { sample_pattern([8]) },
    }
}

/// Makes a pattern from each sample's `x`, in sixteenths of a pixel. The samples are evenly spaced in `y`.
const fn sample_pattern<const SAMPLES: usize>(x_sixteenths: [u8; SAMPLES]) -> [Vec2; SAMPLES] {
    let mut positions = [Vec2::ZERO; SAMPLES];
    let mut index = 0;
    while index < SAMPLES {
        positions[index] = Vec2::new(x_sixteenths[index] as f32 / 16.0, (index as f32 + 0.5) / SAMPLES as f32);
        index += 1;
    }
    positions
}
