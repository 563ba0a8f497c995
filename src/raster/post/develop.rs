//! From a picture in linear light to bytes, and from either to a backdrop for refraction.

use glam::{UVec2, Vec3};

use super::{
    bloom::Glow,
    grading::Grading,
    light::{BAND, LightPicture, load_pixels},
};
use crate::{
    parallel,
    raster::{
        scene::{Canvas, Encoding, Pixel, Sampler, Texture, Wrap, lanes::*, share_exponent, srgb},
        setup::{BATCH, Patch},
    },
    simd::*,
};

pub fn develop(light: &LightPicture, glow: Option<&Glow>, grading: &Grading, canvas: &mut Canvas, threads: usize) {
    let (stride, width) = (canvas.stride, canvas.size.x as usize);
    let mut bands: Vec<_> = canvas.pixels.chunks_mut(stride * BAND).zip((0..).step_by(BAND)).collect();
    parallel::for_each_limited(&mut bands, threads, |(pixels, first)| {
        let (mut patches, mut lines) = (vec![Patch::default(); BATCH], Default::default());
        for (row, y) in pixels.chunks_mut(stride).zip(*first..) {
            let glow = glow.map(|glow| glow.row(y, &mut lines));
            dispatch!(level(), simd => develop_row(simd, light, glow, grading, y, &mut patches, &mut row[..width]));
        }
    });
}

/// `glow` is the share that the picture keeps of its own light, and what is added to each channel.
#[inline(always)]
fn develop_row<S: Simd>(
    simd: S,
    light: &LightPicture,
    glow: Option<(f32, &[Vec<f32>])>,
    grading: &Grading,
    y: usize,
    patches: &mut [Patch],
    row: &mut [Pixel],
) {
    let noise = grading.noise(simd, &Lanes(std::array::from_fn(|lane| BAYER.0[y % 4 * 4 + lane % 4])));
    for (pixels, first) in row.chunks_mut(BATCH * LANES).zip((0..).step_by(BATCH * LANES)) {
        let patches = &mut patches[..pixels.len().div_ceil(LANES)];
        for (patch, x) in patches.iter_mut().zip((first..).step_by(LANES)) {
            let (mut color, alpha) = light.at(simd, x, y);
            if let Some((kept, [r, g, b, ..])) = glow {
                let (r, g, b) = (&r[x..][..LANES], &g[x..][..LANES], &b[x..][..LANES]);
                let added =
                    Vectors::new(Floats::from_slice(simd, r), Floats::from_slice(simd, g), Floats::from_slice(simd, b));
                color = color.scale_add(splat(simd, kept), added);
            }
            (patch.color, patch.alpha.0) = (color.store(), alpha.to_array());
        }
        grading.begin(simd, noise, patches);
        for (patch, pixels) in patches.iter().zip(pixels.chunks_mut(LANES)) {
            let words = grading.finish(simd, noise, patch) | to_words(patch.alpha.load(simd).mul_add(255.0, 0.5)) << 24;
            let bytes: [Pixel; LANES] = bytemuck::cast(words.to_array());
            match pixels.first_chunk_mut() {
                Some(whole) => *whole = bytes,
                None => pixels.copy_from_slice(&bytes[..pixels.len()]),
            }
        }
    }
}

/// The picture so far.
#[derive(Clone, Copy)]
pub enum Drawn<'a> {
    Light(&'a LightPicture),
    /// Its tone curve is roughly undone, as in Bevy.
    Colors(&'a Canvas<'a>, &'a Grading),
}

pub fn backdrop(drawn: Drawn, size: UVec2, threads: usize) -> Texture {
    let mut texels = vec![[0; 4]; size.element_product() as usize];
    let mut rows: Vec<_> = texels.chunks_mut(size.x as usize).enumerate().collect();
    parallel::for_each_limited(
        &mut rows,
        threads,
        |(y, row)| dispatch!(level(), simd => backdrop_row(simd, drawn, *y, row)),
    );
    let sampler = Sampler {
        wrap: [Wrap::Clamp; 3],
        smooth_magnify: true,
        smooth_minify: true,
        blend_levels: false,
        makes_levels: false,
        level_range: [0.0; 2],
    };
    Texture::new(size, &[texels], Encoding::SharedExponent, sampler, threads)
}

#[inline(always)]
fn backdrop_row<S: Simd>(simd: S, drawn: Drawn, y: usize, row: &mut [Pixel]) {
    for (texels, x) in row.chunks_mut(LANES).zip((0..).step_by(LANES)) {
        let color = match drawn {
            Drawn::Light(light) => light.at(simd, x, y).0,
            Drawn::Colors(canvas, grading) => {
                let shown =
                    srgb::decode(simd, load_pixels(simd, &canvas.pixels[y * canvas.stride + x..][..texels.len()]));
                let mut again = shown * splat(simd, grading.gain);
                if let Some(table) = &grading.tone {
                    again = srgb::decode(simd, table.apply(simd, again));
                }
                shown * (shown.dot(shown) / again.dot(again).max(1e-7)).sqrt()
            }
        };
        let [r, g, b] = color.store();
        for (lane, texel) in texels.iter_mut().enumerate() {
            *texel = share_exponent(Vec3::new(r.0[lane], g.0[lane], b.0[lane]));
        }
    }
}
