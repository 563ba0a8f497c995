//! How Bevy biases and filters a shadow map lookup. Culling bounds how far a lookup reaches with these, and the
//! software renderer makes its own lookups with them.

use std::f32::consts::{FRAC_PI_2, SQRT_2};

/// The Gaussian filter reads texels up to three away along each axis. No other filter of a spot light reaches as far.
/// From `bevy_pbr/src/render/shadow_sampling.wgsl`, as are the other radii.
pub const GAUSSIAN_RADIUS_TEXELS: f32 = 3.0 * SQRT_2;

/// Every tap blends texels up to one away along each axis.
pub const BILINEAR_RADIUS_TEXELS: f32 = SQRT_2;

/// A point light's farthest tap, for a unit of distance.
pub const POINT_FILTER_RADIUS_PER_DISTANCE: f32 = POINT_SHADOW_SCALE * FARTHEST_POINT_TAP * SQRT_2;
const POINT_SHADOW_SCALE: f32 = 0.003;
const FARTHEST_POINT_TAP: f32 = 0.875;

/// How many texels a lookup is moved along the surface's normal, for a light's `shadow_normal_bias`.
/// From `extract_lights` in `bevy_pbr/src/render/light.rs`, as are the functions below.
#[inline(always)]
pub fn normal_bias_texels(shadow_normal_bias: f32) -> f32 {
    shadow_normal_bias * SQRT_2
}

/// The size of a texel of a cube face or a spot light's map, at a unit of distance along the map's axis.
#[inline(always)]
pub fn texel_size_per_distance(tan_half_angle: f32, map_size: f32) -> f32 {
    2.0 * tan_half_angle / map_size
}

/// Half of the angle of a spot light's map, which stays under a right angle.
pub fn spot_half_angle(outer_angle: f32) -> f32 {
    outer_angle.min(FRAC_PI_2 - 1e-4)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bevy_compat::source::BevyFile;

    #[test]
    fn biases_scale_as_bevy_extracts_them() {
        let extract = BevyFile::open("bevy_pbr/src/render/light.rs").item("fn extract_lights");
        extract.assert_contains("point_light.shadow_normal_bias * point_light_texel_size * core::f32::consts::SQRT_2");
        extract.assert_contains("spot_light.shadow_normal_bias * texel_size * core::f32::consts::SQRT_2");
        extract.assert_contains("directional_light.shadow_normal_bias * core::f32::consts::SQRT_2");
        extract.assert_contains("point_light_texel_size = 2.0 / point_light_shadow_map.size");
        extract.assert_contains("2.0 * ops::tan(outer_angle) / directional_light_shadow_map.size");
        extract.assert_contains("FRAC_PI_2 - 1e-4");
    }

    #[test]
    fn a_point_lights_taps_stay_within_its_filter_radius() {
        let sampling = BevyFile::open("bevy_pbr/src/render/shadow_sampling.wgsl");
        assert_eq!(sampling.constant("POINT_SHADOW_SCALE") as f32, POINT_SHADOW_SCALE);

        let (_, taps) = sampling.text().split_once("const D3D_SAMPLE_POINT_POSITIONS").unwrap();
        let (taps, _) = taps.split_once(';').unwrap();
        let coordinates = taps.split(['(', ')', ',']).filter_map(|text| text.trim().parse::<f32>().ok());
        assert_eq!(coordinates.map(f32::abs).reduce(f32::max), Some(FARTHEST_POINT_TAP));
    }
}
