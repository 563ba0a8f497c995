//! From a picture in linear light to bytes, and from either to a backdrop for refraction.

use glam::{UVec2, Vec3};

use super::{
    bloom::BloomPyramid,
    grading::GradingSettings,
    hdr_image::{HdrImage, ROWS_PER_JOB, load_pixels},
};
use crate::{
    parallel,
    raster::{
        scene::{Canvas, Pixel, Sampler, TexelEncoding, Texture, WrapMode, encode_rgb9e5, simd_math::*, srgb},
        setup::{PATCH_BATCH_SIZE, ShadingPatch},
    },
    simd::*,
};

pub fn resolve_hdr(
    light: &HdrImage,
    glow: Option<&BloomPyramid>,
    grading: &GradingSettings,
    canvas: &mut Canvas,
    threads: usize,
) {
    let (stride, width) = (canvas.stride, canvas.size.x as usize);
    let mut bands: Vec<_> = canvas.pixels.chunks_mut(stride * ROWS_PER_JOB).zip((0..).step_by(ROWS_PER_JOB)).collect();
    parallel::for_each_limited(&mut bands, threads, |(pixels, first)| {
        let (mut patches, mut lines) = (vec![ShadingPatch::default(); PATCH_BATCH_SIZE], Default::default());
        for (row, y) in pixels.chunks_mut(stride).zip(*first..) {
            let glow = glow.map(|glow| glow.composite_row(y, &mut lines));
            dispatch!(detected_level(), simd => resolve_hdr_row(simd, light, glow, grading, y, &mut patches, &mut row[..width]));
        }
    });
}

/// `glow` is the share that the picture keeps of its own light, and what is added to each channel.
#[inline(always)]
fn resolve_hdr_row<S: Simd>(
    simd: S,
    light: &HdrImage,
    glow: Option<(f32, &[Vec<f32>])>,
    grading: &GradingSettings,
    y: usize,
    patches: &mut [ShadingPatch],
    row: &mut [Pixel],
) {
    let noise = grading.dither_noise(simd, &Lanes(std::array::from_fn(|lane| BAYER_4X4.0[y % 4 * 4 + lane % 4])));
    for (pixels, first) in row.chunks_mut(PATCH_BATCH_SIZE * LANES).zip((0..).step_by(PATCH_BATCH_SIZE * LANES)) {
        let patches = &mut patches[..pixels.len().div_ceil(LANES)];
        for (patch, x) in patches.iter_mut().zip((first..).step_by(LANES)) {
            let (mut color, alpha) = light.read_lanes(simd, x, y);
            if let Some((kept, [r, g, b, ..])) = glow {
                let (r, g, b) = (&r[x..][..LANES], &g[x..][..LANES], &b[x..][..LANES]);
                let added =
                    Vec3x16::new(Floats::from_slice(simd, r), Floats::from_slice(simd, g), Floats::from_slice(simd, b));
                color = color.scale_add(splat(simd, kept), added);
            }
            (patch.color, patch.alpha.0) = (color.store(), alpha.to_array());
        }
        grading.begin_tonemap(simd, noise, patches);
        for (patch, pixels) in patches.iter().zip(pixels.chunks_mut(LANES)) {
            let words = grading.finish_tonemap(simd, noise, patch)
                | truncate_to_u32(patch.alpha.load(simd).mul_add(255.0, 0.5)) << 24;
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
pub enum BackdropSource<'a> {
    Hdr(&'a HdrImage),
    /// Its tone curve is roughly undone, as in Bevy.
    Ldr(&'a Canvas<'a>, &'a GradingSettings),
}

pub fn capture_backdrop(drawn: BackdropSource, size: UVec2, threads: usize) -> Texture {
    let mut texels = vec![[0; 4]; size.element_product() as usize];
    let mut rows: Vec<_> = texels.chunks_mut(size.x as usize).enumerate().collect();
    parallel::for_each_limited(
        &mut rows,
        threads,
        |(y, row)| dispatch!(detected_level(), simd => capture_backdrop_row(simd, drawn, *y, row)),
    );
    let sampler = Sampler {
        address_modes: [WrapMode::Clamp; 3],
        linear_mag_filter: true,
        linear_min_filter: true,
        linear_mipmap_filter: false,
        generates_mips: false,
        lod_clamp: [0.0; 2],
    };
    Texture::new(size, &[texels], TexelEncoding::SharedExponent, sampler, threads)
}

#[inline(always)]
fn capture_backdrop_row<S: Simd>(simd: S, drawn: BackdropSource, y: usize, row: &mut [Pixel]) {
    for (texels, x) in row.chunks_mut(LANES).zip((0..).step_by(LANES)) {
        let color = match drawn {
            BackdropSource::Hdr(light) => light.read_lanes(simd, x, y).0,
            BackdropSource::Ldr(canvas, grading) => {
                let shown =
                    srgb::decode(simd, load_pixels(simd, &canvas.pixels[y * canvas.stride + x..][..texels.len()]));
                let mut again = shown * splat(simd, grading.gain);
                if let Some(table) = &grading.tonemap {
                    again = srgb::decode(simd, table.apply(simd, again));
                }
                shown * (shown.dot(shown) / again.dot(again).max(1e-7)).sqrt()
            }
        };
        let [r, g, b] = color.store();
        for (lane, texel) in texels.iter_mut().enumerate() {
            *texel = encode_rgb9e5(Vec3::new(r.0[lane], g.0[lane], b.0[lane]));
        }
    }
}
