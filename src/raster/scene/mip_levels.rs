//! Lays out a texture's mip levels, and makes those that it lacks.
//!
//! Each level has a border one texel wide that holds what the sampler's wrap mode would give, so a bilinear sample is
//! always two pairs of neighbours.

use std::sync::LazyLock;

use glam::{UVec2, Vec2};

use super::{
    simd_math::*,
    srgb::{ALPHA_SHIFT, Pixel, SRGB_TO_LINEAR},
};
use crate::{parallel, simd::*};

/// The texels that a thread takes at a time.
const TEXELS_PER_JOB: usize = 1 << 17;

/// For each sRGB byte, the byte of the square root of its light.
static SRGB_TO_SQRT_LINEAR: LazyLock<[u32; 256]> =
    LazyLock::new(|| SRGB_TO_LINEAR.map(|linear| (linear.sqrt() * 255.0 + 0.5) as u32));

/// What a texture shows outside the coordinates 0 to 1.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum WrapMode {
    Repeat,
    Mirror,
    Clamp,
    /// A fixed colour. Its bytes are stored as they are, whatever the texture's encoding.
    Border(Pixel),
}

/// Where a level is among its texture's texels.
#[derive(Clone, Copy)]
pub struct MipLayout {
    /// The index of its border's first texel.
    pub offset: usize,
    /// Without the border.
    pub size: UVec2,
    pub size_f32: Vec2,
}

impl MipLayout {
    /// The length of a row with its border.
    #[inline(always)]
    pub fn stride(&self) -> usize {
        self.size.x as usize + 2
    }

    /// Where a row starts, after its border.
    fn row_offset(&self, y: u32) -> usize {
        self.offset + (y as usize + 1) * self.stride() + 1
    }
}

/// A texture's levels, from the largest, and the texels of them all.
pub struct MipChain {
    pub mips: Vec<MipLayout>,
    pub texels: Vec<u32>,
}

impl MipChain {
    /// Lays out black levels, each half the last.
    fn allocate(size: UVec2, level_count: usize) -> Self {
        let mut mips = Vec::with_capacity(level_count);
        let mut offset = 0;
        for level in 0..level_count {
            let size = (size >> level as u32).max(UVec2::ONE);
            mips.push(MipLayout { offset, size, size_f32: size.as_vec2() });

            // The border adds a texel on each of the four sides.
            offset += (size + 2).element_product() as usize;
        }
        Self { mips, texels: vec![0; offset] }
    }
}

/// Copies the given levels, and makes each later one from the one before. With `is_srgb`, colours are stored as the
/// square root of their light.
pub fn build_mip_chain(
    size: UVec2,
    level_count: usize,
    given_levels: &[impl AsRef<[Pixel]> + Sync],
    is_srgb: bool,
    wrap: [WrapMode; 2],
    max_threads: usize,
) -> MipChain {
    let MipChain { mips, mut texels } = MipChain::allocate(size, level_count);
    for (index, level) in mips.iter().enumerate() {
        // Threads read the earlier levels while each writes a band of this one's rows.
        let (earlier_texels, rest) = texels.split_at_mut(level.row_offset(0));
        let stride = level.stride();
        let rows_per_band = TEXELS_PER_JOB.div_ceil(stride);
        let bands = rest[..level.size.y as usize * stride].chunks_mut(rows_per_band * stride);
        let mut bands: Vec<_> = bands.zip((0..).step_by(rows_per_band)).collect();

        parallel::for_each_limited(&mut bands, max_threads, |(band, first_row)| {
            for (row, y) in band.chunks_mut(stride).zip(*first_row..) {
                let row = &mut row[..level.size.x as usize];

                // The first level is always given, so a level that is made has one before it.
                if let Some(pixels) = given_levels.get(index) {
                    encode_row(&pixels.as_ref()[y as usize * row.len()..], is_srgb, row);
                } else {
                    let source = &mips[index - 1];
                    dispatch!(detected_level(), simd => downsample_row(simd, source, earlier_texels, y, is_srgb, row));
                }
            }
        });
        add_border(level, wrap, &mut texels);
    }
    MipChain { mips, texels }
}

/// Fills a row with the stored form of as many of `pixels` as fit.
pub fn encode_row(pixels: &[Pixel], is_srgb: bool, row: &mut [u32]) {
    let roots = &*SRGB_TO_SQRT_LINEAR;
    if is_srgb {
        for (texel, &[r, g, b, a]) in row.iter_mut().zip(pixels) {
            *texel = roots[r as usize] | roots[g as usize] << 8 | roots[b as usize] << 16 | u32::from(a) << ALPHA_SHIFT;
        }
    } else {
        for (texel, &pixel) in row.iter_mut().zip(pixels) {
            *texel = u32::from_le_bytes(pixel);
        }
    }
}

/// Makes row `y` of the level after `source`.
#[inline(always)]
fn downsample_row<S: Simd>(simd: S, source: &MipLayout, texels: &[u32], y: u32, is_srgb: bool, row: &mut [u32]) {
    // A source that is one texel high or wide is read twice.
    let upper_start = source.row_offset(2 * y);
    let lower_start = source.row_offset((2 * y + 1).min(source.size.y - 1));
    let is_one_column = source.size.x == 1;

    for (target, x) in row.chunks_mut(LANES).zip((0..).step_by(2 * LANES)) {
        // Near the end of a row, the loads run on past it. Those lanes are dropped when the mean is stored.
        let [upper_left, upper_right] = load_pairs(simd, &texels[upper_start + x..], is_one_column);
        let [lower_left, lower_right] = load_pairs(simd, &texels[lower_start + x..], is_one_column);
        let mean = mean_of_four(simd, [upper_left, upper_right, lower_left, lower_right], is_srgb);
        target.copy_from_slice(&mean.to_array()[..target.len()]);
    }
}

