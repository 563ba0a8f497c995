//! Reads what a camera does to its image after shading.

use std::f32::consts::TAU;

use bevy::{
    anti_alias::fxaa::Fxaa,
    core_pipeline::tonemapping::{DebandDither, Tonemapping},
    post_process::bloom::{Bloom, BloomCompositeMode},
    prelude::*,
    render::view::{ColorGrading, ColorGradingSection},
};

use super::{tonemapping::TonemappingLutCache, view::CameraViewDataItem};
use crate::{
    bevy_compat::extract::camera::{D65_XY, bloom_mip_count, fxaa_edge_threshold, fxaa_edge_threshold_min},
    raster::{self, BloomSettings, GradingSections, GradingSettings, PostProcessSettings},
};

/// The rows of CAM16's matrix from CIE XYZ to cone responses.
const LMS_FROM_XYZ: [[f32; 3]; 3] =
    [[0.401_288, 0.650_173, -0.051_461], [-0.250_268, 1.204_414, 0.045_854], [-0.002_079, 0.048_952, 0.953_127]];
/// The rows of the matrix from linear sRGB to CIE XYZ.
const XYZ_FROM_RGB: [[f32; 3]; 3] =
    [[0.412_391, 0.357_584, 0.180_481], [0.212_639, 0.715_169, 0.072_192], [0.019_331, 0.119_195, 0.950_532]];

/// The renderer measures hue in sixths of a turn, as HSV does.
const HUE_SECTORS: f32 = 6.0;
/// The limit on the height of bloom's first mip level.
const MAX_BLOOM_HEIGHT: u32 = 1 << 14;

/// A camera's post-process settings. `is_hdr` is whether it is in fact drawn in HDR, which bloom needs.
pub fn extract_post_process(
    view: &CameraViewDataItem,
    is_hdr: bool,
    luts: &mut TonemappingLutCache,
    images: &Assets<Image>,
) -> PostProcessSettings {
    PostProcessSettings {
        is_hdr,
        grading: extract_grading(view, is_hdr, luts, images),
        bloom: view.bloom.filter(|bloom| is_hdr && bloom.intensity != 0.0).map(extract_bloom),
        fxaa: view.fxaa.filter(|fxaa| fxaa.enabled).map(extract_fxaa),
    }
}

/// The tonemapper, the dither, and as much of the colour grading as Bevy would apply.
fn extract_grading(
    view: &CameraViewDataItem,
    is_hdr: bool,
    luts: &mut TonemappingLutCache,
    images: &Assets<Image>,
) -> GradingSettings {
    let tonemapping = view.tonemapping.copied().unwrap_or(Tonemapping::None);
    let mut grading = GradingSettings {
        tonemap: luts.get(tonemapping, images),
        dither: view.dither == Some(&DebandDither::Enabled),
        ..default()
    };
    let Some(source) = view.grading else { return grading };

    // With HDR, Bevy grades only in its tonemapping pass, which it skips if there is no tonemapper.
    if is_hdr && tonemapping == Tonemapping::None {
        return grading;
    }

    // Without HDR, Bevy grades in its materials' shaders, which take only these two settings.
    grading.gain = source.global.exposure.exp2();
    grading.post_saturation = source.global.post_saturation;
    if is_hdr {
        grading.hue_shift = source.global.hue * HUE_SECTORS / TAU;
        grading.white_balance = white_balance_matrix(source);
        grading.sections = extract_grading_sections(source);
    }
    grading
}

