//! Writes shaded patches to a tile, blending where their material says so. Most cameras tonemap first, as Bevy does.
//! One with HDR keeps the light itself, in two words for each sample.

use super::{grading::Grading, light};
use crate::{
    raster::{
        scene::{Alpha, Material, Scene, lanes::*, srgb},
        setup::{BLOCKS, Layer, Patch, TileColors},
    },
    simd::*,
};

const OPAQUE: u32 = 0xff00_0000;

/// Where patches go.
pub struct Output<'a> {
    pub scene: &'a Scene,
    pub grading: &'a Grading,
    /// With HDR, the second word of each sample.
    pub high_words: Option<&'a mut TileColors>,
}

impl Output<'_> {
    /// Patches with no layer have all of their pixels' samples.
    pub fn write(&mut self, layer: Option<&Layer>, patches: &mut [Patch], colors: &mut TileColors) {
        for patches in patches.chunk_by_mut(|a, b| a.material == b.material) {
            let material = &self.scene.materials[patches[0].material as usize];
            match &mut self.high_words {
                Some(high) => {
                    dispatch!(level(), simd => write_light(simd, material.alpha, layer, patches, [&mut *colors, high]))
                }
                None => dispatch!(level(), simd => write_colors(simd, self.grading, material, layer, patches, colors)),
            }
        }
    }

    /// Gives each pixel the mean of its samples, in linear light.
    pub fn resolve(&mut self, colors: &mut TileColors) {
        match &mut self.high_words {
            Some(high) => dispatch!(level(), simd => resolve_light(simd, colors, high)),
            None => dispatch!(level(), simd => resolve_colors(simd, colors)),
        }
    }
}

/// Whether a patch simply replaces its block.
#[inline(always)]
fn replaces<S: Simd>(simd: S, mode: Alpha, patch: &Patch, layer: Option<&Layer>, colors: &TileColors) -> bool {
    let block = patch.block % BLOCKS;
    let is_solid = match mode {
        Alpha::Opaque | Alpha::Mask(_) => true,
        Alpha::Blend | Alpha::Premultiplied => {
            patch.alpha.load(simd).simd_ge(1.0).all_true() && !colors.is_split(block)
        }
        Alpha::Add | Alpha::Multiply => false,
    };
    patch.lanes == 0xffff && is_solid && !layer.is_some_and(|layer| layer.is_partial(block))
}

/// A bit for each sample that a patch has, and whether its block must keep samples apart.
#[inline(always)]
fn own_samples<S: Simd>(simd: S, patch: &Patch, layer: Option<&Layer>, colors: &TileColors) -> (Words<S>, bool) {
    let (block, all) = (patch.block % BLOCKS, (1 << colors.sample_count()) - 1);
    let own = match layer {
        Some(layer) if layer.is_partial(block) => layer.samples[block].load(simd),
        _ => Words::splat(simd, all),
    };
    let is_split = colors.is_split(block) || patch.lanes & !bits(own.simd_eq(all)) != 0;
    (mask_of(simd, patch.lanes).select(own, Words::splat(simd, 0)), is_split)
}

#[inline(always)]
fn targets(colors: &mut TileColors, block: usize, is_split: bool) -> &mut [Lanes<u32>] {
    if is_split { colors.samples_of(block) } else { std::slice::from_mut(&mut colors.pixels[block]) }
}

#[inline(always)]
fn write_colors<S: Simd>(
    simd: S,
    grading: &Grading,
    material: &Material,
    layer: Option<&Layer>,
    patches: &mut [Patch],
    colors: &mut TileColors,
) {
    let (noise, mode) = (grading.noise(simd, &BAYER), material.alpha);
    if material.tonemapped {
        grading.begin(simd, noise, patches);
    }
    for patch in patches {
        let encoded = if material.tonemapped {
            grading.finish(simd, noise, patch)
        } else {
            srgb::encode(simd, Vectors::load(simd, &patch.color))
        };
        if replaces(simd, mode, patch, layer, colors) {
            colors.pixels[patch.block % BLOCKS].0 = (encoded | OPAQUE).to_array();
            continue;
        }
        let (own, is_split) = own_samples(simd, patch, layer, colors);
        for (sample, target) in targets(colors, patch.block % BLOCKS, is_split).iter_mut().enumerate() {
            let (old, mut new) = (target.load(simd), encoded | OPAQUE);
            if mode.is_blended() {
                let under = (srgb::decode(simd, old), field(old, 24, 8) * (1.0 / 255.0));
                let (color, alpha) = blend(simd, mode, (srgb::decode(simd, encoded), patch.alpha.load(simd)), under);
                new = srgb::encode(simd, color) | to_words(alpha.mul_add(255.0, 0.5)) << 24;
            }
            target.0 = (own & (1 << sample)).simd_eq(0).select(old, new).to_array();
        }
    }
}

