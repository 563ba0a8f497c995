//! Percentage-closer filtering (Reeves, Salesin and Cook, 1987), over up to 6x6 texels.
//!
//! A row of texels is compared at once, and the bits pick its weight from a table.

use std::sync::LazyLock;

use glam::{Vec2, Vec4};

use super::page::{PAGE_SIZE, PageDepths};
use crate::simd::{eight::*, *};

const KERNEL_WIDTH: usize = 6;

/// A separable kernel of five taps, each of them bilinear.
pub struct PcfKernel {
    /// The rows at each end that have no weight.
    unused_rows: usize,
    /// For each row and each set of its texels, their weight: the factors of `1`, `s`, `t` and `s * t`, where
    /// `s` and `t` are how far the point is from one texel's centre to the next.
    weights: [[Vec4; 1 << KERNEL_WIDTH]; KERNEL_WIDTH],
}

/// Bilinear; one that spreads as far as Bevy's eight taps do in a cube map of the default size; and Castano's, of 2013,
/// which Bevy uses for suns and spot lights.
pub static PCF_KERNELS: LazyLock<[PcfKernel; 3]> = LazyLock::new(|| {
    [[0.0, 0.0, 1.0, 0.0, 0.0], [0.0, 1.0, 1.0, 1.0, 0.0], [1.0, 3.0, 4.0, 3.0, 1.0]].map(PcfKernel::new)
});

impl PcfKernel {
    fn new(taps: [f32; 5]) -> Self {
        let tap = |index: usize| taps.get(index).map_or(0.0, |tap| tap / taps.iter().sum::<f32>());
        // A texel's weight at the start of the way, and what it gains by the end.
        let line = |texel: usize| Vec2::new(tap(texel), tap(texel.wrapping_sub(1)) - tap(texel));
        let weight = |row: usize, texels: usize| {
            let across: Vec2 = set_bits(texels as u32).map(line).sum();
            Vec4::from((across * line(row).x, across * line(row).y))
        };
        Self {
            unused_rows: taps.iter().take_while(|&&tap| tap == 0.0).count(),
            weights: std::array::from_fn(|row| std::array::from_fn(|texels| weight(row, texels))),
        }
    }

    /// For the given lanes, writes the weights of the texels that are nearer to the light than the point.
    #[inline(always)]
    pub fn gather<S: Simd>(&self, simd: S, texels: &PageDepths, taps: &PcfTaps, lanes: u32, sums: &mut [Vec4; LANES]) {
        match self.unused_rows {
            0 => self.gather_rows::<S, 0>(simd, texels, taps, lanes, sums),
            1 => self.gather_rows::<S, 1>(simd, texels, taps, lanes, sums),
            _ => self.gather_rows::<S, 2>(simd, texels, taps, lanes, sums),
        }
    }

    #[inline(always)]
    fn gather_rows<S: Simd, const UNUSED: usize>(
        &self,
        simd: S,
        texels: &PageDepths,
        taps: &PcfTaps,
        lanes: u32,
        sums: &mut [Vec4; LANES],
    ) {
        const SPAN: usize = (KERNEL_WIDTH - 1) * PAGE_SIZE + LANES8;
        for lane in set_bits(lanes) {
            let square = &texels.0[(taps.first_texel.0[lane] as usize).min(PAGE_SIZE * PAGE_SIZE - SPAN)..][..SPAN];
            let (depth, mut sum) = (splat8(simd, taps.depth.0[lane]), Vec4::ZERO);
            for row in UNUSED..KERNEL_WIDTH - UNUSED {
                let nearer = movemask8(Floats8::from_slice(simd, &square[row * PAGE_SIZE..][..LANES8]).simd_gt(depth));
                sum += self.weights[row][nearer as usize % (1 << KERNEL_WIDTH)];
            }
            sums[lane] = sum;
        }
    }
}

/// Where 16 points read a page.
pub struct PcfTaps {
    /// The index of the top left texel.
    pub first_texel: Lanes<u32>,
    pub depth: Lanes<f32>,
}

/// The share of each point that is in shadow.
#[inline(always)]
pub fn evaluate_pcf<S: Simd>(simd: S, sums: &[Vec4; LANES], s: Floats<S>, t: Floats<S>) -> Floats<S> {
    let mut quarters = [s; 4];
    for (quarter, sums) in quarters.iter_mut().zip(sums.as_chunks::<4>().0) {
        *quarter = Floats::from_slice(simd, bytemuck::cast_slice(sums));
    }
    let [(even_a, odd_a), (even_b, odd_b)] =
        [quarters[0].deinterleave(quarters[1]), quarters[2].deinterleave(quarters[3])];
    let ((constant, per_t), (per_s, per_both)) = (even_a.deinterleave(even_b), odd_a.deinterleave(odd_b));
    per_both.mul_add(s, per_t).mul_add(t, per_s.mul_add(s, constant))
}
