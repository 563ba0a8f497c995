//! Writes shaded patches to a tile, blending where their material says so, and resolves the tile's MSAA.
//!
//! A camera without HDR tonemaps before it blends, as Bevy does. One with HDR keeps the light itself, in two words for
//! each sample. A block has one colour for each pixel until an edge *splits* it into one for each sample.

use super::{grading::GradingSettings, hdr_image};
use crate::{
    raster::{
        scene::{BlendMode, RasterMaterial, RasterScene, simd_math::*, srgb},
        setup::{BLOCKS_PER_TILE, ShadingPatch, TileColors, VisibilityLayer},
    },
    simd::*,
};

const OPAQUE_ALPHA: u32 = 0xff << srgb::ALPHA_SHIFT;
const ALL_LANES: u32 = 0xffff;

/// Writes patches to a tile's colours, as sRGB bytes or as HDR.
pub struct TileWriter<'a> {
    pub scene: &'a RasterScene,
    pub grading: &'a GradingSettings,
    /// With HDR, the second word of each sample. The first is in the `colors` that each method is given.
    pub high_words: Option<&'a mut TileColors>,
}

impl TileWriter<'_> {
    /// Writes a batch of patches. `layer` tells which samples they cover; without it, they cover all of their pixels'.
    pub fn write(&mut self, layer: Option<&VisibilityLayer>, patches: &mut [ShadingPatch], colors: &mut TileColors) {
        // Each run of one material has one blend mode, and is tonemapped as a batch.
        for patches in patches.chunk_by_mut(|a, b| a.material == b.material) {
            let material = &self.scene.materials[patches[0].material as usize];
            if let Some(high) = &mut self.high_words {
                dispatch!(detected_level(), simd => write_hdr(simd, material.blend_mode, layer, patches, colors, high));
            } else {
                dispatch!(detected_level(), simd => write_ldr(simd, self.grading, material, layer, patches, colors));
            }
        }
    }

    /// Gives each pixel the mean of its samples, in linear light.
    pub fn resolve_msaa(&mut self, colors: &mut TileColors) {
        match &mut self.high_words {
            Some(high) => dispatch!(detected_level(), simd => resolve_msaa_hdr(simd, colors, high)),
            None => dispatch!(detected_level(), simd => resolve_msaa_ldr(simd, colors)),
        }
    }
}

/// A patch's block. The remainder changes no index, and spares the bounds checks.
#[inline(always)]
fn block_of(patch: &ShadingPatch) -> usize {
    patch.block % BLOCKS_PER_TILE
}

/// Whether a patch simply replaces its block.
#[inline(always)]
fn overwrites_block<S: Simd>(
    simd: S,
    mode: BlendMode,
    patch: &ShadingPatch,
    layer: Option<&VisibilityLayer>,
    colors: &TileColors,
) -> bool {
    let block = block_of(patch);
    let is_opaque = match mode {
        BlendMode::Opaque | BlendMode::Mask(_) => true,
        // With an alpha of 1, these blend to the source. But a split block's colours are in its samples, and resolving
        // MSAA would overwrite what is written to its pixels.
        BlendMode::Blend | BlendMode::Premultiplied => {
            patch.alpha.load(simd).simd_ge(1.0).all_true() && !colors.is_split(block)
        }
        BlendMode::Add | BlendMode::Multiply => false,
    };
    patch.lanes == ALL_LANES && is_opaque && !layer.is_some_and(|layer| layer.is_partial(block))
}

/// The samples of its block that a patch covers.
struct SampleCoverage<S: Simd> {
    /// For each pixel, a bit for each sample.
    masks: Uints<S>,
    /// Whether the block must keep its samples apart.
    is_split: bool,
}

impl<S: Simd> SampleCoverage<S> {
    #[inline(always)]
    fn new(simd: S, patch: &ShadingPatch, layer: Option<&VisibilityLayer>, colors: &TileColors) -> Self {
        let block = block_of(patch);
        let all_samples = (1 << colors.sample_count()) - 1;
        let masks = match layer {
            Some(layer) if layer.is_partial(block) => layer.sample_masks[block].load(simd),
            _ => Uints::splat(simd, all_samples),
        };

        // A pixel that the patch covers whole, or not at all, needs no samples of its own.
        let partly_covered_lanes = patch.lanes & !movemask(masks.simd_eq(all_samples));
        Self {
            masks: mask_from_bits(simd, patch.lanes).select(masks, Uints::splat(simd, 0)),
            is_split: colors.is_split(block) || partly_covered_lanes != 0,
        }
    }

    /// The pixels in which the patch does not cover a sample.
    #[inline(always)]
    fn misses(&self, sample: usize) -> Mask<S> {
        (self.masks & (1 << sample)).simd_eq(0)
    }

    /// The words to write to: a vector for each sample if the block is split, and otherwise one for all.
    #[inline(always)]
    fn targets<'a>(&self, colors: &'a mut TileColors, block: usize) -> &'a mut [Lanes<u32>] {
        if self.is_split { colors.samples_mut(block) } else { std::slice::from_mut(&mut colors.pixels[block]) }
    }
}

