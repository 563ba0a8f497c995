//! How Bevy 0.19 reads its shadow maps: the facts of `shadows.wgsl` and `shadow_sampling.wgsl`.

use bevy::{
    camera::primitives::Frustum,
    ecs::system::SystemParam,
    light::{DirectionalLightShadowMap, PointLightShadowMap, spot_light_clip_from_view, spot_light_world_from_view},
    math::primitives::ViewFrustum,
    prelude::*,
    reflect::structs::GetField,
};

use crate::{
    bevy_compat::shadows::{
        BILINEAR_RADIUS_TEXELS, GAUSSIAN_RADIUS_TEXELS, POINT_FILTER_RADIUS_PER_DISTANCE, normal_bias_texels,
        spot_half_angle, texel_size_per_distance,
    },
    shadow_culling::{FilterRadius, LocalLightShape},
};

#[derive(SystemParam)]
pub struct ShadowMapSizes<'w> {
    directional: Option<Res<'w, DirectionalLightShadowMap>>,
    cubemap: Option<Res<'w, PointLightShadowMap>>,
}

/// The fields of soft shadows exist only under one of Bevy's features. Their blur has no useful bound.
fn has_soft_shadows(light: &impl GetField) -> bool {
    light.get_field::<bool>("soft_shadows_enabled") == Some(&true)
        || light.get_field::<Option<f32>>("soft_shadow_size").is_some_and(|size| size.is_some_and(|size| size > 0.0))
}

/// For a cascade with texels of this size. `None` if it has no bound.
pub fn directional_filter_radius(light: &DirectionalLight, texel: f32) -> Option<FilterRadius> {
    // The temporal filter's radius is a length that grows with the texel.
    let temporal = 0.011 + 1.06 * texel + BILINEAR_RADIUS_TEXELS * texel;
    let biases = normal_bias_texels(light.shadow_normal_bias.abs()) * texel + light.shadow_depth_bias.abs();
    let fixed = temporal.max(GAUSSIAN_RADIUS_TEXELS * texel) + biases;
    (fixed.is_finite() && !has_soft_shadows(light)).then_some(FilterRadius { constant: fixed, per_distance: 0.0 })
}

/// A lamp with shadows.
#[derive(Clone, Copy)]
pub struct LocalLightShadow {
    pub shape: LocalLightShape,
    /// Whether its lookups stay within the shape's `stray`.
    pub has_bounded_filter: bool,
}

impl LocalLightShadow {
    /// `spread` is the tangent of half of a map's angle.
    fn new(position: Vec3A, range: f32, near: f32, spread: f32, stray: FilterRadius, is_soft: bool) -> Self {
        let blind_radius = near * (1.0 + 2.0 * spread * spread).sqrt();
        let is_sharp = !is_soft && stray.per_distance < 0.5 && stray.at_distance(range).is_finite();
        Self {
            shape: LocalLightShape {
                position,
                range,
                near_clip_radius: blind_radius,
                spot_planes: None,
                filter_radius: stray,
            },
            has_bounded_filter: is_sharp,
        }
    }
}

impl ShadowMapSizes<'_> {
    pub fn point_light_shadow(&self, light: &PointLight, transform: &GlobalTransform) -> LocalLightShadow {
        let texel = texel_size_per_distance(1.0, self.cubemap.as_deref().cloned().unwrap_or_default().size as f32);
        let per_distance = POINT_FILTER_RADIUS_PER_DISTANCE
            + (BILINEAR_RADIUS_TEXELS + normal_bias_texels(light.shadow_normal_bias.abs())) * texel;
        let stray = FilterRadius { constant: light.shadow_depth_bias.abs(), per_distance };
        let is_soft = has_soft_shadows(light) && light.radius > 0.0;
        LocalLightShadow::new(transform.translation_vec3a(), light.range, light.shadow_map_near_z, 1.0, stray, is_soft)
    }

    pub fn spot_light_shadow(&self, light: &SpotLight, transform: &GlobalTransform) -> LocalLightShadow {
        let (angle, near) = (spot_half_angle(light.outer_angle), light.shadow_map_near_z);
        let texel = texel_size_per_distance(
            angle.tan().abs(),
            self.directional.as_deref().cloned().unwrap_or_default().size as f32,
        );
        let per_distance = (GAUSSIAN_RADIUS_TEXELS + normal_bias_texels(light.shadow_normal_bias.abs())) * texel;
        let stray = FilterRadius { constant: light.shadow_depth_bias.abs(), per_distance };
        let is_soft = has_soft_shadows(light) && light.radius > 0.0;
        let mut lamp =
            LocalLightShadow::new(transform.translation_vec3a(), light.range, near, angle.tan(), stray, is_soft);

        // Bevy's own frustum is brought up to date only once the lamp is visible.
        let clip_from_world = spot_light_clip_from_view(angle, near) * spot_light_world_from_view(transform).inverse();
        let frustum = Frustum(ViewFrustum::from_clip_from_world(&clip_from_world));
        let sides = [0, 1, 2, 3].map(|side| frustum.half_spaces[side].normal_d());
        lamp.shape.spot_planes = Some(sides).filter(|sides| angle > 0.0 && sides.iter().all(|side| side.is_finite()));
        lamp
    }
}
