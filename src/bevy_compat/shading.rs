//! The constants of Bevy's lighting shaders, which the software renderer needs to draw the same image.
//!
//! The formulas that use them are in `raster/shading` and `raster/shadows`, where each names the function of Bevy's
//! that it mirrors. Fog has formulas only.

/// Perceptual roughness is clamped to this before it is squared.
/// From `bevy_pbr/src/render/pbr_lighting.wgsl`, as are the constants down to [`dfg_fit`].
pub const MIN_PERCEPTUAL_ROUGHNESS: f32 = 0.089;

/// The reflectance at a grazing angle is the sum of the channels of `f0` times this, up to 1.
pub const F90_PER_F0: f32 = 16.5;

/// A clear coat's reflectance head on.
pub const CLEARCOAT_F0: f32 = 0.04;

/// A local light grows no brighter once a surface is nearer than the inverse of this.
pub const MAX_INVERSE_LIGHT_DISTANCE: f32 = 100.0;

/// The point of the mirror ray that is nearest a sphere light is at least this far along the ray.
pub const MIN_MIRROR_RAY_DISTANCE: f32 = 1e-4;

/// Karis's fit of the split-sum table, from `F_AB`. Three of its terms are linear in perceptual roughness.
pub mod dfg_fit {
    /// `slope * perceptual_roughness + offset`.
    pub struct Linear {
        pub slope: f32,
        pub offset: f32,
    }

    /// The part of the grazing term that does not depend on the view.
    pub const GRAZING: Linear = Linear { slope: -0.0275, offset: 0.0425 };
    /// The factor of `f0`, before the grazing term is taken from it.
    pub const SCALE: Linear = Linear { slope: -0.572, offset: 1.04 };
    /// What is reflected whatever `f0` is, before the grazing term is added to it.
    pub const BIAS: Linear = Linear { slope: 0.022, offset: -0.04 };
    /// The grazing term fades as 2 to the power of this times the cosine between the normal and the view.
    pub const VIEW_EXPONENT: f32 = -9.28;
    /// The factor of the whole grazing term.
    pub const GRAZING_WEIGHT: f32 = 1.04;
    /// The least scale and bias.
    pub const MIN: f32 = 5e-5;
}

/// The share of ambient light that the diffuse colour reflects. It is the fit's scale at full roughness, which is what
/// `bevy_pbr/src/render/pbr_ambient.wgsl` asks for.
pub const AMBIENT_DIFFUSE: f32 = 0.4524;

/// The least cosine between the normal and the view.
/// From `bevy_pbr/src/render/pbr_functions.wgsl`, as are the next three.
pub const MIN_N_DOT_V: f32 = 1e-4;

/// A dielectric's `f0` is the square of its reflectance times this.
pub const DIELECTRIC_F0_SCALE: f32 = 0.16;

/// The shares of an environment map's diffuse and specular light that come through a transmissive surface. They follow
/// from the white `f0` and the fixed split-sum terms with which Bevy lights the far side.
pub const TRANSMITTED_IRRADIANCE_SHARE: f32 = 0.8;
pub const TRANSMITTED_RADIANCE_SHARE: f32 = 0.2;

/// Schlick's Fresnel term, averaged over the hemisphere, is `f0` moved towards 1 by the inverse of this.
/// From `bevy_pbr/src/light_probe/environment_map.wgsl`.
pub const AVERAGE_FRESNEL_DIVISOR: f32 = 21.0;

/// The least share of its side over which a light probe fades. From `bevy_pbr/src/light_probe/light_probe.wgsl`.
pub const MIN_PROBE_FALLOFF: f32 = 1e-4;

/// How many samples blur what shows through a rough surface, at the default quality.
/// From `bevy_pbr/src/transmission/transmission.wgsl`, as is the radius.
pub const TRANSMISSION_BLUR_TAPS: u8 = 8;

/// The radius of that blur in widths of the screen, for a perceptual roughness of 1 at a unit of distance.
pub const TRANSMISSION_BLUR_RADIUS: f32 = 0.5;

/// A material with fewer layers than this has no parallax. From `bevy_pbr/src/render/parallax_mapping.wgsl`.
pub const MIN_PARALLAX_LAYERS: f32 = 1.0;

