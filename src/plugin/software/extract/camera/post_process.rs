//! Reads what a camera does to its picture after shading.

use bevy::{
    anti_alias::fxaa::{Fxaa, Sensitivity},
    core_pipeline::tonemapping::{DebandDither, Tonemapping},
    post_process::bloom::{Bloom, BloomCompositeMode},
    prelude::*,
    render::view::{ColorGrading, ColorGradingSection},
};

use super::{tonemapping::TonemappingLutCache, view::CameraViewDataItem};
use crate::raster::{self, GradingSections, GradingSettings, PostProcessSettings};

pub fn extract_post_process(
    view: &CameraViewDataItem,
    is_hdr: bool,
    tables: &mut TonemappingLutCache,
    images: &Assets<Image>,
) -> PostProcessSettings {
    let tonemapping = view.tonemapping.copied().unwrap_or(Tonemapping::None);
    let mut grading = GradingSettings {
        tonemap: tables.get(tonemapping, images),
        dither: view.dither == Some(&DebandDither::Enabled),
        ..default()
    };
    // With HDR, Bevy grades only in its tonemapping pass. Without, its materials take only these two.
    if let Some(source) = view.grading.filter(|_| !is_hdr || tonemapping != Tonemapping::None) {
        (grading.gain, grading.post_saturation) = (source.global.exposure.exp2(), source.global.post_saturation);
        if is_hdr {
            grading.hue_shift = source.global.hue * 6.0 / std::f32::consts::TAU;
            (grading.white_balance, grading.sections) =
                (white_balance_matrix(source), extract_grading_sections(source));
        }
    }
    PostProcessSettings {
        is_hdr,
        bloom: view.bloom.filter(|bloom| is_hdr && bloom.intensity != 0.0).map(extract_bloom),
        grading,
        fxaa: view.fxaa.filter(|fxaa| fxaa.enabled).map(extract_fxaa),
    }
}

/// Von Kries's adaptation, in the cone responses of CAM16.
fn white_balance_matrix(grading: &ColorGrading) -> Option<Mat3> {
    const LMS_FROM_XYZ: [[f32; 3]; 3] =
        [[0.401_288, 0.650_173, -0.051_461], [-0.250_268, 1.204_414, 0.045_854], [-0.002_079, 0.048_952, 0.953_127]];
    const XYZ_FROM_RGB: [[f32; 3]; 3] =
        [[0.412_391, 0.357_584, 0.180_481], [0.212_639, 0.715_169, 0.072_192], [0.019_331, 0.119_195, 0.950_532]];
    const D65: Vec2 = vec2(0.312_72, 0.329_03);
    let [cones_from_xyz, xyz_from_rgb] =
        [LMS_FROM_XYZ, XYZ_FROM_RGB].map(|rows| Mat3::from_cols_array_2d(&rows).transpose());
    let (shift, cones_of) = (vec2(-grading.global.temperature, grading.global.tint), |white: Vec2| {
        cones_from_xyz * white.extend(1.0 - white.x - white.y) / white.y
    });
    let cones_from_rgb = cones_from_xyz * xyz_from_rgb;
    (shift != Vec2::ZERO)
        .then(|| cones_from_rgb.inverse() * Mat3::from_diagonal(cones_of(D65) / cones_of(D65 + shift)) * cones_from_rgb)
}

fn extract_grading_sections(grading: &ColorGrading) -> Option<GradingSections> {
    let each = |value: fn(&ColorGradingSection) -> f32| {
        Vec3::from([&grading.shadows, &grading.midtones, &grading.highlights].map(value))
    };
    grading.all_sections().any(|section| *section != default()).then(|| GradingSections {
        midtones_range: [grading.global.midtones_range.start, grading.global.midtones_range.end],
        saturation: each(|section| section.saturation),
        contrast: each(|section| section.contrast),
        gamma: each(|section| section.gamma),
        gain: each(|section| section.gain),
        lift: each(|section| section.lift),
    })
}

fn extract_bloom(bloom: &Bloom) -> raster::BloomSettings {
    let (height, is_additive) =
        (bloom.max_mip_dimension.clamp(1, 1 << 14), bloom.composite_mode == BloomCompositeMode::Additive);
    let (count, room) = (height.ilog2().max(2) - 1, if is_additive { 1.0 } else { 1.0 - bloom.intensity });
    let share = |level: u32| {
        let coarseness = level as f32 / (count - 1).max(1) as f32;
        let boost = bloom.low_frequency_boost
            * (1.0 - (1.0 - coarseness).powf((1.0 - bloom.low_frequency_boost_curvature).recip()));
        let passed = if coarseness > bloom.high_pass_frequency {
            (2.0 - coarseness / bloom.high_pass_frequency).max(0.0)
        } else {
            1.0
        };
        ((bloom.intensity + boost * room) * passed).max(0.0)
    };
    raster::BloomSettings {
        blend_factors: (0..count).map(share).collect(),
        is_additive,
        first_mip_height: height,
        scale: bloom.scale,
        threshold: bloom.prefilter.threshold,
        knee: bloom.prefilter.threshold * bloom.prefilter.threshold_softness.clamp(0.0, 1.0),
    }
}

fn extract_fxaa(fxaa: &Fxaa) -> raster::Fxaa {
    let one_in = |sensitivity, [low, medium, high]: [f32; 3]| match sensitivity {
        Sensitivity::Low => low,
        Sensitivity::Medium => medium,
        Sensitivity::High => high,
        Sensitivity::Ultra => high * 2.0,
        Sensitivity::Extreme => high * 4.0,
    };
    raster::Fxaa {
        edge_threshold_min: one_in(fxaa.edge_threshold_min, [12.0, 16.0, 32.0]).recip(),
        edge_threshold: one_in(fxaa.edge_threshold, [4.0, 6.0, 8.0]).recip(),
    }
}
