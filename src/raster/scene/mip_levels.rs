//! Lays out a texture's levels, and makes those that it lacks.
//!
//! Each has a border one texel wide that holds what the sampler's wrap mode would give, so a bilinear sample is always
//! two pairs of neighbours.

use std::sync::LazyLock;

use glam::{UVec2, Vec2};

use super::{
    simd_math::*,
    srgb::{Pixel, SRGB_TO_LINEAR},
};
use crate::{parallel, simd::*};

/// The texels that a thread takes at a time.
const TEXELS_PER_JOB: usize = 1 << 17;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum WrapMode {
    Repeat,
    Mirror,
    Clamp,
    Border(Pixel),
}

#[derive(Clone, Copy)]
pub struct MipLayout {
    pub offset: usize,
    pub size: UVec2,
    pub size_f32: Vec2,
}

static SRGB_TO_SQRT_LINEAR: LazyLock<[u32; 256]> =
    LazyLock::new(|| SRGB_TO_LINEAR.map(|linear| (linear.sqrt() * 255.0 + 0.5) as u32));

impl MipLayout {
    /// Where a row starts, after its border.
    fn row_offset(&self, y: u32) -> usize {
        self.offset + (y as usize + 1) * (self.size.x as usize + 2) + 1
    }
}

/// `count` levels and their texels. With `is_srgb`, colours are stored as the square root of their light.
pub fn build_mip_chain(
    size: UVec2,
    count: usize,
    given: &[impl AsRef<[Pixel]> + Sync],
    is_srgb: bool,
    wrap: [WrapMode; 2],
    max_threads: usize,
) -> (Vec<MipLayout>, Vec<u32>) {
    let mut end = 0;
    let place = |index: usize| {
        let (start, size) = (end, (size >> index as u32).max(UVec2::ONE));
        end += (size + 2).element_product() as usize;
        MipLayout { offset: start, size, size_f32: size.as_vec2() }
    };
    let levels: Vec<_> = (0..count).map(place).collect();
    let mut texels = vec![0; end];
    for (index, level) in levels.iter().enumerate() {
        let (before, rest) = texels.split_at_mut(level.row_offset(0));
        let stride = level.size.x as usize + 2;
        let rows_in_band = TEXELS_PER_JOB.div_ceil(stride);
        let bands = rest[..level.size.y as usize * stride].chunks_mut(rows_in_band * stride);
        let mut bands: Vec<_> = bands.zip((0..).step_by(rows_in_band)).collect();
        parallel::for_each_limited(&mut bands, max_threads, |(band, first)| {
            for (row, y) in band.chunks_mut(stride).zip(*first..) {
                let row = &mut row[..level.size.x as usize];
                match given.get(index) {
                    Some(pixels) => encode_row(&pixels.as_ref()[y as usize * row.len()..], is_srgb, row),
                    None => {
                        dispatch!(crate::simd::detected_level(), simd => downsample_row(simd, &levels[index - 1], before, y, is_srgb, row))
                    }
                }
            }
        });
        add_border(level, wrap, &mut texels);
    }
    (levels, texels)
}

pub fn encode_row(pixels: &[Pixel], is_srgb: bool, row: &mut [u32]) {
    let (roots, pairs) = (&*SRGB_TO_SQRT_LINEAR, row.iter_mut().zip(pixels));
    if is_srgb {
        pairs.for_each(|(texel, &[r, g, b, a])| {
            *texel = roots[r as usize] | roots[g as usize] << 8 | roots[b as usize] << 16 | u32::from(a) << 24
        });
    } else {
        pairs.for_each(|(texel, &pixel)| *texel = u32::from_le_bytes(pixel));
    }
}

