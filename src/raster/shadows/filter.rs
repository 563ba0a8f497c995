//! Percentage-closer filtering (Reeves, Salesin and Cook, 1987), over up to 6x6 texels.
//!
//! A row of texels is compared at once, and the bits pick its weight from a table. A weight depends on `s` and `t`,
//! which are how far the point is from one texel's centre to the next, across and down. So weights are summed as
//! *coefficients*, the factors of `1`, `s`, `t` and `s * t` in a `Vec4`, and are evaluated at the end.

use std::sync::LazyLock;

use glam::{Vec2, Vec4};

use super::page::{PAGE_SIZE, PageDepths};
use crate::{
    bevy_compat::shading::GAUSSIAN_SHADOW_TAPS,
    simd::{eight::*, *},
};

/// Five bilinear taps, a texel apart, touch this many texels.
const KERNEL_WIDTH: usize = 6;

/// The filters that a lookup may use, the narrowest first.
#[derive(Clone, Copy)]
pub enum PcfFilter {
    /// One bilinear tap.
    Bilinear,
    /// 3x3 equal taps. They spread as far as Bevy's eight taps do in a cube map of the default size.
    Box,
    /// Castaño's filter of 2013, which Bevy uses for directional and spot lights.
    Gaussian,
}

impl PcfFilter {
    /// How far it reaches from the point along each axis, in texels.
    #[inline(always)]
    pub fn radius(self) -> f32 {
        match self {
            Self::Bilinear => 1.0,
            Self::Box => 2.0,
            Self::Gaussian => 3.0,
        }
    }

    /// Its table of weights.
    #[inline(always)]
    pub fn kernel(self) -> &'static PcfKernel {
        static KERNELS: LazyLock<[PcfKernel; 3]> = LazyLock::new(|| {
            [PcfFilter::Bilinear, PcfFilter::Box, PcfFilter::Gaussian].map(|filter| PcfKernel::new(filter.taps()))
        });
        &KERNELS[self as usize]
    }

    /// The weights of its taps along one axis, which need not sum to 1.
    fn taps(self) -> [f32; KERNEL_WIDTH - 1] {
        match self {
            Self::Bilinear => [0.0, 0.0, 1.0, 0.0, 0.0],
            Self::Box => [0.0, 1.0, 1.0, 1.0, 0.0],
            Self::Gaussian => GAUSSIAN_SHADOW_TAPS,
        }
    }
}

/// Where 16 points read a page.
pub struct PcfTaps {
    /// The index of the top left one of the 6x6 texels.
    pub first_texel: Lanes<u32>,
    pub depth: Lanes<f32>,
}

/// A separable kernel of five taps, each of them bilinear.
pub struct PcfKernel {
    /// How many rows at each end have no weight.
    unused_rows: usize,
    /// For each row and each set of its texels, the coefficients of their weight.
    weights: [[Vec4; 1 << KERNEL_WIDTH]; KERNEL_WIDTH],
}

impl PcfKernel {
    fn new(taps: [f32; KERNEL_WIDTH - 1]) -> Self {
        let total: f32 = taps.iter().sum();
        // Taps past either end weigh nothing. That includes the index that wraps below zero.
        let tap = |index: usize| taps.get(index).map_or(0.0, |tap| tap / total);
        // Along one axis, a texel starts with the weight of its own tap, and moves towards that of the tap before.
        let start_and_gain = |texel: usize| Vec2::new(tap(texel), tap(texel.wrapping_sub(1)) - tap(texel));
        let coefficients = |row: usize, texels: usize| {
            let across: Vec2 = set_bits(texels as u32).map(start_and_gain).sum();
            let down = start_and_gain(row);
            // The kernel is separable, so this is the product of a line in `s` and a line in `t`.
            Vec4::from((across * down.x, across * down.y))
        };
        Self {
            unused_rows: taps.iter().take_while(|&&tap| tap == 0.0).count(),
            weights: std::array::from_fn(|row| std::array::from_fn(|texels| coefficients(row, texels))),
        }
    }

    /// For each of `lanes`, sums the coefficients of the texels that shadow the point: those nearer to the light.
    #[inline(always)]
    pub fn gather<S: Simd>(&self, simd: S, texels: &PageDepths, taps: &PcfTaps, lanes: u32, sums: &mut [Vec4; LANES]) {
        // As a constant, the number of rows lets their loop be unrolled.
        match self.unused_rows {
            0 => self.gather_rows::<S, 0>(simd, texels, taps, lanes, sums),
            1 => self.gather_rows::<S, 1>(simd, texels, taps, lanes, sums),
            _ => self.gather_rows::<S, 2>(simd, texels, taps, lanes, sums),
        }
    }

    #[inline(always)]
    fn gather_rows<S: Simd, const UNUSED_ROWS: usize>(
        &self,
        simd: S,
        texels: &PageDepths,
        taps: &PcfTaps,
        lanes: u32,
        sums: &mut [Vec4; LANES],
    ) {
        /// From the first texel of the first row to the end of the last row's vector.
        const SPAN: usize = (KERNEL_WIDTH - 1) * PAGE_SIZE + LANES8;
        for lane in set_bits(lanes) {
            // The limit spares the bounds checks.
            let first_texel = (taps.first_texel.0[lane] as usize).min(PAGE_SIZE * PAGE_SIZE - SPAN);
            let square = &texels.0[first_texel..][..SPAN];
            let depth = splat8(simd, taps.depth.0[lane]);

            let mut sum = Vec4::ZERO;
            for row in UNUSED_ROWS..KERNEL_WIDTH - UNUSED_ROWS {
                // A vector has two more texels than the kernel, and the modulo drops their bits.
                let row_depths = Floats8::from_slice(simd, &square[row * PAGE_SIZE..][..LANES8]);
                let nearer = movemask8(row_depths.simd_gt(depth));
                sum += self.weights[row][nearer as usize % (1 << KERNEL_WIDTH)];
            }
            sums[lane] = sum;
        }
    }
}

/// Turns the sums of [`PcfKernel::gather`] into each point's occlusion: 1 is shadowed, and 0 is lit.
#[inline(always)]
pub fn evaluate_pcf<S: Simd>(simd: S, sums: &[Vec4; LANES], s: Floats<S>, t: Floats<S>) -> Floats<S> {
    // Transpose the 16 sums into a vector for each coefficient.
    let mut quarters = [s; 4];
    for (quarter, sums) in quarters.iter_mut().zip(sums.as_chunks::<4>().0) {
        *quarter = Floats::from_slice(simd, bytemuck::cast_slice(sums));
    }
    let (first_evens, first_odds) = quarters[0].deinterleave(quarters[1]);
    let (last_evens, last_odds) = quarters[2].deinterleave(quarters[3]);
    let (constant, per_t) = first_evens.deinterleave(last_evens);
    let (per_s, per_s_t) = first_odds.deinterleave(last_odds);

    per_s_t.mul_add(s, per_t).mul_add(t, per_s.mul_add(s, constant))
}