/// The Gaussian shadow filter of directional and spot lights (Castaño, 2013) equals bilinear taps with these weights, a
/// texel apart along each axis. From `bevy_pbr/src/render/shadow_sampling.wgsl`.
pub const GAUSSIAN_SHADOW_TAPS: [f32; 5] = [1.0, 3.0, 4.0, 3.0, 1.0];

/// A blended surface casts a full shadow from this alpha up. From `bevy_pbr/src/render/pbr_prepass_functions.wgsl`.
pub const BLENDED_SHADOW_ALPHA_CUTOFF: f32 = 0.05;

/// Bits of a mesh's flags, as a shader passes them to Bevy's lighting. From `bevy_pbr/src/render/mesh_types.wgsl`.
#[cfg(feature = "shaders")]
pub mod mesh_flags {
    pub const SHADOW_RECEIVER: u32 = 1 << 29;
    pub const TRANSMITTED_SHADOW_RECEIVER: u32 = 1 << 30;
}

/// The locations of `VertexOutput` in `bevy_pbr/src/render/forward_io.wgsl`.
#[cfg(feature = "shaders")]
pub mod vertex_output {
    pub const WORLD_POSITION: usize = 0;
    pub const WORLD_NORMAL: usize = 1;
    pub const UV: usize = 2;
    pub const UV_B: usize = 3;
    pub const WORLD_TANGENT: usize = 4;
    pub const COLOR: usize = 5;
    pub const INSTANCE_INDEX: usize = 6;
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bevy_compat::source::BevyFile;

    fn render_shader(name: &str) -> BevyFile {
        BevyFile::open(&format!("bevy_pbr/src/render/{name}.wgsl"))
    }

    /// The numbers between the first `start` and the next semicolon.
    #[track_caller]
    fn numbers_after(file: &BevyFile, start: &str) -> Vec<f32> {
        let Some((_, rest)) = file.text().split_once(start) else { panic!("Bevy no longer has `{start}`") };
        let (statement, _) = rest.split_once(';').unwrap();
        statement.split(['(', ')', ',', ' ']).filter_map(|word| word.parse().ok()).collect()
    }

    #[track_caller]
    fn assert_close(left: f32, right: f32) {
        assert!((left - right).abs() <= 1e-6 * right.abs(), "{left} is not {right}");
    }

    #[test]
    fn the_brdf_has_bevys_constants() {
        let lighting = render_shader("pbr_lighting");
        assert_eq!(numbers_after(&lighting, "clamp(perceptualRoughness,"), [MIN_PERCEPTUAL_ROUGHNESS, 1.0]);
        assert_eq!(numbers_after(&lighting, "let Fc = F_Schlick"), [CLEARCOAT_F0, 1.0]);
        assert_eq!(numbers_after(&lighting, "LtFdotR = max"), [MIN_MIRROR_RAY_DISTANCE]);
        assert_close(numbers_after(&lighting, "let f90 = saturate(dot(f0").iter().product(), F90_PER_F0);
        assert_close(numbers_after(&lighting, "/ max(distanceSquare,")[0], MAX_INVERSE_LIGHT_DISTANCE.powi(-2));

        let functions = render_shader("pbr_functions");
        assert_eq!(numbers_after(&functions, "let NdotV = max"), [MIN_N_DOT_V]);
        assert_eq!(numbers_after(&functions.item("fn calculate_F0_dielectric"), "return"), [DIELECTRIC_F0_SCALE]);
    }

    #[test]
    fn the_split_sum_fit_is_bevys() {
        use dfg_fit::*;

        let fit = render_shader("pbr_lighting").item("fn F_AB");
        assert_eq!(numbers_after(&fit, "let c0"), [-1.0, GRAZING.slope, SCALE.slope, BIAS.slope]);
        assert_eq!(numbers_after(&fit, "let c1"), [1.0, GRAZING.offset, SCALE.offset, BIAS.offset]);
        assert_eq!(numbers_after(&fit, "exp2"), [VIEW_EXPONENT]);
        assert_eq!(numbers_after(&fit, "return max"), [-GRAZING_WEIGHT, GRAZING_WEIGHT]);
        assert_eq!(numbers_after(&fit, "let f_ab_epsilon"), [MIN]);

        render_shader("pbr_ambient").assert_contains("(diffuse_color, F_AB(1.0, NdotV))");
        assert_close(SCALE.slope + SCALE.offset - (GRAZING.slope + GRAZING.offset) * GRAZING_WEIGHT, AMBIENT_DIFFUSE);
    }