#[inline(always)]
fn write_light<S: Simd>(
    simd: S,
    mode: Alpha,
    layer: Option<&Layer>,
    patches: &[Patch],
    [low, high]: [&mut TileColors; 2],
) {
    for patch in patches {
        let (block, color) = (patch.block % BLOCKS, Vectors::load(simd, &patch.color));
        let opaque = light::pack(color, splat(simd, 1.0));
        if replaces(simd, mode, patch, layer, low) {
            (low.pixels[block].0, high.pixels[block].0) = (opaque[0].to_array(), opaque[1].to_array());
            continue;
        }
        let (own, is_split) = own_samples(simd, patch, layer, low);
        for (sample, (low, high)) in
            targets(low, block, is_split).iter_mut().zip(targets(high, block, is_split)).enumerate()
        {
            let (old, mut new) = ([low.load(simd), high.load(simd)], opaque);
            if mode.is_blended() {
                let (color, alpha) = blend(simd, mode, (color, patch.alpha.load(simd)), light::unpack(old));
                new = light::pack(color, alpha);
            }
            let is_kept = (own & (1 << sample)).simd_eq(0);
            (low.0, high.0) = (is_kept.select(old[0], new[0]).to_array(), is_kept.select(old[1], new[1]).to_array());
        }
    }
}

type WithAlpha<S> = (Vectors<S>, Floats<S>);

#[inline(always)]
fn blend<S: Simd>(simd: S, mode: Alpha, (over, alpha): WithAlpha<S>, (under, old_alpha): WithAlpha<S>) -> WithAlpha<S> {
    let alpha = saturate(alpha);
    let rest = -alpha + 1.0;
    let (color, added_alpha) = match mode {
        Alpha::Add => (over.scale_add(alpha, under), splat(simd, 0.0)),
        Alpha::Multiply => (under * over.scale_add(alpha, Vectors::uniform(rest)), alpha),
        Alpha::Premultiplied => (under.scale_add(rest, over), alpha),
        _ => (under.scale_add(rest, over * alpha), alpha),
    };
    (color, mix(old_alpha, splat(simd, 1.0), added_alpha))
}

#[inline(always)]
fn resolve_colors<S: Simd>(simd: S, colors: &mut TileColors) {
    for block in colors.split_blocks() {
        let samples = colors.samples_of(block);
        let (mut sum, mut alpha) = (Vectors::uniform(splat(simd, 0.0)), Words::splat(simd, 0));
        for sample in &*samples {
            (sum, alpha) = (sum + srgb::decode(simd, sample.load(simd)), alpha + (sample.load(simd) >> 24));
        }
        let count = samples.len() as u32;
        let alpha = (alpha + count / 2) >> count.ilog2();
        colors.pixels[block].0 = (srgb::encode(simd, sum * splat(simd, 1.0 / count as f32)) | alpha << 24).to_array();
    }
    colors.split = [0; LANES];
}

#[inline(always)]
fn resolve_light<S: Simd>(simd: S, low: &mut TileColors, high: &mut TileColors) {
    let share = splat(simd, 1.0 / low.sample_count() as f32);
    for block in low.split_blocks() {
        let (mut sum, mut alpha) = (Vectors::uniform(splat(simd, 0.0)), splat(simd, 0.0));
        for (low, high) in low.samples_of(block).iter().zip(&*high.samples_of(block)) {
            let (color, own_alpha) = light::unpack([low.load(simd), high.load(simd)]);
            (sum, alpha) = (color.scale_add(share, sum), own_alpha.mul_add(share, alpha));
        }
        let words = light::pack(sum, alpha);
        (low.pixels[block].0, high.pixels[block].0) = (words[0].to_array(), words[1].to_array());
    }
    (low.split, high.split) = Default::default();
}
