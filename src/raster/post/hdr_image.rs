//! An image in linear light.
//!
//! A pixel is two words, which hold three floats of 18 bits and 10 bits of alpha. Such a float is an `f32` without its
//! sign and the last 13 bits of its mantissa, so it is as fine as a GPU's half float.
//!
//! | Word | From its highest bit to its lowest |
//! |---|---|
//! | Low | Red (18), the high bits of green (14) |
//! | High | Blue (18), the low bits of green (4), alpha (10) |

use glam::{UVec2, Vec4};

use crate::{
    parallel,
    raster::scene::{Canvas, Pixel, simd_math::*, srgb},
    simd::*,
};

/// The greatest half float.
const MAX_HDR_VALUE: f32 = 65_504.0;
/// How many bits of an `f32`'s mantissa a channel drops.
const DROPPED_BITS: u32 = 13;
/// Where red and blue start in their words.
const CHANNEL_SHIFT: u32 = 14;
const GREEN_LOW_BITS: u32 = 4;
const GREEN_LOW_MASK: u32 = (1 << GREEN_LOW_BITS) - 1;
const ALPHA_BITS: u32 = 10;
const ALPHA_MAX: f32 = ((1 << ALPHA_BITS) - 1) as f32;

/// The rows that a thread takes at a time.
pub const ROWS_PER_JOB: usize = 16;

/// The light of a whole frame, for a camera with HDR.
#[derive(Default)]
pub struct HdrImage {
    pub size: UVec2,
    /// The low words and the high words, row by row. A row is padded to whole pairs of vectors.
    words: [Vec<u32>; 2],
}

/// The two words of each of 16 pixels.
#[derive(Clone, Copy)]
pub struct HdrWords<S: Simd> {
    pub low: Uints<S>,
    pub high: Uints<S>,
}

/// Rounds to the nearest float of 18 bits.
#[inline(always)]
fn to_float18<S: Simd>(channel: Floats<S>) -> Uints<S> {
    // The clamp may leave a negative zero, whose sign bit `abs` clears.
    let bits: Uints<S> = channel.max(0.0).min(MAX_HDR_VALUE).abs().bitcast();

    // Adding half of the last kept bit rounds. A carry out of the mantissa rightly raises the exponent.
    (bits + (1 << (DROPPED_BITS - 1))) >> DROPPED_BITS
}

/// Packs linear light, and an alpha from 0 to 1.
#[inline(always)]
pub fn pack<S: Simd>(color: Vec3x16<S>, alpha: Floats<S>) -> HdrWords<S> {
    let red = to_float18(color.x);
    let green = to_float18(color.y);
    let blue = to_float18(color.z);
    let alpha = truncate_to_u32(alpha.mul_add(ALPHA_MAX, 0.5));
    HdrWords {
        low: red << CHANNEL_SHIFT | green >> GREEN_LOW_BITS,
        high: blue << CHANNEL_SHIFT | (green & GREEN_LOW_MASK) << ALPHA_BITS | alpha,
    }
}

/// The linear light and the alpha of packed pixels.
#[inline(always)]
pub fn unpack<S: Simd>(HdrWords { low, high }: HdrWords<S>) -> (Vec3x16<S>, Floats<S>) {
    // Each channel's bits are moved to just under the sign bit of an `f32`.
    let red = low >> CHANNEL_SHIFT << DROPPED_BITS;
    let blue = high >> CHANNEL_SHIFT << DROPPED_BITS;

    // Shifting left drops red from the low word. Green's last four bits then join from the high word.
    let green_high = low << (u32::BITS - CHANNEL_SHIFT) >> 1;
    let green_low = (high & (GREEN_LOW_MASK << ALPHA_BITS)) << (DROPPED_BITS - ALPHA_BITS);

    let color = Vec3x16::new(red.bitcast(), (green_high | green_low).bitcast(), blue.bitcast());
    (color, bit_field_to_float(high, 0, ALPHA_BITS) * (1.0 / ALPHA_MAX))
}

/// The low and the high word of one linear colour.
pub fn pack_hdr_pixel(color: Vec4) -> [u32; 2] {
    dispatch!(detected_level(), simd => {
        let words = pack(Vec3x16::splat(simd, color.truncate()), saturate(splat(simd, color.w)));
        [words.low[0], words.high[0]]
    })
}

