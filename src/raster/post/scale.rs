//! Scales an image from the size at which its scene was drawn to the viewport's.

use glam::UVec2;

use crate::{
    parallel,
    raster::scene::{Canvas, Pixel, decode_pixel, encode_pixel},
    simd::*,
};

/// The rows that a thread takes at a time.
const ROWS_PER_JOB: usize = 32;

/// The two neighbouring columns, or rows, of the source that one of the target reads.
#[derive(Clone, Copy)]
struct BilinearTap {
    first: usize,
    second: usize,
    /// The second one's weight, in 256ths.
    weight: u8,
}

impl BilinearTap {
    /// The second one's weight, from 0 to 1.
    fn fraction(self) -> f32 {
        f32::from(self.weight) / 256.0
    }
}

/// A tap for each pixel of the target along one axis.
fn bilinear_taps(source_len: u32, target_len: u32) -> Vec<BilinearTap> {
    let tap = |index: u32| {
        // This is the pixel's centre in the source, counted from the centre of the source's first pixel.
        let center = (index as f32 + 0.5) * source_len as f32 / target_len as f32 - 0.5;
        let position = center.clamp(0.0, (source_len - 1) as f32);
        let first = position as usize;
        let second = (first + 1).min(source_len as usize - 1);
        BilinearTap { first, second, weight: (position.fract() * 256.0) as u8 }
    };
    (0..target_len).map(tap).collect()
}

impl Canvas<'_> {
    /// Stretches an sRGB image over this canvas with a bilinear filter, which for an image of twice the size is the
    /// mean of four pixels. With `blend`, the image is premultiplied and goes over what the canvas shows.
    pub fn blit_scaled(&mut self, source: &[Pixel], source_size: UVec2, blend: bool, threads: usize) {
        let columns = bilinear_taps(source_size.x, self.size.x);
        let row_taps = bilinear_taps(source_size.y, self.size.y);
        let byte_weights = columns.iter().flat_map(|tap| [tap.weight; 4]).collect();
        let scaler = BilinearScaler { source, source_width: source_size.x as usize, columns, byte_weights };
        let is_plain_upscale = source_size.cmple(self.size).all() && !blend;

        let stride = self.stride;
        let bands = self.pixels.chunks_mut(stride * ROWS_PER_JOB);
        let mut bands: Vec<_> = bands.zip(row_taps.chunks(ROWS_PER_JOB)).collect();
        parallel::for_each_limited(&mut bands, threads, |(pixels, taps)| {
            let rows = pixels.chunks_mut(stride).zip(taps.iter().copied());
            if is_plain_upscale {
                dispatch!(detected_level(), _simd => scaler.upscale_srgb(rows));
            } else {
                scaler.scale_linear(rows, blend);
            }
        });
    }
}

/// Mixes two rows byte by byte. `weights` has the second row's weight for each byte, in 256ths.
#[inline(always)]
fn lerp_bytes(first: &[Pixel], second: &[Pixel], weights: impl Iterator<Item = u8>, mixed: &mut [Pixel]) {
    let pairs = first.as_flattened().iter().zip(second.as_flattened());
    for ((mixed, (&a, &b)), weight) in mixed.as_flattened_mut().iter_mut().zip(pairs).zip(weights.map(u16::from)) {
        // The weights add up to 256, so the sum fits 16 bits, even with the 128 that rounds it.
        *mixed = ((u16::from(a) * (256 - weight) + u16::from(b) * weight + 128) >> 8) as u8;
    }
}

/// A source image, and the horizontal taps that every row of the target shares.
struct BilinearScaler<'a> {
    source: &'a [Pixel],
    source_width: usize,
    /// One for each column of the target.
    columns: Vec<BilinearTap>,
    /// Each column's weight, repeated for each of its four bytes.
    byte_weights: Vec<u8>,
}

/// A row of the source, stretched to the target's width.
struct WidenedRow {
    source_y: Option<usize>,
    pixels: Vec<Pixel>,
}

impl BilinearScaler<'_> {
    fn source_row(&self, y: usize) -> &[Pixel] {
        &self.source[y * self.source_width..][..self.source_width]
    }

    /// The fast path, for enlarging. Neighbouring results are alike, so sRGB can be mixed as it is, with no decoding.
    #[inline(always)]
    fn upscale_srgb<'a>(&self, rows: impl Iterator<Item = (&'a mut [Pixel], BilinearTap)>) {
        let new_row = || vec![[0; 4]; self.columns.len()];
        let mut left = new_row();
        let mut right = new_row();

        // Several rows of the target read each row of the source, so the latest even and odd ones are kept.
        let mut widened = [(); 2].map(|()| WidenedRow { source_y: None, pixels: new_row() });
        for (row, row_tap) in rows {
            for y in [row_tap.first, row_tap.second] {
                let cached = &mut widened[y % 2];
                if cached.source_y == Some(y) {
                    continue;
                }
                cached.source_y = Some(y);

                // Gather each column's two pixels into rows, so that mixing them is a plain loop over bytes.
                let source = self.source_row(y);
                for ((left, right), tap) in left.iter_mut().zip(&mut right).zip(&self.columns) {
                    *left = source[tap.first];
                    *right = source[tap.second];
                }
                lerp_bytes(&left, &right, self.byte_weights.iter().copied(), &mut cached.pixels);
            }

            // The two widened rows are mixed with one weight for every byte.
            let weights = (0..self.byte_weights.len()).map(|_| row_tap.weight);
            lerp_bytes(&widened[row_tap.first % 2].pixels, &widened[row_tap.second % 2].pixels, weights, row);
        }
    }

    /// The general path, which filters and blends in linear light.
    fn scale_linear<'a>(&self, rows: impl Iterator<Item = (&'a mut [Pixel], BilinearTap)>, blend: bool) {
        let mut line = Vec::new();
        for (row, row_tap) in rows {
            // Mix the two rows of the source, and then the two columns.
            let pairs = self.source_row(row_tap.first).iter().zip(self.source_row(row_tap.second));
            line.clear();
            line.extend(pairs.map(|(&a, &b)| decode_pixel(a).lerp(decode_pixel(b), row_tap.fraction())));

            for (pixel, tap) in row.iter_mut().zip(&self.columns) {
                let color = line[tap.first].lerp(line[tap.second], tap.fraction());
                *pixel = encode_pixel(if blend { color + decode_pixel(*pixel) * (1.0 - color.w) } else { color });
            }
        }
    }
}