/// Makes row `y` of the level after `source`.
#[inline(always)]
fn downsample_row<S: Simd>(simd: S, source: &MipLayout, texels: &[u32], y: u32, is_srgb: bool, row: &mut [u32]) {
    let starts = [2 * y, (2 * y + 1).min(source.size.y - 1)].map(|y| source.row_offset(y));
    for (part, x) in row.chunks_mut(LANES).zip((0..).step_by(2 * LANES)) {
        let mut four = [Uints::splat(simd, 0); 4];
        for (pair, start) in four.as_chunks_mut::<2>().0.iter_mut().zip(starts) {
            let (rest, mut padded) = (&texels[start + x..], [0; 2 * LANES]);
            let whole = rest.first_chunk().unwrap_or_else(|| {
                padded[..rest.len()].copy_from_slice(rest);
                &padded
            });
            let (left, right) =
                Uints::from_slice(simd, &whole[..LANES]).deinterleave(Uints::from_slice(simd, &whole[LANES..]));
            *pair = [left, if source.size.x == 1 { left } else { right }];
        }
        let mut mean = Uints::splat(simd, 0);
        for shift in [0, 8, 16, 24] {
            let (is_root, mut sum) = (is_srgb && shift < 24, splat(simd, 0.0));
            for texel in four {
                let value = bit_field_to_float(texel, shift, 8);
                sum += if is_root { value * value } else { value };
            }
            mean |= truncate_to_u32(if is_root { (sum * 0.25).sqrt() } else { sum * 0.25 } + 0.5) << shift;
        }
        part.copy_from_slice(&mean.to_array()[..part.len()]);
    }
}

fn add_border(level: &MipLayout, [across, down]: [WrapMode; 2], texels: &mut [u32]) {
    // What lies before the first of `len` texels, and after the last: another of them, or a colour.
    let outside = |wrap, len: u32| match wrap {
        WrapMode::Repeat => [Ok(len - 1), Ok(0)],
        WrapMode::Mirror | WrapMode::Clamp => [Ok(0), Ok(len - 1)],
        WrapMode::Border(color) => [Err(u32::from_le_bytes(color)); 2],
    };
    let width = level.size.x as usize;
    for row in (0..level.size.y).map(|y| level.row_offset(y)) {
        [texels[row - 1], texels[row + width]] =
            outside(across, level.size.x).map(|x| x.map_or_else(|color| color, |x| texels[row + x as usize]));
    }
    for (start, y) in [level.offset, level.row_offset(level.size.y) - 1].into_iter().zip(outside(down, level.size.y)) {
        match y {
            Ok(y) => texels.copy_within(level.row_offset(y) - 1..=level.row_offset(y) + width, start),
            Err(color) => texels[start..][..width + 2].fill(color),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_texel_is_the_mean_of_four_of_the_level_before() {
        let mut random = fastrand::Rng::with_seed(1);
        for size in [UVec2::new(67, 20), UVec2::new(1, 9), UVec2::new(40, 1)] {
            let pixels: Vec<Pixel> = (0..size.element_product()).map(|_| random.u32(..).to_le_bytes()).collect();
            let (levels, texels) = build_mip_chain(
                size,
                size.max_element().ilog2() as usize + 1,
                &[pixels],
                true,
                [WrapMode::Repeat; 2],
                1,
            );
            let light = |level: &MipLayout, at: UVec2| {
                let at = at.min(level.size - 1);
                glam::Vec4::from(texels[level.row_offset(at.y) + at.x as usize].to_le_bytes().map(f32::from))
            };
            for [source, level] in levels.array_windows() {
                for at in (0..level.size.element_product())
                    .map(|index| UVec2::new(index % level.size.x, index / level.size.x))
                {
                    let four = [UVec2::ZERO, UVec2::X, UVec2::Y, UVec2::ONE].map(|step| light(source, at * 2 + step));
                    let mean = four.iter().map(|texel| texel * texel.with_w(1.0)).sum::<glam::Vec4>() / 4.0;
                    assert!(mean.map(f32::sqrt).with_w(mean.w).abs_diff_eq(light(level, at), 0.501), "{size} {at}");
                }
            }
            assert_eq!(levels.last().map(|last| last.size), Some(UVec2::ONE));
        }
    }
}