/// Loads up to 16 pixels as words. Spare lanes are zero.
#[inline(always)]
pub fn load_pixels<S: Simd>(simd: S, pixels: &[Pixel]) -> Uints<S> {
    let mut padded = [[0; 4]; LANES];

    // Only the end of a row is copied. A whole vector is loaded from where it is.
    let whole = pixels.first_chunk().unwrap_or_else(|| {
        padded[..pixels.len()].copy_from_slice(pixels);
        &padded
    });
    Uints::load_array_ref(simd, &bytemuck::cast(*whole))
}

impl HdrImage {
    fn stride(&self) -> usize {
        // Bloom reads two vectors at a time, to halve the width.
        (self.size.x as usize).next_multiple_of(2 * LANES)
    }

    /// The pixels keep their light only if the size stays the same.
    pub fn resize(&mut self, size: UVec2) {
        self.size = size;
        let len = self.stride() * size.y as usize;
        for words in &mut self.words {
            words.resize(len, 0);
        }
    }

    /// The low words and the high words, as canvases for tiles to be copied to. Their "pixels" are not sRGB bytes.
    pub fn planes(&mut self) -> [Canvas<'_>; 2] {
        let stride = self.stride();
        self.words.each_mut().map(|words| Canvas { pixels: bytemuck::cast_slice_mut(words), stride, size: self.size })
    }

    /// The light and the alpha of the 16 pixels from `x`, which is a multiple of 16.
    #[inline(always)]
    pub fn read_lanes<S: Simd>(&self, simd: S, x: usize, y: usize) -> (Vec3x16<S>, Floats<S>) {
        debug_assert!(x.is_multiple_of(LANES), "rows are padded only for reads of whole vectors");
        let start = y * self.stride() + x;
        let [low, high] = &self.words;
        unpack(HdrWords {
            low: Uints::from_slice(simd, &low[start..][..LANES]),
            high: Uints::from_slice(simd, &high[start..][..LANES]),
        })
    }

    /// As [`Self::read_lanes`], without the alpha.
    #[inline(always)]
    pub fn read_color<S: Simd>(&self, simd: S, x: usize, y: usize) -> Vec3x16<S> {
        let (color, _) = self.read_lanes(simd, x, y);
        color
    }

    /// Fills the image with what a canvas shows.
    ///
    /// An earlier camera may have left light here that is brighter than white. With `keeps_light`, a pixel keeps its
    /// light if that still encodes to what the canvas shows.
    pub fn load_from_canvas(&mut self, canvas: &Canvas, keeps_light: bool, threads: usize) {
        let stride = self.stride();
        let width = self.size.x as usize;
        let [low, high] = &mut self.words;
        let word_rows = low.chunks_mut(stride).zip(high.chunks_mut(stride));
        let mut rows: Vec<_> = word_rows.zip(canvas.pixels.chunks(canvas.stride)).collect();
        parallel::for_each_limited(&mut rows, threads, |((low, high), pixels)| {
            dispatch!(detected_level(), simd => load_row(simd, &pixels[..width], keeps_light, low, high));
        });
    }
}

#[inline(always)]
fn load_row<S: Simd>(simd: S, pixels: &[Pixel], keeps_light: bool, low: &mut [u32], high: &mut [u32]) {
    const COLOR_MASK: u32 = (1 << srgb::ALPHA_SHIFT) - 1;
    for ((pixels, low), high) in pixels.chunks(LANES).zip(low.as_chunks_mut().0).zip(high.as_chunks_mut().0) {
        let shown = load_pixels(simd, pixels);
        let new = pack(srgb::decode(simd, shown), srgb::decode_alpha(shown));

        // If the old light encodes to other bytes, something has since drawn over the pixel or tonemapped it.
        let old = HdrWords { low: Uints::load_array_ref(simd, low), high: Uints::load_array_ref(simd, high) };

        let (old_color, _) = unpack(old);
        let keeps_old = Mask::splat(simd, keeps_light) & srgb::encode(simd, old_color).simd_eq(shown & COLOR_MASK);
        *low = keeps_old.select(old.low, new.low).to_array();
        *high = keeps_old.select(old.high, new.high).to_array();
    }
}
