//! From the size at which a scene was drawn to the viewport's.

use glam::UVec2;

use crate::{
    parallel,
    raster::scene::{Canvas, Pixel, decode_pixel, encode_pixel},
    simd::*,
};

/// The rows that a thread takes at a time.
const ROWS_PER_JOB: usize = 32;

/// Two neighbours in the picture, and the second one's share in 256ths.
#[derive(Clone, Copy)]
struct BilinearTap {
    first: usize,
    second: usize,
    weight: u8,
}

/// One for each of `count` pixels that span `len` of the picture's.
fn bilinear_taps(len: u32, count: u32) -> Vec<BilinearTap> {
    let tap = |index: u32| {
        let position = ((index as f32 + 0.5) * len as f32 / count as f32 - 0.5).clamp(0.0, (len - 1) as f32);
        let first = position as usize;
        BilinearTap { first, second: (first + 1).min(len as usize - 1), weight: (position.fract() * 256.0) as u8 }
    };
    (0..count).map(tap).collect()
}

struct BilinearScaler<'a> {
    source: &'a [Pixel],
    width: usize,
    columns: Vec<BilinearTap>,
    /// Each column's, for each of its bytes.
    column_weights: Vec<u8>,
}

impl Canvas<'_> {
    /// Stretches a picture over this canvas with a bilinear filter, which at twice the size is
    /// the mean of four pixels. With `blend`, the picture is premultiplied and goes over what is there.
    pub fn blit_scaled(&mut self, picture: &[Pixel], size: UVec2, blend: bool, threads: usize) {
        let (columns, rows) = (bilinear_taps(size.x, self.size.x), bilinear_taps(size.y, self.size.y));
        let shares = columns.iter().flat_map(|tap| [tap.weight; 4]).collect();
        let stretch = BilinearScaler { source: picture, width: size.x as usize, columns, column_weights: shares };
        let (stride, is_enlarging) = (self.stride, size.cmple(self.size).all() && !blend);
        let mut bands: Vec<_> = self.pixels.chunks_mut(stride * ROWS_PER_JOB).zip(rows.chunks(ROWS_PER_JOB)).collect();
        parallel::for_each_limited(&mut bands, threads, |(pixels, taps)| {
            let rows = pixels.chunks_mut(stride).zip(taps.iter().copied());
            if is_enlarging {
                dispatch!(detected_level(), _simd => stretch.upscale_srgb(rows));
            } else {
                stretch.scale_linear(rows, blend);
            }
        });
    }
}

#[inline(always)]
fn lerp_bytes(first: &[Pixel], second: &[Pixel], shares: impl Iterator<Item = u8>, mixed: &mut [Pixel]) {
    let pairs = first.as_flattened().iter().zip(second.as_flattened());
    for ((mixed, (&a, &b)), share) in mixed.as_flattened_mut().iter_mut().zip(pairs).zip(shares.map(u16::from)) {
        *mixed = ((u16::from(a) * (256 - share) + u16::from(b) * share + 128) >> 8) as u8;
    }
}

impl BilinearScaler<'_> {
    fn row(&self, y: usize) -> &[Pixel] {
        &self.source[y * self.width..][..self.width]
    }

    /// It needs no decoding: neighbours are alike, so sRGB can be mixed as it is.
    #[inline(always)]
    fn upscale_srgb<'a>(&self, rows: impl Iterator<Item = (&'a mut [Pixel], BilinearTap)>) {
        let [mut left, mut right, upper, lower] = [(); 4].map(|()| vec![[0; 4]; self.columns.len()]);
        // Two of the picture's rows, widened. Even ones are in the first.
        let mut widened = [(usize::MAX, upper), (usize::MAX, lower)];
        for (row, down) in rows {
            for y in [down.first, down.second] {
                let (held, line) = &mut widened[y % 2];
                if std::mem::replace(held, y) != y {
                    let source = self.row(y);
                    for ((left, right), tap) in left.iter_mut().zip(&mut right).zip(&self.columns) {
                        (*left, *right) = (source[tap.first], source[tap.second]);
                    }
                    lerp_bytes(&left, &right, self.column_weights.iter().copied(), line);
                }
            }
            let shares = (0..self.column_weights.len()).map(|_| down.weight);
            lerp_bytes(&widened[down.first % 2].1, &widened[down.second % 2].1, shares, row);
        }
    }

    fn scale_linear<'a>(&self, rows: impl Iterator<Item = (&'a mut [Pixel], BilinearTap)>, blend: bool) {
        let mut line = Vec::new();
        for (row, down) in rows {
            let pairs = self.row(down.first).iter().zip(self.row(down.second));
            line.clear();
            line.extend(pairs.map(|(&a, &b)| decode_pixel(a).lerp(decode_pixel(b), f32::from(down.weight) / 256.0)));
            for (pixel, tap) in row.iter_mut().zip(&self.columns) {
                let color = line[tap.first].lerp(line[tap.second], f32::from(tap.weight) / 256.0);
                *pixel = encode_pixel(if blend { color + decode_pixel(*pixel) * (1.0 - color.w) } else { color });
            }
        }
    }
}
