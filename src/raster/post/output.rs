//! The last stage: tonemapping, blending and packing. As in Bevy without HDR, each fragment is
//! tonemapped and then blended in linear light.

use std::sync::Arc;

use super::tone::ToneTable;
use crate::{
    raster::{
        scene::{Alpha, Scene, lanes::*, srgb},
        setup::{Patch, TileOf},
    },
    simd::*,
};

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
    pub fn write(&self, scene: &Scene, patches: &mut [Patch], colors: &mut TileOf<u32>) {
        dispatch!(level(), simd => {
            let gain = splat(simd, self.gain);
            if let Some(table) = &self.tone {
                for patch in patches.iter_mut() {
                    if scene.materials[patch.material as usize].tonemapped {
                        let (compressed, index) = ToneTable::compress(simd, Vectors::load(simd, &patch.color) * gain, self.dither);
                        (patch.color, patch.tone_index.0) = (compressed.store(), index.to_array());
                    }
                }
                for patch in patches.iter_mut() {
                    table.fetch(&patch.tone_index, &mut patch.tone_entry);
                }
            }
            for patch in patches {
                let (material, color) = (&scene.materials[patch.material as usize], Vectors::load(simd, &patch.color));
                let encoded = match &self.tone {
                    Some(table) if material.tonemapped => table.finish(simd, color, patch.tone_entry.load(simd), self.dither),
                    _ => srgb::encode(simd, if material.tonemapped { color * gain } else { color }),
                };
                let old = colors[patch.block].load(simd);
                let new = if material.alpha.is_blended() { blend(simd, material.alpha, encoded, saturate(patch.alpha.load(simd)), old) } else { encoded | 0xff00_0000 };
                colors[patch.block].0 = mask_of(simd, patch.lanes).select(new, old).to_array();
            }
        });
    }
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
