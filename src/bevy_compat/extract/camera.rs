//! The constants with which Bevy turns a camera's post-process components into the inputs of its shaders.

use bevy::{anti_alias::fxaa::Sensitivity, math::Vec2};

/// The chromaticity of the white point that temperature and tint shift. From `bevy_render/src/view/mod.rs`.
pub const D65_XY: Vec2 = Vec2::new(0.312_72, 0.329_03);

/// How many mip levels bloom blurs through. `max_mip_dimension` must not be 0.
/// From `prepare_bloom_textures` in `bevy_post_process/src/bloom/mod.rs`.
pub fn bloom_mip_count(max_mip_dimension: u32) -> u32 {
    max_mip_dimension.ilog2().max(2) - 1
}

/// The least range of luma that FXAA takes for an edge. From `bevy_anti_alias/src/fxaa/fxaa.wgsl`, which has these
/// fractions rounded.
pub fn fxaa_edge_threshold_min(sensitivity: Sensitivity) -> f32 {
    match sensitivity {
        Sensitivity::Low => 1.0 / 12.0,
        Sensitivity::Medium => 1.0 / 16.0,
        Sensitivity::High => 1.0 / 32.0,
        Sensitivity::Ultra => 1.0 / 64.0,
        Sensitivity::Extreme => 1.0 / 128.0,
    }
}

/// The least range of luma that FXAA takes for an edge, as a share of the brightest luma around a pixel. From the same
/// file.
pub fn fxaa_edge_threshold(sensitivity: Sensitivity) -> f32 {
    match sensitivity {
        Sensitivity::Low => 1.0 / 4.0,
        Sensitivity::Medium => 1.0 / 6.0,
        Sensitivity::High => 1.0 / 8.0,
        Sensitivity::Ultra => 1.0 / 16.0,
        Sensitivity::Extreme => 1.0 / 32.0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bevy_compat::source::BevyFile;

    #[test]
    fn white_balance_starts_from_bevys_white_point() {
        let view = BevyFile::open("bevy_render/src/view/mod.rs");
        view.assert_contains(&format!("D65_XY: Vec2 = vec2({}, {})", D65_XY.x, D65_XY.y));
        view.assert_contains("D65_XY + vec2(-component.global.temperature, component.global.tint)");
    }

    #[test]
    fn bloom_has_bevys_number_of_mip_levels() {
        BevyFile::open("bevy_post_process/src/bloom/mod.rs").assert_contains("max_mip_dimension.ilog2().max(2) - 1");
    }

    #[test]
    fn fxaa_thresholds_are_the_shaders_before_rounding() {
        use Sensitivity::*;

        let shader = BevyFile::open("bevy_anti_alias/src/fxaa/fxaa.wgsl");
        let constant_under = |shader_def: String| {
            let (_, rest) = shader.text().split_once(&format!("#ifdef {shader_def}")).unwrap();
            rest.split(['=', ';']).nth(1).unwrap().trim().parse::<f32>().unwrap()
        };
        for sensitivity in [Low, Medium, High, Ultra, Extreme] {
            let name = sensitivity.get_str();
            let absolute = constant_under(format!("EDGE_THRESH_MIN_{name}"));
            let relative = constant_under(format!("EDGE_THRESH_{name}"));
            assert!((fxaa_edge_threshold_min(sensitivity) - absolute).abs() < 1e-4, "{name}");
            assert!((fxaa_edge_threshold(sensitivity) - relative).abs() < 1e-3, "{name}");
        }
    }
}
