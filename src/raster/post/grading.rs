//! How a camera turns light into colours: colour grading, and then its tone curve.

use std::sync::Arc;

use glam::{Mat3, Vec3};

use super::tone::{LUMINANCE, ToneTable};
use crate::{
    raster::{
        scene::{lanes::*, srgb},
        setup::Patch,
    },
    simd::*,
};

/// How far to each side of their border two sections mix.
const SECTION_MARGIN: f32 = 0.1;

#[derive(Clone)]
pub struct Grading {
    /// In sixths of a turn.
    pub hue_shift: f32,
    pub white_balance: Option<Mat3>,
    pub sections: Option<Sections>,
    /// What colours are multiplied by before tonemapping.
    pub gain: f32,
    pub tone: Option<Arc<ToneTable>>,
    pub post_saturation: f32,
    pub dither: bool,
}

/// Each value is for the shadows, the midtones and the highlights.
#[derive(Clone, Copy)]
pub struct Sections {
    pub midtones: [f32; 2],
    pub saturation: Vec3,
    pub contrast: Vec3,
    pub gamma: Vec3,
    pub gain: Vec3,
    pub lift: Vec3,
}

impl Default for Grading {
    fn default() -> Self {
        Self {
            hue_shift: 0.0,
            white_balance: None,
            sections: None,
            gain: 1.0,
            tone: None,
            post_saturation: 1.0,
            dither: false,
        }
    }
}

impl Grading {
    /// An ordered dither, under half a step either way, given each lane's rank in it.
    #[inline(always)]
    pub(super) fn noise<S: Simd>(&self, simd: S, ranks: &Lanes<f32>) -> Floats<S> {
        if self.dither { ranks.load(simd).mul_add(1.0 / 16.0, -15.0 / 32.0) } else { splat(simd, 0.0) }
    }

    /// All but the last step, [`Grading::finish`].
    #[inline(always)]
    pub(super) fn begin<S: Simd>(&self, simd: S, noise: Floats<S>, patches: &mut [Patch]) {
        if self.hue_shift != 0.0 || self.white_balance.is_some() || self.sections.is_some() || self.gain != 1.0 {
            patches.iter_mut().for_each(|patch| self.grade(&mut patch.color));
        }
        let Some(table) = self.tone.as_deref() else { return };
        for patch in patches.iter_mut() {
            let (compressed, index) = ToneTable::compress(simd, Vectors::load(simd, &patch.color), noise);
            (patch.color, patch.tone_index.0) = (compressed.store(), index.to_array());
        }
        for patch in patches.iter_mut() {
            table.fetch(&patch.tone_index, &mut patch.tone_entry);
        }
    }

    /// Packed pixels, with an alpha of zero.
    #[inline(always)]
    pub(super) fn finish<S: Simd>(&self, simd: S, noise: Floats<S>, patch: &Patch) -> Words<S> {
        let color = Vectors::load(simd, &patch.color);
        let encoded = match self.tone.as_deref() {
            Some(table) => table.finish(simd, color, patch.tone_entry.load(simd), noise),
            None => srgb::encode(simd, color),
        };
        if self.post_saturation == 1.0 { encoded } else { self.saturate(&Lanes(encoded.to_array())).load(simd) }
    }

    /// From linear light to the colour that is shown, which is linear too.
    pub fn tone(&self, color: &[Lanes<f32>; 3]) -> [Lanes<f32>; 3] {
        dispatch!(level(), simd => {
            let Vectors { x, y, z } = self.graded(simd, Vectors::load(simd, color));
            let (mut channels, zero) = ([x, y, z], splat(simd, 0.0));
            for channel in &mut channels {
                *channel = channel.simd_gt(0.0).select(channel.min(1e9), zero);
            }
            let mut color = Vectors::new(channels[0], channels[1], channels[2]);
            if let Some(table) = &self.tone {
                color = srgb::decode(simd, table.apply(simd, color));
            }
            saturated(simd, color, splat(simd, self.post_saturation)).store()
        })
    }

