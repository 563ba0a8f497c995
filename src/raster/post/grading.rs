//! How a camera turns light into colours: colour grading, its tone curve, and dither.
//!
//! The steps and their order mirror `tone_mapping` in `bevy_core_pipeline/src/tonemapping/tonemapping_shared.wgsl`.

use std::sync::Arc;

use glam::{Mat3, Vec3};

use super::tonemapping::TonemappingLut;
use crate::{
    bevy_compat::post_process::tonemapping::{DITHER_WIDTH, GRADING_SECTION_MARGIN, LUMINANCE_WEIGHTS},
    raster::{
        scene::{simd_math::*, srgb},
        setup::ShadingPatch,
    },
    simd::*,
};

/// Keeps infinite light from becoming NaN in the saturation step.
const MAX_LIGHT: f32 = 1e9;

/// A camera's `ColorGrading`, `Tonemapping` and `DebandDither`. The fields are in the order in which they apply.
#[derive(Clone)]
pub struct GradingSettings {
    /// In sixths of a turn.
    pub hue_shift: f32,
    /// A transform of linear colours.
    pub white_balance: Option<Mat3>,
    pub sections: Option<GradingSections>,
    /// What colours are multiplied by before tonemapping.
    pub gain: f32,
    /// The lookup table of the tone curve. Without one, colours are only clamped and encoded.
    pub tonemap: Option<Arc<TonemappingLut>>,
    /// Whether the table's result is dithered.
    pub dither: bool,
    /// 0 gives grey, and 1 changes nothing.
    pub post_saturation: f32,
}

/// Grading that depends on brightness. The components of each vector are for the shadows, the midtones and the
/// highlights.
#[derive(Clone, Copy)]
pub struct GradingSections {
    /// The means of the three channels at which the midtones start and end.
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
            dither: false,
            post_saturation: 1.0,
        }
    }
}

impl GradingSettings {
    /// The noise of an ordered dither, under half a step either way, given each lane's rank from 0 to 15.
    #[inline(always)]
    pub(super) fn dither_noise<S: Simd>(&self, simd: S, ranks: &Lanes<f32>) -> Floats<S> {
        const STEP: f32 = DITHER_WIDTH / 16.0;
        const MIDDLE_RANK: f32 = 7.5;
        if self.dither { ranks.load(simd).mul_add(STEP, -MIDDLE_RANK * STEP) } else { splat(simd, 0.0) }
    }

    /// Grades a batch of patches and reads their entries of the table. Their colours are then fit only for
    /// [`Self::finish_tonemap`].
    #[inline(always)]
    pub(super) fn begin_tonemap<S: Simd>(&self, simd: S, noise: Floats<S>, patches: &mut [ShadingPatch]) {
        // With default grading, this step would change nothing.
        if self.hue_shift != 0.0 || self.white_balance.is_some() || self.sections.is_some() || self.gain != 1.0 {
            for patch in patches.iter_mut() {
                self.grade_in_place(&mut patch.color);
            }
        }

        // Each step has a loop of its own, so that no load from the table waits for its index to be stored.
        let Some(lut) = self.tonemap.as_deref() else { return };
        for patch in patches.iter_mut() {
            let (compressed, index) = TonemappingLut::compress(simd, Vec3x16::load(simd, &patch.color), noise);
            patch.color = compressed.store();
            patch.tonemap_index.0 = index.to_array();
        }
        for patch in patches.iter_mut() {
            lut.fetch(&patch.tonemap_index, &mut patch.tonemap_entry);
        }
    }

    /// The packed sRGB pixels of a patch that has been through [`Self::begin_tonemap`], with an alpha of zero.
    #[inline(always)]
    pub(super) fn finish_tonemap<S: Simd>(&self, simd: S, noise: Floats<S>, patch: &ShadingPatch) -> Uints<S> {
        let color = Vec3x16::load(simd, &patch.color);
        let encoded = match self.tonemap.as_deref() {
            Some(lut) => lut.finish(simd, color, patch.tonemap_entry.load(simd), noise),
            None => srgb::encode(simd, color),
        };

        // The table gives bytes, so saturation after it has to decode them and encode them again.
        if self.post_saturation == 1.0 {
            encoded
        } else {
            self.apply_post_saturation(&Lanes(encoded.to_array())).load(simd)
        }
    }

    /// From linear light to the colour that is shown, which is linear too. It is for a custom shader that calls Bevy's
    /// tonemapping itself, and has no dither.
    pub fn grade_and_tonemap(&self, color: &[Lanes<f32>; 3]) -> [Lanes<f32>; 3] {
        dispatch!(detected_level(), simd => {
            let Vec3x16 { x, y, z } = self.apply_grading(simd, Vec3x16::load(simd, color));
            let mut color = Vec3x16::new(clamp_light(simd, x), clamp_light(simd, y), clamp_light(simd, z));
            if let Some(lut) = &self.tonemap {
                // The table also encodes to sRGB, which is undone here.
                color = srgb::decode(simd, lut.apply(simd, color));
            }
            adjust_saturation(simd, color, splat(simd, self.post_saturation)).store()
        })
    }

    /// Few cameras need this or `grade_in_place`, so both stay out of their callers' loops.
    #[inline(never)]
    fn apply_post_saturation(&self, pixels: &Lanes<u32>) -> Lanes<u32> {
        dispatch!(detected_level(), simd => {
            let color = srgb::decode(simd, pixels.load(simd));
            let saturated = adjust_saturation(simd, color, splat(simd, self.post_saturation));
            Lanes(srgb::encode(simd, saturated).to_array())
        })
    }

