//! How many shadow maps Bevy has, how far its temporal filter reaches, and which lights have soft shadows.
//!
//! The biases and the other filters are in [`crate::bevy_compat::shadows`].

use bevy::{pbr::MAX_CASCADES_PER_LIGHT, reflect::structs::GetField};

/// A point light's maps. They face along the world's axes however the light is turned, and a face has the same index in
/// `CubemapFrusta`, `CubemapVisibleEntities` and `LightEntity::Point`.
/// From `bevy_light/src/point_light.rs` and `bevy_pbr/src/render/light.rs`.
pub const CUBE_FACE_COUNT: usize = 6;

/// These fields exist only under Bevy's feature `experimental_pbr_pcss`. The first is of `PointLight` and `SpotLight`,
/// and the second of `DirectionalLight`. From `bevy_light/src`.
const SOFT_SHADOWS_FIELD: &str = "soft_shadows_enabled";
const SOFT_SHADOW_SIZE_FIELD: &str = "soft_shadow_size";

/// Whether a light asks for percentage-closer soft shadows. Reading a field by name needs no type registry.
pub fn has_soft_shadows(light: &impl GetField) -> bool {
    if light.get_field::<bool>(SOFT_SHADOWS_FIELD) == Some(&true) {
        return true;
    }
    let size = light.get_field::<Option<f32>>(SOFT_SHADOW_SIZE_FIELD).copied().flatten();
    size.is_some_and(|size| size > 0.0)
}

/// A bound on how far the temporal filter's taps lie from a lookup in a cascade. It and `texel_size` are in world
/// units.
/// From `calculate_uv_offset_scale_jimenez_fourteen` in `bevy_pbr/src/render/shadow_sampling.wgsl`.
pub fn temporal_filter_radius(texel_size: f32) -> f32 {
    TEMPORAL_RADIUS_BASE + TEMPORAL_RADIUS_TEXELS * texel_size
}
const TEMPORAL_RADIUS_BASE: f32 = 0.011;
const TEMPORAL_RADIUS_TEXELS: f32 = 1.06;

/// How many local lights of each kind can have a shadow map.
pub struct ShadowMapLimits {
    pub point_lights: usize,
    pub spot_lights: usize,
}