/// The even and the odd ones of the first 32 texels. Those past the end are zero.
#[inline(always)]
fn load_pairs<S: Simd>(simd: S, texels: &[u32], repeats_even: bool) -> [Uints<S>; 2] {
    let mut padded = [0; 2 * LANES];
    let whole = texels.first_chunk().unwrap_or_else(|| {
        padded[..texels.len()].copy_from_slice(texels);
        &padded
    });
    let (even, odd) = Uints::from_slice(simd, &whole[..LANES]).deinterleave(Uints::from_slice(simd, &whole[LANES..]));
    [even, if repeats_even { even } else { odd }]
}

/// The mean of four texels in linear light, encoded as they are.
#[inline(always)]
fn mean_of_four<S: Simd>(simd: S, texels: [Uints<S>; 4], is_srgb: bool) -> Uints<S> {
    let mut packed = Uints::splat(simd, 0);
    for shift in [0, 8, 16, ALPHA_SHIFT] {
        // An sRGB texture's colours are stored as square roots, so squaring gives their light. Alpha is stored as it
        // is.
        let is_root = is_srgb && shift < ALPHA_SHIFT;
        let mut sum = splat(simd, 0.0);
        for texel in texels {
            let value = bit_field_to_float(texel, shift, 8);
            sum += if is_root { value * value } else { value };
        }

        let mean = if is_root { (sum * 0.25).sqrt() } else { sum * 0.25 };
        packed |= truncate_to_u32(mean + 0.5) << shift;
    }
    packed
}

/// What a texel of a border holds.
#[derive(Clone, Copy)]
enum BorderSource {
    /// A copy of this column or row of the level.
    Copy(u32),
    Color(u32),
}

impl WrapMode {
    /// What lies before the first of `len` texels, and what lies after the last.
    fn border_sources(self, len: u32) -> [BorderSource; 2] {
        match self {
            Self::Repeat => [BorderSource::Copy(len - 1), BorderSource::Copy(0)],
            // The first texel of a mirrored copy is the one at the edge, so one texel of border is the same for both.
            Self::Mirror | Self::Clamp => [BorderSource::Copy(0), BorderSource::Copy(len - 1)],
            Self::Border(color) => [BorderSource::Color(u32::from_le_bytes(color)); 2],
        }
    }
}

fn add_border(level: &MipLayout, [wrap_u, wrap_v]: [WrapMode; 2], texels: &mut [u32]) {
    let width = level.size.x as usize;
    for y in 0..level.size.y {
        let row = level.row_offset(y);
        let [left, right] = wrap_u.border_sources(level.size.x).map(|source| match source {
            BorderSource::Copy(x) => texels[row + x as usize],
            BorderSource::Color(color) => color,
        });
        texels[row - 1] = left;
        texels[row + width] = right;
    }

    // Rows are copied with their side borders, which fills the corners.
    let top_start = level.offset;
    let bottom_start = level.row_offset(level.size.y) - 1;
    for (start, source) in [top_start, bottom_start].into_iter().zip(wrap_v.border_sources(level.size.y)) {
        match source {
            BorderSource::Copy(y) => texels.copy_within(level.row_offset(y) - 1..=level.row_offset(y) + width, start),
            BorderSource::Color(color) => texels[start..][..level.stride()].fill(color),
        }
    }
}

#[cfg(test)]
mod tests {
    use glam::Vec4;

    use super::*;

    #[test]
    fn each_texel_is_the_mean_of_four_of_the_level_before() {
        let mut random = fastrand::Rng::with_seed(1);
        for size in [UVec2::new(67, 20), UVec2::new(1, 9), UVec2::new(40, 1)] {
            let pixels: Vec<Pixel> = (0..size.element_product()).map(|_| random.u32(..).to_le_bytes()).collect();
            let level_count = size.max_element().ilog2() as usize + 1;
            let MipChain { mips, texels } =
                build_mip_chain(size, level_count, &[pixels], true, [WrapMode::Repeat; 2], 1);
            let read = |level: &MipLayout, texel: UVec2| {
                let texel = texel.min(level.size - 1);
                Vec4::from(texels[level.row_offset(texel.y) + texel.x as usize].to_le_bytes().map(f32::from))
            };

            for [source, level] in mips.array_windows() {
                for index in 0..level.size.element_product() {
                    let texel = UVec2::new(index % level.size.x, index / level.size.x);
                    let four = [UVec2::ZERO, UVec2::X, UVec2::Y, UVec2::ONE].map(|step| read(source, texel * 2 + step));

                    // Colours are square roots, and alpha is not.
                    let mean = four.iter().map(|bytes| bytes * bytes.with_w(1.0)).sum::<Vec4>() / 4.0;
                    let expected = mean.map(f32::sqrt).with_w(mean.w);
                    assert!(expected.abs_diff_eq(read(level, texel), 0.501), "{size} {texel}");
                }
            }
            assert_eq!(mips.last().map(|last| last.size), Some(UVec2::ONE));
        }
    }
}
