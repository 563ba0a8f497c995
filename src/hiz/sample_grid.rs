use glam::{UVec2, Vec2};

/// Where the renderer takes its samples.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SampleGrid {
    pub size: UVec2,
    /// 1, 2, 4 or 8.
    pub sample_count: u32,
}

impl SampleGrid {
    /// The longest side of a viewport, as on most GPUs.
    pub const MAX_SIDE: u32 = 16_384;

    pub fn sample_positions(self) -> &'static [Vec2] {
        standard_sample_positions(self.sample_count)
    }

    /// No sample is farther from its pixel's centre, along each axis.
    #[inline(always)]
    pub(super) fn max_sample_offset(self) -> f32 {
        0.5 - self.sample_positions()[0].y
    }
}

/// Each sample's place in its pixel, top to bottom, in the standard patterns of Vulkan, Direct3D and Metal.
pub(super) const fn standard_sample_positions(samples: u32) -> &'static [Vec2] {
    match samples {
        2 => &const { sample_pattern([4, 12]) },
        4 => &const { sample_pattern([6, 14, 2, 10]) },
        8 => &const { sample_pattern([15, 5, 9, 1, 13, 7, 3, 11]) },
        _ => &const { sample_pattern([8]) },
    }
}

/// From each sample's `x` in sixteenths. They are evenly spaced in `y`.
const fn sample_pattern<const SAMPLES: usize>(across: [u8; SAMPLES]) -> [Vec2; SAMPLES] {
    let (mut places, mut index) = ([Vec2::ZERO; SAMPLES], 0);
    while index < SAMPLES {
        places[index] = Vec2::new(across[index] as f32 / 16.0, (index as f32 + 0.5) / SAMPLES as f32);
        index += 1;
    }
    places
}
