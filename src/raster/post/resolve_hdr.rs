//! Resolves HDR, which turns an image of linear light into sRGB bytes. It also copies an image of either kind into a
//! *backdrop*, the texture that refracting surfaces read.

use glam::{UVec2, Vec3};

use super::{
    bloom::{BloomPyramid, BloomRow, BloomRowBuffers},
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

/// The pixels of a row that are tonemapped together.
const BATCH_WIDTH: usize = PATCH_BATCH_SIZE * LANES;

const BACKDROP_SAMPLER: Sampler = Sampler {
    address_modes: [WrapMode::Clamp; 3],
    linear_mag_filter: true,
    linear_min_filter: true,
    linear_mipmap_filter: false,
    generates_mips: false,
    lod_clamp: [0.0; 2],
};

/// Adds the bloom to an image's light, and grades, tonemaps and dithers it into a canvas of the same size.
pub fn resolve_hdr(
    image: &HdrImage,
    bloom: Option<&BloomPyramid>,
    grading: &GradingSettings,
    canvas: &mut Canvas,
    threads: usize,
) {
    debug_assert_eq!(image.size, canvas.size, "the HDR image is the size of the canvas");
    let stride = canvas.stride;
    let width = canvas.size.x as usize;
    let mut bands: Vec<_> = canvas.pixels.chunks_mut(stride * ROWS_PER_JOB).zip((0..).step_by(ROWS_PER_JOB)).collect();
    parallel::for_each_limited(&mut bands, threads, |(pixels, first_row)| {
        let mut patches = vec![ShadingPatch::default(); PATCH_BATCH_SIZE];
        let mut bloom_buffers = BloomRowBuffers::default();
        for (row, y) in pixels.chunks_mut(stride).zip(*first_row..) {
            let bloom = bloom.map(|bloom| bloom.row(y, &mut bloom_buffers));
            let row = &mut row[..width];
            dispatch!(detected_level(), simd => resolve_hdr_row(simd, image, bloom, grading, y, &mut patches, row));
        }
    });
}

/// `patches` is scratch memory. Each holds 16 pixels of the row here, and not a 4x4 block.
#[inline(always)]
fn resolve_hdr_row<S: Simd>(
    simd: S,
    image: &HdrImage,
    bloom: Option<BloomRow>,
    grading: &GradingSettings,
    y: usize,
    patches: &mut [ShadingPatch],
    row: &mut [Pixel],
) {
    // One row of the dither's matrix, repeated, gives the same pattern as the tiles have.
    let ranks = Lanes(std::array::from_fn(|lane| BAYER_4X4.0[y % 4 * 4 + lane % 4]));
    let noise = grading.dither_noise(simd, &ranks);

    for (batch, first_x) in row.chunks_mut(BATCH_WIDTH).zip((0..).step_by(BATCH_WIDTH)) {
        // Load a batch of light and add its bloom, and then take all of it through each step of tonemapping.
        let patches = &mut patches[..batch.len().div_ceil(LANES)];
        for (patch, x) in patches.iter_mut().zip((first_x..).step_by(LANES)) {
            let (mut color, alpha) = image.read_lanes(simd, x, y);
            if let Some(bloom) = bloom {
                color = add_bloom(simd, color, bloom, x);
            }
            patch.color = color.store();
            patch.alpha.0 = alpha.to_array();
        }

        grading.begin_tonemap(simd, noise, patches);
        for (patch, pixels) in patches.iter().zip(batch.chunks_mut(LANES)) {
            let words = grading.finish_tonemap(simd, noise, patch) | srgb::encode_alpha(patch.alpha.load(simd));
            store_pixels(words, pixels);
        }
    }
}

/// Blends the bloom into the 16 pixels from `x`.
#[inline(always)]
fn add_bloom<S: Simd>(simd: S, color: Vec3x16<S>, bloom: BloomRow, x: usize) -> Vec3x16<S> {
    let [r, g, b] = bloom.added;
    let added = Vec3x16::new(
        Floats::from_slice(simd, &r[x..][..LANES]),
        Floats::from_slice(simd, &g[x..][..LANES]),
        Floats::from_slice(simd, &b[x..][..LANES]),
    );
    color.scale_add(splat(simd, bloom.image_factor), added)
}

/// Writes up to 16 pixels. A whole vector is copied with a length that the compiler knows.
#[inline(always)]
fn store_pixels<S: Simd>(words: Uints<S>, pixels: &mut [Pixel]) {
    let bytes: [Pixel; LANES] = bytemuck::cast(words.to_array());
    match pixels.first_chunk_mut() {
        Some(whole) => *whole = bytes,
        None => pixels.copy_from_slice(&bytes[..pixels.len()]),
    }
}

/// The image that the passes so far have drawn.
#[derive(Clone, Copy)]
pub enum BackdropSource<'a> {
    Hdr(&'a HdrImage),
    /// Tonemapped bytes, and the settings that made them. The tone curve is roughly undone, as in Bevy.
    Ldr(&'a Canvas<'a>, &'a GradingSettings),
}

/// Copies an image into a texture of linear light.
pub fn capture_backdrop(source: BackdropSource, size: UVec2, threads: usize) -> Texture {
    let mut texels = vec![[0; 4]; size.element_product() as usize];
    let mut rows: Vec<_> = texels.chunks_mut(size.x as usize).enumerate().collect();
    parallel::for_each_limited(&mut rows, threads, |(y, row)| {
        dispatch!(detected_level(), simd => capture_backdrop_row(simd, source, *y, row));
    });
    Texture::new(size, &[texels], TexelEncoding::SharedExponent, BACKDROP_SAMPLER, threads)
}

/// Fills `row` with shared-exponent texels.
#[inline(always)]
fn capture_backdrop_row<S: Simd>(simd: S, source: BackdropSource, y: usize, row: &mut [Pixel]) {
    for (texels, x) in row.chunks_mut(LANES).zip((0..).step_by(LANES)) {
        let color = match source {
            BackdropSource::Hdr(image) => image.read_color(simd, x, y),
            BackdropSource::Ldr(canvas, grading) => {
                let pixels = load_pixels(simd, &canvas.pixels[y * canvas.stride + x..][..texels.len()]);
                undo_tonemapping(simd, srgb::decode(simd, pixels), grading)
            }
        };

        let [r, g, b] = color.store();
        for (lane, texel) in texels.iter_mut().enumerate() {
            *texel = encode_rgb9e5(Vec3::new(r.0[lane], g.0[lane], b.0[lane]));
        }
    }
}

/// Tonemaps a colour a second time, and brightens it by as much as that darkens it. It mirrors
/// `approximate_inverse_tone_mapping` in `bevy_core_pipeline/src/tonemapping/tonemapping_shared.wgsl`.
#[inline(always)]
fn undo_tonemapping<S: Simd>(simd: S, shown: Vec3x16<S>, grading: &GradingSettings) -> Vec3x16<S> {
    let mut mapped_again = shown * splat(simd, grading.gain);
    if let Some(lut) = &grading.tonemap {
        mapped_again = srgb::decode(simd, lut.apply(simd, mapped_again));
    }

    // The factor is the ratio of the two colours' lengths. The least divisor keeps black from giving NaN.
    shown * (shown.dot(shown) / mapped_again.dot(mapped_again).max(1e-7)).sqrt()
}
