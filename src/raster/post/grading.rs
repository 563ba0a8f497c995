//! How a camera turns light into colours: colour grading, and then its tone curve.

use std::sync::Arc;

use glam::{Mat3, Vec3};

use super::tonemapping::{LUMINANCE_WEIGHTS, TonemappingLut};
use crate::{
    raster::{
        scene::{simd_math::*, srgb},
        setup::ShadingPatch,
    },
    simd::*,
};

/// How far to each side of their border two sections mix.
const SECTION_MARGIN: f32 = 0.1;

#[derive(Clone)]
pub struct GradingSettings {
    /// In sixths of a turn.
    pub hue_shift: f32,
    pub white_balance: Option<Mat3>,
    pub sections: Option<GradingSections>,
    /// What colours are multiplied by before tonemapping.
    pub gain: f32,
    pub tonemap: Option<Arc<TonemappingLut>>,
    pub post_saturation: f32,
    pub dither: bool,
}

/// Each value is for the shadows, the midtones and the highlights.
#[derive(Clone, Copy)]
pub struct GradingSections {
    pub midtones_range: [f32; 2],
    pub saturation: Vec3,
    pub contrast: Vec3,
    pub gamma: Vec3,
    pub gain: Vec3,
    pub lift: Vec3,
}

impl Default for GradingSettings {
    fn default() -> Self {
        Self {
            hue_shift: 0.0,
            white_balance: None,
            sections: None,
            gain: 1.0,
            tonemap: None,
            post_saturation: 1.0,
            dither: false,
        }
    }
}

impl GradingSettings {
    /// An ordered dither, under half a step either way, given each lane's rank in it.
    #[inline(always)]
    pub(super) fn dither_noise<S: Simd>(&self, simd: S, ranks: &Lanes<f32>) -> Floats<S> {
        if self.dither { ranks.load(simd).mul_add(1.0 / 16.0, -15.0 / 32.0) } else { splat(simd, 0.0) }
    }

    /// All but the last step, [`Grading::finish`].
    #[inline(always)]
    pub(super) fn begin_tonemap<S: Simd>(&self, simd: S, noise: Floats<S>, patches: &mut [ShadingPatch]) {
        if self.hue_shift != 0.0 || self.white_balance.is_some() || self.sections.is_some() || self.gain != 1.0 {
            patches.iter_mut().for_each(|patch| self.grade_in_place(&mut patch.color));
        }
        let Some(table) = self.tonemap.as_deref() else { return };
        for patch in patches.iter_mut() {
            let (compressed, index) = TonemappingLut::compress(simd, Vec3x16::load(simd, &patch.color), noise);
            (patch.color, patch.tonemap_index.0) = (compressed.store(), index.to_array());
        }
        for patch in patches.iter_mut() {
            table.fetch(&patch.tonemap_index, &mut patch.tonemap_entry);
        }
    }

    /// Packed pixels, with an alpha of zero.
    #[inline(always)]
    pub(super) fn finish_tonemap<S: Simd>(&self, simd: S, noise: Floats<S>, patch: &ShadingPatch) -> Uints<S> {
        let color = Vec3x16::load(simd, &patch.color);
        let encoded = match self.tonemap.as_deref() {
            Some(table) => table.finish(simd, color, patch.tonemap_entry.load(simd), noise),
            None => srgb::encode(simd, color),
        };
        if self.post_saturation == 1.0 {
            encoded
        } else {
            self.apply_post_saturation(&Lanes(encoded.to_array())).load(simd)
        }
    }

    /// From linear light to the colour that is shown, which is linear too.
    pub fn tonemap(&self, color: &[Lanes<f32>; 3]) -> [Lanes<f32>; 3] {
        dispatch!(detected_level(), simd => {
            let Vec3x16 { x, y, z } = self.apply_grading(simd, Vec3x16::load(simd, color));
            let (mut channels, zero) = ([x, y, z], splat(simd, 0.0));
            for channel in &mut channels {
                *channel = channel.simd_gt(0.0).select(channel.min(1e9), zero);
            }
            let mut color = Vec3x16::new(channels[0], channels[1], channels[2]);
            if let Some(table) = &self.tonemap {
                color = srgb::decode(simd, table.apply(simd, color));
            }
            adjust_saturation(simd, color, splat(simd, self.post_saturation)).store()
        })
    }

    #[inline(never)]
    fn apply_post_saturation(&self, pixels: &Lanes<u32>) -> Lanes<u32> {
        dispatch!(detected_level(), simd => {
            let color = srgb::decode(simd, pixels.load(simd));
            Lanes(srgb::encode(simd, adjust_saturation(simd, color, splat(simd, self.post_saturation))).to_array())
        })
    }

    #[inline(never)]
    fn grade_in_place(&self, color: &mut [Lanes<f32>; 3]) {
        dispatch!(detected_level(), simd => *color = self.apply_grading(simd, Vec3x16::load(simd, color)).store());
    }

    #[inline(always)]
    fn apply_grading<S: Simd>(&self, simd: S, mut color: Vec3x16<S>) -> Vec3x16<S> {
        let black = Vec3x16::splat(simd, Vec3::ZERO);
        if self.hue_shift != 0.0 {
            color = rotate_hue(simd, color.max(black), self.hue_shift);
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
fn adjust_saturation<S: Simd>(simd: S, color: Vec3x16<S>, amount: Floats<S>) -> Vec3x16<S> {
    let grey = Vec3x16::from_scalar(color.dot(Vec3x16::splat(simd, LUMINANCE_WEIGHTS)));
    (color - grey).scale_add(amount, grey)
}

/// Around the hexagon of HSV, which keeps the greatest and the least channel.
#[inline(always)]
fn rotate_hue<S: Simd>(simd: S, Vec3x16 { x, y, z }: Vec3x16<S>, sixths: f32) -> Vec3x16<S> {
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
    Vec3x16::new(channels[0], channels[1], channels[2])
}

impl GradingSections {
    /// Saturation, contrast, and the slope, offset and power of an ASC colour decision list.
    #[inline(always)]
    fn apply<S: Simd>(&self, simd: S, color: Vec3x16<S>) -> Vec3x16<S> {
        let (level, zero) = ((color.x + color.y + color.z) * (1.0 / 3.0), splat(simd, 0.0));
        let past_shadows = saturate((level - self.midtones_range[0]).mul_add(0.5 / SECTION_MARGIN, 0.5));
        let past_midtones = saturate((level - self.midtones_range[1]).mul_add(0.5 / SECTION_MARGIN, 0.5));
        // At the lower border Bevy mixes the midtones with the highlights' values, and so do we.
        let shadows = past_shadows.simd_gt(0.0).select(zero, splat(simd, 1.0));
        let midtones = past_shadows.simd_lt(1.0).select(past_shadows, -past_midtones + 1.0);
        let shares = Vec3x16::new(shadows, midtones, -(shadows + midtones) + 1.0);
        let mut values = [zero; 5];
        for (value, own) in values.iter_mut().zip([self.saturation, self.contrast, self.gamma, self.gain, self.lift]) {
            *value = shares.dot(Vec3x16::splat(simd, own));
        }
        let [saturation, contrast, gamma, gain, lift] = values;
        let Vec3x16 { x, y, z } = adjust_saturation(simd, color, saturation);
        let mut channels = [x, y, z];
        for channel in &mut channels {
            let graded = (*channel - 0.5).mul_add(contrast, 0.5).mul_add(gain, lift);
            *channel = graded.simd_gt(0.0).select(exp2(simd, log2(simd, graded) / gamma), zero);
        }
        Vec3x16::new(channels[0], channels[1], channels[2])
    }
}