    #[test]
    fn environment_maps_have_bevys_constants() {
        let environment_map = BevyFile::open("bevy_pbr/src/light_probe/environment_map.wgsl");
        assert_eq!(numbers_after(&environment_map, "let Favg"), [1.0, AVERAGE_FRESNEL_DIVISOR]);

        let light_probe = BevyFile::open("bevy_pbr/src/light_probe/light_probe.wgsl");
        assert_eq!(numbers_after(&light_probe, "max(light_probe.falloff"), [MIN_PROBE_FALLOFF]);
    }

    #[test]
    fn the_environment_comes_through_a_surface_as_in_bevy() {
        let functions = render_shader("pbr_functions");
        assert_eq!(numbers_after(&functions, "transmissive_environment_light_input.F0_dielectric"), [1.0]);

        // With a white `f0`, the scale plus the bias scatters once, and all the rest scatters again as diffuse light.
        let scale_and_bias = numbers_after(&functions, "transmissive_environment_light_input.F_ab");
        assert_eq!(scale_and_bias, [TRANSMITTED_RADIANCE_SHARE / 2.0]);
        assert_close(1.0 - TRANSMITTED_RADIANCE_SHARE, TRANSMITTED_IRRADIANCE_SHARE);
    }

    #[test]
    fn the_transmission_blur_is_bevys_default() {
        use bevy::pbr::ScreenSpaceTransmissionQuality;

        assert!(matches!(ScreenSpaceTransmissionQuality::default(), ScreenSpaceTransmissionQuality::Medium));
        BevyFile::open("bevy_pbr/src/render/mesh.rs")
            .assert_contains(&format!("TRANSMISSION_MEDIUM => {TRANSMISSION_BLUR_TAPS},"));

        // Up to eight taps make one spiral, which is shrunk by the second number.
        let transmission = BevyFile::open("bevy_pbr/src/transmission/transmission.wgsl");
        let shrink = numbers_after(&transmission, "spiral_offset *=");
        assert_eq!(shrink[0] - shrink[1], TRANSMISSION_BLUR_RADIUS);
    }

    #[test]
    fn parallax_needs_a_layer() {
        render_shader("parallax_mapping").assert_contains(&format!("max_layer_count < {MIN_PARALLAX_LAYERS:?} {{"));
    }

    #[test]
    fn shadows_have_bevys_filter_and_cutoff() {
        // Bevy merges the six texels of a row into three taps. At a fraction `s`, these are the pairs' weights.
        let [a, b, c, d, e] = GAUSSIAN_SHADOW_TAPS;
        let filter = render_shader("shadow_sampling").item("fn sample_shadow_map_castano_thirteen");
        filter.assert_contains(&format!("uw0 = ({:?} - {b:?} * s)", a + b));
        filter.assert_contains(&format!("uw1 = {:?};", c + d));
        filter.assert_contains(&format!("uw2 = ({e:?} + {d:?} * s)"));

        let prepass = render_shader("pbr_prepass_functions");
        assert_eq!(numbers_after(&prepass, "const PREMULTIPLIED_ALPHA_CUTOFF"), [BLENDED_SHADOW_ALPHA_CUTOFF]);
    }

    #[test]
    #[cfg(feature = "shaders")]
    fn mesh_flags_are_bevys() {
        let types = render_shader("mesh_types");
        assert_eq!(types.constant("MESH_FLAGS_SHADOW_RECEIVER_BIT") as u32, mesh_flags::SHADOW_RECEIVER);
        assert_eq!(
            types.constant("MESH_FLAGS_TRANSMITTED_SHADOW_RECEIVER_BIT") as u32,
            mesh_flags::TRANSMITTED_SHADOW_RECEIVER
        );
    }

    #[test]
    #[cfg(feature = "shaders")]
    fn vertex_outputs_are_at_bevys_locations() {
        use vertex_output::*;

        let output = render_shader("forward_io").item("struct VertexOutput");
        for (location, field) in [
            (WORLD_POSITION, "world_position"),
            (WORLD_NORMAL, "world_normal"),
            (UV, "uv"),
            (UV_B, "uv_b"),
            (WORLD_TANGENT, "world_tangent"),
            (COLOR, "color"),
            (INSTANCE_INDEX, "@interpolate(flat) instance_index"),
        ] {
            output.assert_contains(&format!("@location({location}) {field}:"));
        }
    }
}