/// Von Kries's chromatic adaptation, in the cone responses of CAM16. Returns `None` if the white point is not shifted.
///
/// It mirrors the conversion to `ColorGradingUniform` in `bevy_render/src/view/mod.rs`.
fn white_balance_matrix(grading: &ColorGrading) -> Option<Mat3> {
    let white_point_shift = vec2(-grading.global.temperature, grading.global.tint);
    if white_point_shift == Vec2::ZERO {
        return None;
    }

    // The constants are rows, and glam reads columns.
    let lms_from_xyz = Mat3::from_cols_array_2d(&LMS_FROM_XYZ).transpose();
    let xyz_from_rgb = Mat3::from_cols_array_2d(&XYZ_FROM_RGB).transpose();
    let lms_from_rgb = lms_from_xyz * xyz_from_rgb;

    // Each cone is scaled so that the shifted white, at a luminance of 1, becomes D65.
    let lms_of_white = |xy: Vec2| lms_from_xyz * xy.extend(1.0 - xy.x - xy.y) / xy.y;
    let cone_scales = lms_of_white(D65_XY) / lms_of_white(D65_XY + white_point_shift);
    Some(lms_from_rgb.inverse() * Mat3::from_diagonal(cone_scales) * lms_from_rgb)
}

/// Returns `None` if the shadows, midtones and highlights are all left as they are.
fn extract_grading_sections(grading: &ColorGrading) -> Option<GradingSections> {
    if grading.all_sections().all(|section| *section == default()) {
        return None;
    }

    let by_section = |setting: fn(&ColorGradingSection) -> f32| {
        vec3(setting(&grading.shadows), setting(&grading.midtones), setting(&grading.highlights))
    };
    Some(GradingSections {
        midtones_range: [grading.global.midtones_range.start, grading.global.midtones_range.end],
        saturation: by_section(|section| section.saturation),
        contrast: by_section(|section| section.contrast),
        gamma: by_section(|section| section.gamma),
        gain: by_section(|section| section.gain),
        lift: by_section(|section| section.lift),
    })
}

fn extract_bloom(bloom: &Bloom) -> BloomSettings {
    let first_mip_height = bloom.max_mip_dimension.clamp(1, MAX_BLOOM_HEIGHT);
    let mip_count = bloom_mip_count(first_mip_height);
    // This is a divisor, so it is kept above 0 when there is only one level.
    let last_mip = (mip_count - 1).max(1);
    BloomSettings {
        blend_factors: (0..mip_count).map(|mip| bloom_blend_factor(bloom, mip as f32 / last_mip as f32)).collect(),
        is_additive: bloom.composite_mode == BloomCompositeMode::Additive,
        first_mip_height,
        scale: bloom.scale,
        threshold: bloom.prefilter.threshold,
        knee: bloom.prefilter.threshold * bloom.prefilter.threshold_softness.clamp(0.0, 1.0),
    }
}

/// How much of a mip level is blended into the next finer one. `coarseness` runs from 0 for the finest level to 1 for
/// the coarsest.
///
/// It mirrors `compute_blend_factor` in `bevy_post_process/src/bloom/mod.rs`.
fn bloom_blend_factor(bloom: &Bloom, coarseness: f32) -> f32 {
    // The boost rises from 0 at the finest level to all of it at the coarsest. More curvature makes it rise sooner.
    let exponent = (1.0 - bloom.low_frequency_boost_curvature).recip();
    let boost = bloom.low_frequency_boost * (1.0 - (1.0 - coarseness).powf(exponent));
    // Where energy is conserved, the boost has only what the intensity leaves of 1.
    let headroom = if bloom.composite_mode == BloomCompositeMode::Additive { 1.0 } else { 1.0 - bloom.intensity };

    // Levels past the high-pass frequency fade out, and are gone at twice that.
    let high_pass = if coarseness > bloom.high_pass_frequency {
        (2.0 - coarseness / bloom.high_pass_frequency).max(0.0)
    } else {
        1.0
    };
    ((bloom.intensity + boost * headroom) * high_pass).max(0.0)
}

fn extract_fxaa(fxaa: &Fxaa) -> raster::Fxaa {
    raster::Fxaa {
        edge_threshold_min: fxaa_edge_threshold_min(fxaa.edge_threshold_min),
        edge_threshold: fxaa_edge_threshold(fxaa.edge_threshold),
    }
}