/// Tonemaps patches of one material, and writes them as sRGB bytes.
#[inline(always)]
fn write_ldr<S: Simd>(
    simd: S,
    grading: &GradingSettings,
    material: &RasterMaterial,
    layer: Option<&VisibilityLayer>,
    patches: &mut [ShadingPatch],
    colors: &mut TileColors,
) {
    let mode = material.blend_mode;
    let noise = grading.dither_noise(simd, &BAYER_4X4);
    if material.tonemapped {
        grading.begin_tonemap(simd, noise, patches);
    }

    for patch in patches {
        let block = block_of(patch);
        let encoded = if material.tonemapped {
            grading.finish_tonemap(simd, noise, patch)
        } else {
            srgb::encode(simd, Vec3x16::load(simd, &patch.color))
        };
        if overwrites_block(simd, mode, patch, layer, colors) {
            colors.pixels[block].0 = (encoded | OPAQUE_ALPHA).to_array();
            continue;
        }

        // Otherwise each vector of samples is read, and replaced in the lanes that the patch covers.
        let coverage = SampleCoverage::new(simd, patch, layer, colors);
        for (sample, target) in coverage.targets(colors, block).iter_mut().enumerate() {
            let old = target.load(simd);
            let mut new = encoded | OPAQUE_ALPHA;
            if mode.is_blended() {
                // Blending is in linear light, as on a GPU's sRGB target.
                let source = (srgb::decode(simd, encoded), patch.alpha.load(simd));
                let destination = (srgb::decode(simd, old), srgb::decode_alpha(old));
                let (color, alpha) = blend(simd, mode, source, destination);
                new = srgb::encode(simd, color) | srgb::encode_alpha(alpha);
            }
            target.0 = coverage.misses(sample).select(old, new).to_array();
        }
    }
}

/// Writes patches of one material as linear light, in the two words of each HDR sample.
#[inline(always)]
fn write_hdr<S: Simd>(
    simd: S,
    mode: BlendMode,
    layer: Option<&VisibilityLayer>,
    patches: &[ShadingPatch],
    low: &mut TileColors,
    high: &mut TileColors,
) {
    for patch in patches {
        let block = block_of(patch);
        let color = Vec3x16::load(simd, &patch.color);
        let opaque = hdr_image::pack(color, splat(simd, 1.0));
        if overwrites_block(simd, mode, patch, layer, low) {
            low.pixels[block].0 = opaque.low.to_array();
            high.pixels[block].0 = opaque.high.to_array();
            continue;
        }

        // The two words are always split together, so the low one answers for both.
        let coverage = SampleCoverage::new(simd, patch, layer, low);
        let targets = coverage.targets(low, block).iter_mut().zip(coverage.targets(high, block));
        for (sample, (low, high)) in targets.enumerate() {
            let old = hdr_image::HdrWords { low: low.load(simd), high: high.load(simd) };
            let mut new = opaque;
            if mode.is_blended() {
                let (color, alpha) = blend(simd, mode, (color, patch.alpha.load(simd)), hdr_image::unpack(old));
                new = hdr_image::pack(color, alpha);
            }

            let keeps_old = coverage.misses(sample);
            low.0 = keeps_old.select(old.low, new.low).to_array();
            high.0 = keeps_old.select(old.high, new.high).to_array();
        }
    }
}

type ColorAndAlpha<S> = (Vec3x16<S>, Floats<S>);

/// Blends a source over a destination, in linear light.
#[inline(always)]
fn blend<S: Simd>(
    simd: S,
    mode: BlendMode,
    (source, alpha): ColorAndAlpha<S>,
    (destination, destination_alpha): ColorAndAlpha<S>,
) -> ColorAndAlpha<S> {
    let alpha = saturate(alpha);
    let transparency = -alpha + 1.0;
    let color = match mode {
        BlendMode::Add => source.scale_add(alpha, destination),
        // The factor runs from white at an alpha of 0 to the source at an alpha of 1.
        BlendMode::Multiply => destination * source.scale_add(alpha, Vec3x16::from_scalar(transparency)),
        BlendMode::Premultiplied => destination.scale_add(transparency, source),
        _ => destination.scale_add(transparency, source * alpha),
    };

    // Added light covers nothing.
    let added_alpha = if matches!(mode, BlendMode::Add) { splat(simd, 0.0) } else { alpha };
    (color, mix(destination_alpha, splat(simd, 1.0), added_alpha))
}

#[inline(always)]
fn resolve_msaa_ldr<S: Simd>(simd: S, colors: &mut TileColors) {
    // A block that was never split has its pixels' colours already.
    for block in colors.split_blocks() {
        let samples = colors.samples_mut(block);
        let mut color_sum = Vec3x16::from_scalar(splat(simd, 0.0));
        let mut alpha_sum = Uints::splat(simd, 0);
        for sample in &*samples {
            let words = sample.load(simd);
            color_sum = color_sum + srgb::decode(simd, words);
            alpha_sum += words >> srgb::ALPHA_SHIFT;
        }

        // The count is a power of two, so a shift divides by it.
        let count = samples.len() as u32;
        let alpha = (alpha_sum + count / 2) >> count.ilog2();
        let color = color_sum * splat(simd, 1.0 / count as f32);
        colors.pixels[block].0 = (srgb::encode(simd, color) | alpha << srgb::ALPHA_SHIFT).to_array();
    }
    colors.split_masks = [0; LANES];
}

#[inline(always)]
fn resolve_msaa_hdr<S: Simd>(simd: S, low: &mut TileColors, high: &mut TileColors) {
    let weight = splat(simd, 1.0 / low.sample_count() as f32);
    for block in low.split_blocks() {
        let mut mean_color = Vec3x16::from_scalar(splat(simd, 0.0));
        let mut mean_alpha = splat(simd, 0.0);
        for (low, high) in low.samples_mut(block).iter().zip(&*high.samples_mut(block)) {
            let (color, alpha) = hdr_image::unpack(hdr_image::HdrWords { low: low.load(simd), high: high.load(simd) });
            mean_color = color.scale_add(weight, mean_color);
            mean_alpha = alpha.mul_add(weight, mean_alpha);
        }

        let words = hdr_image::pack(mean_color, mean_alpha);
        low.pixels[block].0 = words.low.to_array();
        high.pixels[block].0 = words.high.to_array();
    }
    low.split_masks = [0; LANES];
    high.split_masks = [0; LANES];
}