    #[inline(never)]
    fn saturate(&self, pixels: &Lanes<u32>) -> Lanes<u32> {
        dispatch!(level(), simd => {
            let color = srgb::decode(simd, pixels.load(simd));
            Lanes(srgb::encode(simd, saturated(simd, color, splat(simd, self.post_saturation))).to_array())
        })
    }

    #[inline(never)]
    fn grade(&self, color: &mut [Lanes<f32>; 3]) {
        dispatch!(level(), simd => *color = self.graded(simd, Vectors::load(simd, color)).store());
    }

    #[inline(always)]
    fn graded<S: Simd>(&self, simd: S, mut color: Vectors<S>) -> Vectors<S> {
        let black = Vectors::splat(simd, Vec3::ZERO);
        if self.hue_shift != 0.0 {
            color = turn_hue(simd, color.max(black), self.hue_shift);
        }
        if let Some(balance) = self.white_balance {
            color = color.transformed(&[0, 1, 2].map(|row| balance.row(row).extend(0.0))).max(black);
        }
        if let Some(sections) = &self.sections {
            color = sections.apply(simd, color);
        }
        color * splat(simd, self.gain)
    }
}

#[inline(always)]
fn saturated<S: Simd>(simd: S, color: Vectors<S>, amount: Floats<S>) -> Vectors<S> {
    let grey = Vectors::uniform(color.dot(Vectors::splat(simd, LUMINANCE)));
    (color - grey).scale_add(amount, grey)
}

/// Around the hexagon of HSV, which keeps the greatest and the least channel.
#[inline(always)]
fn turn_hue<S: Simd>(simd: S, Vectors { x, y, z }: Vectors<S>, sixths: f32) -> Vectors<S> {
    let most = x.max(y).max(z);
    let chroma = most - x.min(y).min(z);
    let inverse = splat(simd, 1.0) / chroma.max(1e-20);
    let not_red = y.simd_eq(most).select((z - x).mul_add(inverse, 2.0), (x - y).mul_add(inverse, 4.0));
    let hue = x.simd_eq(most).select((y - z) * inverse, not_red) + sixths;
    let mut channels = [hue + 5.0, hue + 3.0, hue + 1.0];
    for channel in &mut channels {
        let place = *channel - (*channel * (1.0 / 6.0)).floor() * 6.0;
        *channel = most - chroma * saturate(place.min(-place + 4.0));
    }
    Vectors::new(channels[0], channels[1], channels[2])
}

impl Sections {
    /// Saturation, contrast, and the slope, offset and power of an ASC colour decision list.
    #[inline(always)]
    fn apply<S: Simd>(&self, simd: S, color: Vectors<S>) -> Vectors<S> {
        let (level, zero) = ((color.x + color.y + color.z) * (1.0 / 3.0), splat(simd, 0.0));
        let past_shadows = saturate((level - self.midtones[0]).mul_add(0.5 / SECTION_MARGIN, 0.5));
        let past_midtones = saturate((level - self.midtones[1]).mul_add(0.5 / SECTION_MARGIN, 0.5));
        // At the lower border Bevy mixes the midtones with the highlights' values, and so do we.
        let shadows = past_shadows.simd_gt(0.0).select(zero, splat(simd, 1.0));
        let midtones = past_shadows.simd_lt(1.0).select(past_shadows, -past_midtones + 1.0);
        let shares = Vectors::new(shadows, midtones, -(shadows + midtones) + 1.0);
        let mut values = [zero; 5];
        for (value, own) in values.iter_mut().zip([self.saturation, self.contrast, self.gamma, self.gain, self.lift]) {
            *value = shares.dot(Vectors::splat(simd, own));
        }
        let [saturation, contrast, gamma, gain, lift] = values;
        let Vectors { x, y, z } = saturated(simd, color, saturation);
        let mut channels = [x, y, z];
        for channel in &mut channels {
            let graded = (*channel - 0.5).mul_add(contrast, 0.5).mul_add(gain, lift);
            *channel = graded.simd_gt(0.0).select(exp2(simd, log2(simd, graded) / gamma), zero);
        }
        Vectors::new(channels[0], channels[1], channels[2])
    }
}
