//! The constants with which Bevy turns lights and reflection probes into the inputs of its shaders.

use std::f32::consts::PI;

/// The least difference between the cosines of a spot light's inner and outer angles, which the falloff divides by.
/// From `prepare_lights` in `bevy_pbr/src/render/light.rs`.
pub const MIN_SPOT_COSINE_RANGE: f32 = 1e-4;

/// The half extent of the box of `ParallaxCorrection::Auto`, in the probe's space.
/// From `bevy_pbr/src/light_probe/environment_map.rs`.
pub const AUTO_PARALLAX_HALF_EXTENT: f32 = 0.5;

/// A local light's intensity in candela. A spot light's lumens are spread over the whole sphere, as a point light's
/// are. From `extract_lights` in `bevy_pbr/src/render/light.rs`.
pub fn candela_from_lumens(lumens: f32) -> f32 {
    lumens / (4.0 * PI)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bevy_compat::source::BevyFile;

    #[test]
    fn local_lights_are_scaled_as_in_bevy() {
        let lights = BevyFile::open("bevy_pbr/src/render/light.rs");
        lights.assert_contains("point_light.intensity / (4.0 * core::f32::consts::PI)");
        lights.assert_contains("spot_light.intensity / (4.0 * core::f32::consts::PI)");
        lights.assert_contains(&format!("max(ops::cos(inner) - cos_outer, {MIN_SPOT_COSINE_RANGE:e})"));
    }

    #[test]
    fn automatic_parallax_correction_has_bevys_box() {
        BevyFile::open("bevy_pbr/src/light_probe/environment_map.rs")
            .assert_contains(&format!("ParallaxCorrection::Auto) => Vec3::splat({AUTO_PARALLAX_HALF_EXTENT})"));
    }
}
