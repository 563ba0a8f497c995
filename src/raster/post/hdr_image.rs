//! A picture in linear light. A pixel is two words: three floats of 18 bits, as fine as a GPU's halves, and 10 of alpha.

use glam::{UVec2, Vec4};

use crate::{
    parallel,
    raster::scene::{Canvas, Pixel, simd_math::*, srgb},
    simd::*,
};

const MAX_HDR_VALUE: f32 = 65_504.0;
/// The rows that a thread takes at a time.
pub const ROWS_PER_JOB: usize = 16;

#[derive(Default)]
pub struct HdrImage {
    pub size: UVec2,
    /// Row by row. A row is padded to whole pairs of vectors.
    words: [Vec<u32>; 2],
}

#[inline(always)]
fn to_float18<S: Simd>(channel: Floats<S>) -> Uints<S> {
    (channel.max(0.0).min(MAX_HDR_VALUE).abs().bitcast::<Uints<S>>() + (1 << 12)) >> 13
}

#[inline(always)]
pub fn pack<S: Simd>(color: Vec3x16<S>, alpha: Floats<S>) -> [Uints<S>; 2] {
    let green = to_float18(color.y);
    [
        to_float18(color.x) << 14 | green >> 4,
        to_float18(color.z) << 14 | (green & 15) << 10 | truncate_to_u32(alpha.mul_add(1023.0, 0.5)),
    ]
}

#[inline(always)]
pub fn unpack<S: Simd>([low, high]: [Uints<S>; 2]) -> (Vec3x16<S>, Floats<S>) {
    let green = low << 18 >> 1 | (high & (15 << 10)) << 3;
    (
        Vec3x16::new((low >> 14 << 13).bitcast(), green.bitcast(), (high >> 14 << 13).bitcast()),
        bit_field_to_float(high, 0, 10) * (1.0 / 1023.0),
    )
}

pub fn pack_hdr_pixel(color: Vec4) -> [u32; 2] {
    dispatch!(detected_level(), simd => {
        let [low, high] = pack(Vec3x16::splat(simd, color.truncate()), saturate(splat(simd, color.w)));
        [low[0], high[0]]
    })
}

/// Up to 16 pixels.
#[inline(always)]
pub fn load_pixels<S: Simd>(simd: S, pixels: &[Pixel]) -> Uints<S> {
    let mut padded = [[0; 4]; LANES];
    let whole = pixels.first_chunk().unwrap_or_else(|| {
        padded[..pixels.len()].copy_from_slice(pixels);
        &padded
    });
    Uints::load_array_ref(simd, &bytemuck::cast(*whole))
}

impl HdrImage {
    fn stride(&self) -> usize {
        (self.size.x as usize).next_multiple_of(2 * LANES)
    }

    pub fn resize(&mut self, size: UVec2) {
        self.size = size;
        let len = self.stride() * size.y as usize;
        self.words.iter_mut().for_each(|words| words.resize(len, 0));
    }

    pub fn planes(&mut self) -> [Canvas<'_>; 2] {
        let (stride, size) = (self.stride(), self.size);
        self.words.each_mut().map(|words| Canvas { pixels: bytemuck::cast_slice_mut(words), stride, size })
    }

    /// The 16 pixels from `x`, which is a multiple of that.
    #[inline(always)]
    pub fn read_lanes<S: Simd>(&self, simd: S, x: usize, y: usize) -> (Vec3x16<S>, Floats<S>) {
        let start = y * self.stride() + x;
        unpack([
            Uints::from_slice(simd, &self.words[0][start..][..LANES]),
            Uints::from_slice(simd, &self.words[1][start..][..LANES]),
        ])
    }

    /// Starts from what a canvas shows. With `keeps`, a pixel keeps its light if that is what the canvas shows of it:
    /// an earlier camera may have left light that is brighter than white.
    pub fn load_from_canvas(&mut self, canvas: &Canvas, keeps: bool, threads: usize) {
        let (stride, width, [low, high]) = (self.stride(), self.size.x as usize, &mut self.words);
        let mut rows: Vec<_> =
            low.chunks_mut(stride).zip(high.chunks_mut(stride)).zip(canvas.pixels.chunks(canvas.stride)).collect();
        parallel::for_each_limited(&mut rows, threads, |((low, high), pixels)| {
            dispatch!(detected_level(), simd => load_row(simd, &pixels[..width], keeps, low, high));
        });
    }
}

#[inline(always)]
fn load_row<S: Simd>(simd: S, pixels: &[Pixel], keeps: bool, low: &mut [u32], high: &mut [u32]) {
    for ((pixels, low), high) in pixels.chunks(LANES).zip(low.as_chunks_mut().0).zip(high.as_chunks_mut().0) {
        let (pixels, old) =
            (load_pixels(simd, pixels), [Uints::load_array_ref(simd, low), Uints::load_array_ref(simd, high)]);
        let new = pack(srgb::decode(simd, pixels), bit_field_to_float(pixels, 24, 8) * (1.0 / 255.0));
        let is_kept = Mask::splat(simd, keeps) & srgb::encode(simd, unpack(old).0).simd_eq(pixels & 0x00ff_ffff);
        (*low, *high) = (is_kept.select(old[0], new[0]).to_array(), is_kept.select(old[1], new[1]).to_array());
    }
}
