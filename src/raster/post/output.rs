//! The last stage: tonemapping, blending and packing. As in Bevy without HDR, each fragment is
//! tonemapped and then blended in linear light.

use std::sync::Arc;

use super::tone::ToneTable;
use crate::{
    raster::{
        scene::{Alpha, Material, Scene, lanes::*, srgb},
        setup::{BLOCKS, Layer, Patch, TileColors},
    },
    simd::*,
};

const OPAQUE: u32 = 0xff00_0000;

/// How a camera turns light into colours.
#[derive(Clone)]
pub struct Grading {
    pub tone: Option<Arc<ToneTable>>,
    /// What colours are multiplied by before tonemapping.
    pub gain: f32,
    pub dither: bool,
}

impl Default for Grading {
    fn default() -> Self {
        Self { tone: None, gain: 1.0, dither: false }
    }
}

impl Grading {
    /// Writes, or blends, patches of a layer.
    pub fn write(&self, scene: &Scene, layer: &Layer, patches: &mut [Patch], colors: &mut TileColors) {
        for patches in patches.chunk_by_mut(|a, b| a.material == b.material) {
            let material = &scene.materials[patches[0].material as usize];
            dispatch!(level(), simd => self.write_material(simd, material, layer, patches, colors));
        }
    }

    #[inline(always)]
    fn write_material<S: Simd>(
        &self,
        simd: S,
        material: &Material,
        layer: &Layer,
        patches: &mut [Patch],
        colors: &mut TileColors,
    ) {
        for patch in patches.iter_mut().filter(|_| material.tonemapped && self.gain != 1.0) {
            patch.color = (Vectors::load(simd, &patch.color) * splat(simd, self.gain)).store();
        }
        let table = self.tone.as_deref().filter(|_| material.tonemapped);
        if let Some(table) = table {
            for patch in patches.iter_mut() {
                let (compressed, index) = ToneTable::compress(simd, Vectors::load(simd, &patch.color), self.dither);
                (patch.color, patch.tone_index.0) = (compressed.store(), index.to_array());
            }
            for patch in patches.iter_mut() {
                table.fetch(&patch.tone_index, &mut patch.tone_entry);
            }
        }
        for patch in patches {
            let color = Vectors::load(simd, &patch.color);
            let encoded = match table {
                Some(table) => table.finish(simd, color, patch.tone_entry.load(simd), self.dither),
                None => srgb::encode(simd, color),
            };
            put(simd, material.alpha, encoded, patch, layer, colors);
        }
    }
}

#[inline(always)]
fn put<S: Simd>(simd: S, mode: Alpha, encoded: Words<S>, patch: &Patch, layer: &Layer, colors: &mut TileColors) {
    let (block, all) = (patch.block % BLOCKS, (1 << colors.sample_count()) - 1);
    if patch.lanes == 0xffff && !mode.is_blended() && !layer.is_partial(block) {
        colors.pixels[block].0 = (encoded | OPAQUE).to_array();
        return;
    }
    let own = if layer.is_partial(block) { layer.samples[block].load(simd) } else { Words::splat(simd, all) };
    let is_split = colors.is_split(block) || patch.lanes & !bits(own.simd_eq(all)) != 0;
    let targets = if is_split { colors.samples_of(block) } else { std::slice::from_mut(&mut colors.pixels[block]) };
    let own = mask_of(simd, patch.lanes).select(own, Words::splat(simd, 0));
    for (sample, target) in targets.iter_mut().enumerate() {
        let old = target.load(simd);
        let new = if mode.is_blended() {
            blend(simd, mode, encoded, saturate(patch.alpha.load(simd)), old)
        } else {
            encoded | OPAQUE
        };
        target.0 = (own & (1 << sample)).simd_eq(0).select(old, new).to_array();
    }
}

/// Gives each pixel the mean of its samples, in linear light.
pub fn resolve(colors: &mut TileColors) {
    dispatch!(level(), simd => resolve_blocks(simd, colors));
}

#[inline(always)]
fn resolve_blocks<S: Simd>(simd: S, colors: &mut TileColors) {
    for cell in 0..LANES {
        for block in set_bits(colors.split[cell]).map(|block| cell * LANES + block) {
            let samples = colors.samples_of(block);
            let (mut sum, mut alpha) = (Vectors::uniform(splat(simd, 0.0)), Words::splat(simd, 0));
            for sample in &*samples {
                (sum, alpha) = (sum + srgb::decode(simd, sample.load(simd)), alpha + (sample.load(simd) >> 24));
            }
            let count = samples.len() as u32;
            let alpha = (alpha + count / 2) >> count.ilog2();
            colors.pixels[block].0 =
                (srgb::encode(simd, sum * splat(simd, 1.0 / count as f32)) | alpha << 24).to_array();
        }
    }
    colors.split = [0; LANES];
}

#[inline(always)]
fn blend<S: Simd>(simd: S, mode: Alpha, source: Words<S>, alpha: Floats<S>, target: Words<S>) -> Words<S> {
    let (over, under) = (srgb::decode(simd, source), srgb::decode(simd, target));
    let (rest, old_alpha) = (-alpha + 1.0, field(target, 24, 8));
    let (color, added_alpha) = match mode {
        Alpha::Add => (over.scale_add(alpha, under), splat(simd, 0.0)),
        Alpha::Multiply => (under * over.scale_add(alpha, Vectors::uniform(rest)), alpha),
        Alpha::Premultiplied => (under.scale_add(rest, over), alpha),
        _ => (under.scale_add(rest, over * alpha), alpha),
    };
    srgb::encode(simd, color) | to_words(mix(old_alpha, splat(simd, 255.0), added_alpha) + 0.5) << 24
}
