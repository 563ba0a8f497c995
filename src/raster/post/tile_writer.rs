//! Writes shaded patches to a tile, blending where their material says so. Most cameras tonemap first, as Bevy does.
//! One with HDR keeps the light itself, in two words for each sample.

use super::{grading::GradingSettings, hdr_image};
use crate::{
    raster::{
        scene::{BlendMode, RasterMaterial, RasterScene, simd_math::*, srgb},
        setup::{BLOCKS_PER_TILE, ShadingPatch, TileColors, VisibilityLayer},
    },
    simd::*,
};

const OPAQUE_ALPHA: u32 = 0xff00_0000;

/// Where patches go.
pub struct TileWriter<'a> {
    pub scene: &'a RasterScene,
    pub grading: &'a GradingSettings,
    /// With HDR, the second word of each sample.
    pub high_words: Option<&'a mut TileColors>,
}

impl TileWriter<'_> {
    /// Patches with no layer have all of their pixels' samples.
    pub fn write(&mut self, layer: Option<&VisibilityLayer>, patches: &mut [ShadingPatch], colors: &mut TileColors) {
        for patches in patches.chunk_by_mut(|a, b| a.material == b.material) {
            let material = &self.scene.materials[patches[0].material as usize];
            match &mut self.high_words {
                Some(high) => {
                    dispatch!(detected_level(), simd => write_hdr(simd, material.blend_mode, layer, patches, [&mut *colors, high]))
                }
                None => {
                    dispatch!(detected_level(), simd => write_ldr(simd, self.grading, material, layer, patches, colors))
                }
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

/// Whether a patch simply replaces its block.
#[inline(always)]
fn overwrites_block<S: Simd>(
    simd: S,
    mode: BlendMode,
    patch: &ShadingPatch,
    layer: Option<&VisibilityLayer>,
    colors: &TileColors,
) -> bool {
    let block = patch.block % BLOCKS_PER_TILE;
    let is_solid = match mode {
        BlendMode::Opaque | BlendMode::Mask(_) => true,
        BlendMode::Blend | BlendMode::Premultiplied => {
            patch.alpha.load(simd).simd_ge(1.0).all_true() && !colors.is_split(block)
        }
        BlendMode::Add | BlendMode::Multiply => false,
    };
    patch.lanes == 0xffff && is_solid && !layer.is_some_and(|layer| layer.is_partial(block))
}

/// A bit for each sample that a patch has, and whether its block must keep samples apart.
#[inline(always)]
fn sample_coverage<S: Simd>(
    simd: S,
    patch: &ShadingPatch,
    layer: Option<&VisibilityLayer>,
    colors: &TileColors,
) -> (Uints<S>, bool) {
    let (block, all) = (patch.block % BLOCKS_PER_TILE, (1 << colors.sample_count()) - 1);
    let own = match layer {
        Some(layer) if layer.is_partial(block) => layer.sample_masks[block].load(simd),
        _ => Uints::splat(simd, all),
    };
    let is_split = colors.is_split(block) || patch.lanes & !movemask(own.simd_eq(all)) != 0;
    (mask_from_bits(simd, patch.lanes).select(own, Uints::splat(simd, 0)), is_split)
}

#[inline(always)]
fn target_samples(colors: &mut TileColors, block: usize, is_split: bool) -> &mut [Lanes<u32>] {
    if is_split { colors.samples_mut(block) } else { std::slice::from_mut(&mut colors.pixels[block]) }
}

#[inline(always)]
fn write_ldr<S: Simd>(
    simd: S,
    grading: &GradingSettings,
    material: &RasterMaterial,
    layer: Option<&VisibilityLayer>,
    patches: &mut [ShadingPatch],
    colors: &mut TileColors,
) {
    let (noise, mode) = (grading.dither_noise(simd, &BAYER_4X4), material.blend_mode);
    if material.tonemapped {
        grading.begin_tonemap(simd, noise, patches);
    }
    for patch in patches {
        let encoded = if material.tonemapped {
            grading.finish_tonemap(simd, noise, patch)
        } else {
            srgb::encode(simd, Vec3x16::load(simd, &patch.color))
        };
        if overwrites_block(simd, mode, patch, layer, colors) {
            colors.pixels[patch.block % BLOCKS_PER_TILE].0 = (encoded | OPAQUE_ALPHA).to_array();
            continue;
        }
        let (own, is_split) = sample_coverage(simd, patch, layer, colors);
        for (sample, target) in target_samples(colors, patch.block % BLOCKS_PER_TILE, is_split).iter_mut().enumerate() {
            let (old, mut new) = (target.load(simd), encoded | OPAQUE_ALPHA);
            if mode.is_blended() {
                let under = (srgb::decode(simd, old), bit_field_to_float(old, 24, 8) * (1.0 / 255.0));
                let (color, alpha) = blend(simd, mode, (srgb::decode(simd, encoded), patch.alpha.load(simd)), under);
                new = srgb::encode(simd, color) | truncate_to_u32(alpha.mul_add(255.0, 0.5)) << 24;
            }
            target.0 = (own & (1 << sample)).simd_eq(0).select(old, new).to_array();
        }
    }
}

#[inline(always)]
fn write_hdr<S: Simd>(
    simd: S,
    mode: BlendMode,
    layer: Option<&VisibilityLayer>,
    patches: &[ShadingPatch],
    [low, high]: [&mut TileColors; 2],
) {
    for patch in patches {
        let (block, color) = (patch.block % BLOCKS_PER_TILE, Vec3x16::load(simd, &patch.color));
        let opaque = hdr_image::pack(color, splat(simd, 1.0));
        if overwrites_block(simd, mode, patch, layer, low) {
            (low.pixels[block].0, high.pixels[block].0) = (opaque[0].to_array(), opaque[1].to_array());
            continue;
        }
        let (own, is_split) = sample_coverage(simd, patch, layer, low);
        for (sample, (low, high)) in
            target_samples(low, block, is_split).iter_mut().zip(target_samples(high, block, is_split)).enumerate()
        {
            let (old, mut new) = ([low.load(simd), high.load(simd)], opaque);
            if mode.is_blended() {
                let (color, alpha) = blend(simd, mode, (color, patch.alpha.load(simd)), hdr_image::unpack(old));
                new = hdr_image::pack(color, alpha);
            }
            let is_kept = (own & (1 << sample)).simd_eq(0);
            (low.0, high.0) = (is_kept.select(old[0], new[0]).to_array(), is_kept.select(old[1], new[1]).to_array());
        }
    }
}

type ColorAndAlpha<S> = (Vec3x16<S>, Floats<S>);

#[inline(always)]
fn blend<S: Simd>(
    simd: S,
    mode: BlendMode,
    (over, alpha): ColorAndAlpha<S>,
    (under, old_alpha): ColorAndAlpha<S>,
) -> ColorAndAlpha<S> {
    let alpha = saturate(alpha);
    let rest = -alpha + 1.0;
    let (color, added_alpha) = match mode {
        BlendMode::Add => (over.scale_add(alpha, under), splat(simd, 0.0)),
        BlendMode::Multiply => (under * over.scale_add(alpha, Vec3x16::from_scalar(rest)), alpha),
        BlendMode::Premultiplied => (under.scale_add(rest, over), alpha),
        _ => (under.scale_add(rest, over * alpha), alpha),
    };
    (color, mix(old_alpha, splat(simd, 1.0), added_alpha))
}

#[inline(always)]
fn resolve_msaa_ldr<S: Simd>(simd: S, colors: &mut TileColors) {
    for block in colors.split_blocks() {
        let samples = colors.samples_mut(block);
        let (mut sum, mut alpha) = (Vec3x16::from_scalar(splat(simd, 0.0)), Uints::splat(simd, 0));
        for sample in &*samples {
            (sum, alpha) = (sum + srgb::decode(simd, sample.load(simd)), alpha + (sample.load(simd) >> 24));
        }
        let count = samples.len() as u32;
        let alpha = (alpha + count / 2) >> count.ilog2();
        colors.pixels[block].0 = (srgb::encode(simd, sum * splat(simd, 1.0 / count as f32)) | alpha << 24).to_array();
    }
    colors.split_masks = [0; LANES];
}

#[inline(always)]
fn resolve_msaa_hdr<S: Simd>(simd: S, low: &mut TileColors, high: &mut TileColors) {
    let share = splat(simd, 1.0 / low.sample_count() as f32);
    for block in low.split_blocks() {
        let (mut sum, mut alpha) = (Vec3x16::from_scalar(splat(simd, 0.0)), splat(simd, 0.0));
        for (low, high) in low.samples_mut(block).iter().zip(&*high.samples_mut(block)) {
            let (color, own_alpha) = hdr_image::unpack([low.load(simd), high.load(simd)]);
            (sum, alpha) = (color.scale_add(share, sum), own_alpha.mul_add(share, alpha));
        }
        let words = hdr_image::pack(sum, alpha);
        (low.pixels[block].0, high.pixels[block].0) = (words[0].to_array(), words[1].to_array());
    }
    (low.split_masks, high.split_masks) = Default::default();
}