impl ShadowMapLimits {
    /// Spot lights get the layers of the texture array that the `directional_lights` with shadows leave over.
    /// From `prepare_lights` in `bevy_pbr/src/render/light.rs`.
    pub fn new(max_texture_array_layers: usize, directional_lights: usize) -> Self {
        // Only on WebGL2 does Bevy have a single cascade, and there it has one map of each kind.
        if MAX_CASCADES_PER_LIGHT == 1 {
            return Self { point_lights: 1, spot_lights: usize::from(directional_lights == 0) };
        }
        Self {
            point_lights: max_texture_array_layers / CUBE_FACE_COUNT,
            spot_lights: max_texture_array_layers.saturating_sub(directional_lights * MAX_CASCADES_PER_LIGHT),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::f32::consts::SQRT_2;

    use bevy::{
        camera::primitives::{CUBE_MAP_FACES, CubemapFrusta},
        ecs::system::RunSystemOnce,
        light::update_point_light_frusta,
        math::primitives::ViewFrustum,
        prelude::*,
    };

    use super::*;
    use crate::bevy_compat::{
        shadows::{BILINEAR_RADIUS_TEXELS, GAUSSIAN_RADIUS_TEXELS},
        source::BevyFile,
    };

    const SAMPLING: &str = "bevy_pbr/src/render/shadow_sampling.wgsl";

    /// The plain numbers among the arguments of the call that `text` starts in.
    fn arguments(text: &str) -> Vec<f32> {
        let (arguments, _) = text.split_once(')').unwrap();
        arguments.split(['(', ',']).filter_map(|number| number.trim().parse().ok()).collect()
    }

    /// The length by which Bevy scales the temporal filter's spiral.
    fn bevys_temporal_radius(texel_size: f32) -> f32 {
        let scale = BevyFile::open(SAMPLING).item("fn calculate_uv_offset_scale_jimenez_fourteen");
        scale.assert_contains("f * blur_size / (texel_size * shadow_map_size)");
        let (_, call) = scale.text().split_once("let f = map").unwrap();
        let [from_min, from_max, to_min, to_max] = arguments(call)[..] else { panic!("`map` has other arguments") };
        texel_size.remap(from_min, from_max, to_min, to_max)
    }

    #[test]
    fn the_temporal_filter_stays_within_its_radius() {
        BevyFile::open(SAMPLING).item("fn sample_shadow_map(").assert_contains("texel_size, 1.0, true)");
        let utils = BevyFile::open("bevy_pbr/src/render/utils.wgsl");
        let taps: Vec<_> = utils.text().split("const SPIRAL_OFFSET_").skip(1).map(arguments).collect();
        assert!(!taps.is_empty() && taps.iter().all(|tap| Vec2::from_slice(tap).length() <= 1.0));

        for texel_size in [0.0, 0.001, 0.1, 1000.0] {
            assert!(bevys_temporal_radius(texel_size) <= temporal_filter_radius(texel_size));
        }
    }

    #[test]
    fn a_spot_lights_temporal_filter_reaches_no_farther_than_the_gaussian() {
        let texel_size = BevyFile::open(SAMPLING).constant("SPOT_SHADOW_TEXEL_SIZE") as f32;
        assert!(bevys_temporal_radius(texel_size) / texel_size + BILINEAR_RADIUS_TEXELS <= GAUSSIAN_RADIUS_TEXELS);
    }

    #[test]
    fn the_gaussian_filter_stays_within_its_radius() {
        let filter = BevyFile::open(SAMPLING).item("fn sample_shadow_map_castano_thirteen");
        assert_eq!(filter.text().matches("sample_shadow_map_hardware(").count(), 3 * 3);
        filter.assert_contains("uw0 = (4.0 - 3.0 * s)");
        filter.assert_contains("u0 = (3.0 - 2.0 * s) / uw0 - 2.0");
        filter.assert_contains("uw2 = (1.0 + 3.0 * s)");
        filter.assert_contains("u2 = s / uw2 + 2.0");

        // The lookup is `s` past a texel's centre, from which the taps are measured. Each blends the texels around it.
        for step in 0..64 {
            let s = step as f32 / 64.0;
            let first_texel = ((3.0 - 2.0 * s) / (4.0 - 3.0 * s) - 2.0).floor();
            let last_texel = (s / (1.0 + 3.0 * s) + 2.0).ceil();
            assert!((s - first_texel).max(last_texel - s) * SQRT_2 <= GAUSSIAN_RADIUS_TEXELS);
        }
    }

    /// The tests are built with `experimental_pbr_pcss`.
    #[test]
    fn soft_shadows_are_found_by_their_fields() {
        assert!(has_soft_shadows(&PointLight { soft_shadows_enabled: true, ..default() }));
        assert!(has_soft_shadows(&SpotLight { soft_shadows_enabled: true, ..default() }));
        assert!(has_soft_shadows(&DirectionalLight { soft_shadow_size: Some(1.0), ..default() }));
        assert!(!has_soft_shadows(&PointLight::default()));
        assert!(!has_soft_shadows(&DirectionalLight::default()));
    }

    #[test]
    fn cube_faces_follow_the_worlds_axes_in_one_order() {
        let mut world = World::new();
        let light = PointLight { shadow_maps_enabled: true, ..default() };
        let turned = GlobalTransform::from_rotation(Quat::from_rotation_y(1.0));
        let light = world.spawn((light, turned, ViewVisibility::VISIBLE)).id();
        world.run_system_once(update_point_light_frusta).unwrap();

        let frusta = &world.get::<CubemapFrusta>(light).unwrap().frusta;
        assert_eq!(frusta.len(), CUBE_FACE_COUNT);
        for (frustum, face) in frusta.iter().zip(&CUBE_MAP_FACES) {
            let axis = frustum.half_spaces[ViewFrustum::NEAR_PLANE_IDX].normal();
            assert!(axis.abs_diff_eq(face.target.into(), 1e-5) && face.target.abs().max_element() == 1.0);
        }

        let render = BevyFile::open("bevy_pbr/src/render/light.rs");
        render.assert_contains("cubemap_visible_entities.get(face_index as usize)");
        render
            .assert_contains("for (face_index, ((view_rotation, frustum), view_light_entity)) in cube_face_rotations");
    }

    #[test]
    fn maps_run_out_where_bevy_runs_out() {
        let prepare = BevyFile::open("bevy_pbr/src/render/light.rs").item("fn prepare_lights");
        prepare.assert_contains("max_texture_cubes = max_texture_array_layers / 6;");
        prepare.assert_contains("max_texture_array_layers - directional_shadow_enabled_count * MAX_CASCADES_PER_LIGHT");
        prepare.assert_contains("max_texture_array_layers = 1;");
        prepare.assert_contains("max_texture_cubes = 1;");
    }
}
