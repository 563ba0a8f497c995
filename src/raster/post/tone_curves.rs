//! Bevy's tone curves, for one colour at a time. They are slow, and run only to fill a `TonemappingLut`.
//!
//! They mirror the functions that `tone_mapping` calls in `bevy_core_pipeline/src/tonemapping/tonemapping_shared.wgsl`.

use glam::{Mat3, UVec3, Vec3};

use crate::bevy_compat::post_process::tonemapping::*;

/// A cube of colours: one of the tables that Bevy ships for its tonemappers.
pub struct Lut3d {
    /// The entries along each side, of which there are at least two.
    pub size: u32,
    /// Red runs fastest, and blue slowest.
    pub colors: Vec<Vec3>,
}

impl Lut3d {
    /// Interpolates the eight entries around a position, which runs from 0 to 1 along each side.
    fn sample(&self, position: Vec3) -> Vec3 {
        debug_assert!(self.size >= 2, "a table has two entries to interpolate along each side");
        let position = position.clamp(Vec3::ZERO, Vec3::ONE) * (self.size - 1) as f32;

        // A position on the last entry takes the pair before it, with a weight of 1.
        let first = position.as_uvec3().min(UVec3::splat(self.size - 2));
        let weights = position - first.as_vec3();

        let strides = UVec3::new(1, self.size, self.size * self.size);
        let entry = |offset: UVec3| self.colors[(first + offset).dot(strides) as usize];
        let row = |offset| entry(offset).lerp(entry(offset + UVec3::X), weights.x);
        let slice = |offset| row(offset).lerp(row(offset + UVec3::Y), weights.y);
        slice(UVec3::ZERO).lerp(slice(UVec3::Z), weights.z)
    }
}

/// Bevy's tonemappers. Three of them are tables that Bevy ships.
pub enum Tonemapper {
    Reinhard,
    ReinhardLuminance,
    AcesFitted,
    SomewhatBoring,
    KhronosNeutral,
    AgX(Lut3d),
    TonyMcMapface(Lut3d),
    BlenderFilmic(Lut3d),
}

impl Tonemapper {
    /// From linear light to the linear colour that is shown. The result is not clamped.
    pub(super) fn tonemap(&self, color: Vec3) -> Vec3 {
        match self {
            Self::Reinhard => color / (color + 1.0),
            Self::ReinhardLuminance => color / (color.dot(LUMINANCE_WEIGHTS) + 1.0),
            Self::AcesFitted => aces_fitted(color),
            Self::SomewhatBoring => somewhat_boring(color),
            Self::KhronosNeutral => khronos_neutral(color),
            Self::AgX(lut) => lut.sample(log2_encode(transform(AGX_INSET, color), AGX_STOPS)),
            // This table is indexed by Reinhard's curve, which brings any light into the range from 0 to 1.
            Self::TonyMcMapface(lut) => lut.sample(color / (color + 1.0)),
            Self::BlenderFilmic(lut) => lut.sample(log2_encode(color, BLENDER_FILMIC_STOPS)),
        }
    }
}

/// Stops from middle grey, scaled so that `lowest` is at 0 and `highest` at 1.
fn log2_encode(color: Vec3, [lowest, highest]: [f32; 2]) -> Vec3 {
    // The least value keeps the logarithm of black finite.
    let stops = (color.max(Vec3::splat(1e-9)) / MIDDLE_GRAY).map(f32::log2);
    (stops - lowest) / (highest - lowest)
}

fn transform(rows: MatrixRows, color: Vec3) -> Vec3 {
    Mat3::from_cols_array_2d(&rows).transpose() * color
}

/// Stephen Hill's fit of the ACES rendering and output transforms.
fn aces_fitted(color: Vec3) -> Vec3 {
    let [a, b, c, d, e] = ACES_CURVE;
    let curve = |x: f32| (x * x + a * x - b) / (c * x * x + d * x + e);
    transform(ACES_OUTPUT, transform(ACES_INPUT, color).map(curve))
}

/// Tomasz Stachowiak's transform: the more vivid a colour, the more it is mapped channel by channel.
fn somewhat_boring(color: Vec3) -> Vec3 {
    let curve = |value: f32| 1.0 - (-value).exp();
    let luminance = color.dot(LUMINANCE_WEIGHTS);
    let chroma = color.dot(BORING_BLUE_CHROMA).hypot(color.dot(BORING_RED_CHROMA));
    let vividness = curve(BORING_CHROMA_SCALE * chroma);

    let desaturation = (BORING_DESATURATION_RATE * (vividness - BORING_DESATURATION_START)).max(0.0).powi(2);
    let by_channel = color.lerp(Vec3::splat(luminance), desaturation).map(curve);
    let by_luminance = color * (curve(luminance) / luminance.max(1e-5));
    by_luminance.lerp(by_channel, vividness * vividness) * BORING_GAIN
}

/// The Khronos PBR Neutral specification.
fn khronos_neutral(color: Vec3) -> Vec3 {
    // The toe takes the same amount from every channel. Colours under the highlights get no other change.
    let least = color.min_element().min(NEUTRAL_TOE_END);
    let color = color - (least - NEUTRAL_TOE_CURVATURE * least * least);
    let peak = color.max_element();
    if peak < NEUTRAL_COMPRESSION_START {
        return color;
    }

    // The more a highlight is compressed, the whiter it gets.
    let new_peak = 1.0 - NEUTRAL_COMPRESSION_SCALE / (peak - NEUTRAL_COMPRESSION_OFFSET);
    let saturation = 1.0 / (NEUTRAL_DESATURATION * (peak - new_peak) + 1.0);
    Vec3::splat(new_peak).lerp(color * (new_peak / peak), saturation)
}