    #[inline(never)]
    fn grade_in_place(&self, color: &mut [Lanes<f32>; 3]) {
        dispatch!(detected_level(), simd => *color = self.apply_grading(simd, Vec3x16::load(simd, color)).store());
    }

    /// The steps before the tone curve.
    #[inline(always)]
    fn apply_grading<S: Simd>(&self, simd: S, mut color: Vec3x16<S>) -> Vec3x16<S> {
        let black = Vec3x16::splat(simd, Vec3::ZERO);
        if self.hue_shift != 0.0 {
            color = rotate_hue(simd, color.max(black), self.hue_shift);
        }
        if let Some(balance) = self.white_balance {
            let rows = [0, 1, 2].map(|row| balance.row(row).extend(0.0));
            color = color.transformed(&rows).max(black);
        }
        if let Some(sections) = &self.sections {
            color = sections.apply(simd, color);
        }
        color * splat(simd, self.gain)
    }
}

/// Makes light finite and not negative. NaN becomes zero.
#[inline(always)]
fn clamp_light<S: Simd>(simd: S, channel: Floats<S>) -> Floats<S> {
    channel.simd_gt(0.0).select(channel.min(MAX_LIGHT), splat(simd, 0.0))
}

/// Scales a colour's difference from the grey of the same luminance.
#[inline(always)]
fn adjust_saturation<S: Simd>(simd: S, color: Vec3x16<S>, amount: Floats<S>) -> Vec3x16<S> {
    let gray = Vec3x16::from_scalar(color.dot(Vec3x16::splat(simd, LUMINANCE_WEIGHTS)));
    (color - gray).scale_add(amount, gray)
}

/// Turns a colour around the hexagon of HSV, which keeps the values of its greatest and its least channel.
#[inline(always)]
fn rotate_hue<S: Simd>(simd: S, color: Vec3x16<S>, sixths: f32) -> Vec3x16<S> {
    let Vec3x16 { x: r, y: g, z: b } = color;
    let value = r.max(g).max(b);
    let chroma = value - r.min(g).min(b);

    // The hue is in sixths of a turn: red is at 0, green at 2 and blue at 4.
    let per_chroma = splat(simd, 1.0) / chroma.max(1e-20);
    let near_red = (g - b) * per_chroma;
    let near_green = (b - r).mul_add(per_chroma, 2.0);
    let near_blue = (r - g).mul_add(per_chroma, 4.0);
    let hue = r.simd_eq(value).select(near_red, g.simd_eq(value).select(near_green, near_blue)) + sixths;

    // Each channel is the same trapezoid of the hue, at its own phase.
    let mut channels = [hue + 5.0, hue + 3.0, hue + 1.0];
    for channel in &mut channels {
        // This is the phase modulo 6, which is never negative.
        let phase = *channel - (*channel * (1.0 / 6.0)).floor() * 6.0;
        *channel = value - chroma * saturate(phase.min(-phase + 4.0));
    }
    Vec3x16::new(channels[0], channels[1], channels[2])
}

impl GradingSections {
    /// Applies saturation, contrast, and the slope, offset and power of an ASC colour decision list. It mirrors Bevy's
    /// `sectional_color_grading`.
    #[inline(always)]
    fn apply<S: Simd>(&self, simd: S, color: Vec3x16<S>) -> Vec3x16<S> {
        let weights = self.section_weights(simd, color);
        let saturation = weights.dot(Vec3x16::splat(simd, self.saturation));
        let contrast = weights.dot(Vec3x16::splat(simd, self.contrast));
        let gamma = weights.dot(Vec3x16::splat(simd, self.gamma));
        let gain = weights.dot(Vec3x16::splat(simd, self.gain));
        let lift = weights.dot(Vec3x16::splat(simd, self.lift));

        let Vec3x16 { x, y, z } = adjust_saturation(simd, color, saturation);
        let mut channels = [x, y, z];
        for channel in &mut channels {
            // Contrast pivots about 0.5. The gain is then the slope, and the lift the offset.
            let graded = (*channel - 0.5).mul_add(contrast, 0.5).mul_add(gain, lift);

            // This is `graded` to the power `1 / gamma`. The logarithm holds only for positive values, so others give
            // zero.
            let powered = exp2(simd, log2(simd, graded) / gamma);
            *channel = graded.simd_gt(0.0).select(powered, splat(simd, 0.0));
        }
        Vec3x16::new(channels[0], channels[1], channels[2])
    }

    /// The weights of the shadows, the midtones and the highlights for a colour.
    #[inline(always)]
    fn section_weights<S: Simd>(&self, simd: S, color: Vec3x16<S>) -> Vec3x16<S> {
        let [midtones_start, midtones_end] = self.midtones_range;
        let brightness = (color.x + color.y + color.z) * (1.0 / 3.0);

        // Each of these rises from 0 to 1 across the margin on both sides of a border.
        let past_shadows = saturate((brightness - midtones_start).mul_add(0.5 / GRADING_SECTION_MARGIN, 0.5));
        let past_midtones = saturate((brightness - midtones_end).mul_add(0.5 / GRADING_SECTION_MARGIN, 0.5));

        // At the lower border Bevy mixes the midtones with the highlights' values, and so do we.
        let shadows = past_shadows.simd_gt(0.0).select(splat(simd, 0.0), splat(simd, 1.0));
        let midtones = past_shadows.simd_lt(1.0).select(past_shadows, -past_midtones + 1.0);
        let highlights = -(shadows + midtones) + 1.0;
        Vec3x16::new(shadows, midtones, highlights)
    }
}
