//! Bounds how far from a receiver Bevy may read a light's shadow map: the *filter radius*, which includes the biases.
//!
//! The bounds hold for every filtering method of `shadows.wgsl` and `shadow_sampling.wgsl` in `bevy_pbr/src/render`,
//! whose constants are in [`crate::bevy_compat`]. The blur of soft shadows has no useful bound.

use bevy::{
    ecs::system::SystemParam,
    light::{DirectionalLightShadowMap, PointLightShadowMap, spot_light_clip_from_view, spot_light_world_from_view},
    math::primitives::ViewFrustum,
    prelude::*,
};

use crate::{
    bevy_compat::{
        culling::{
            frusta::SIDE_PLANE_INDICES,
            shadow_maps::{has_soft_shadows, temporal_filter_radius},
        },
        shadows::{
            BILINEAR_RADIUS_TEXELS, GAUSSIAN_RADIUS_TEXELS, POINT_FILTER_RADIUS_PER_DISTANCE, normal_bias_texels,
            spot_half_angle, texel_size_per_distance,
        },
    },
    shadow_culling::{FilterRadius, LocalLightShape},
};

/// A local light's filter counts as unbounded once its radius is this share of the distance from the light.
const MAX_FILTER_RADIUS_PER_DISTANCE: f32 = 0.5;

/// A cube face spans a right angle.
const CUBE_FACE_TAN_HALF_ANGLE: f32 = 1.0;

/// The filter radius in a cascade with texels of this size. `None` if it has no bound.
pub fn directional_filter_radius(light: &DirectionalLight, texel_size: f32) -> Option<FilterRadius> {
    // All lengths are in world units. The camera chooses the filter, so the wider of the two counts.
    let temporal = temporal_filter_radius(texel_size) + BILINEAR_RADIUS_TEXELS * texel_size;
    let gaussian = GAUSSIAN_RADIUS_TEXELS * texel_size;
    // The biases move the lookup itself before it is filtered, whatever their signs.
    let biases = normal_bias_texels(light.shadow_normal_bias.abs()) * texel_size + light.shadow_depth_bias.abs();
    let constant = temporal.max(gaussian) + biases;

    let is_bounded = constant.is_finite() && !has_soft_shadows(light);
    // A cascade is orthographic, so its texels do not grow with distance.
    is_bounded.then_some(FilterRadius { constant, per_distance: 0.0 })
}

/// The geometry of a local light's shadows.
#[derive(Clone, Copy)]
pub struct LocalLightShadow {
    pub shape: LocalLightShape,
    /// Whether the light's lookups stay within the shape's `filter_radius`.
    pub has_bounded_filter: bool,
}

impl LocalLightShadow {
    fn new(shape: LocalLightShape, is_soft: bool) -> Self {
        let has_bounded_filter = !is_soft
            && shape.filter_radius.per_distance < MAX_FILTER_RADIUS_PER_DISTANCE
            && shape.filter_radius.at_distance(shape.range).is_finite();
        Self { shape, has_bounded_filter }
    }
}

/// The resolutions of the shadow maps. Spot lights share that of the directional lights.
#[derive(SystemParam)]
pub struct ShadowMapSizes<'w> {
    directional: Option<Res<'w, DirectionalLightShadowMap>>,
    cubemap: Option<Res<'w, PointLightShadowMap>>,
}

impl ShadowMapSizes<'_> {
    pub fn point_light_shadow(&self, light: &PointLight, transform: &GlobalTransform) -> LocalLightShadow {
        let map_size = self.cubemap.as_deref().cloned().unwrap_or_default().size as f32;
        // The map is in perspective, so its texels, and all that is measured in them, grow with the distance from the
        // light. Only the depth bias is a fixed length.
        let texel_size = texel_size_per_distance(CUBE_FACE_TAN_HALF_ANGLE, map_size);
        let texels = BILINEAR_RADIUS_TEXELS + normal_bias_texels(light.shadow_normal_bias.abs());
        let per_distance = POINT_FILTER_RADIUS_PER_DISTANCE + texels * texel_size;

        let shape = LocalLightShape {
            position: transform.translation_vec3a(),
            range: light.range,
            near_clip_radius: near_clip_radius(light.shadow_map_near_z, CUBE_FACE_TAN_HALF_ANGLE),
            spot_planes: None,
            filter_radius: FilterRadius { constant: light.shadow_depth_bias.abs(), per_distance },
        };
        // Bevy takes the light's radius as the size of its soft shadows, and at zero they are off.
        LocalLightShadow::new(shape, has_soft_shadows(light) && light.radius > 0.0)
    }

    pub fn spot_light_shadow(&self, light: &SpotLight, transform: &GlobalTransform) -> LocalLightShadow {
        let half_angle = spot_half_angle(light.outer_angle);
        let map_size = self.directional.as_deref().cloned().unwrap_or_default().size as f32;
        let texel_size = texel_size_per_distance(half_angle.tan().abs(), map_size);
        let texels = GAUSSIAN_RADIUS_TEXELS + normal_bias_texels(light.shadow_normal_bias.abs());

        let shape = LocalLightShape {
            position: transform.translation_vec3a(),
            range: light.range,
            near_clip_radius: near_clip_radius(light.shadow_map_near_z, half_angle.tan()),
            spot_planes: spot_side_planes(half_angle, light.shadow_map_near_z, transform),
            filter_radius: FilterRadius { constant: light.shadow_depth_bias.abs(), per_distance: texels * texel_size },
        };
        LocalLightShadow::new(shape, has_soft_shadows(light) && light.radius > 0.0)
    }
}

/// The distance from a light to the corners of its map's near plane. Anything nearer may be clipped from the map.
fn near_clip_radius(near_z: f32, tan_half_angle: f32) -> f32 {
    // This is the length of `(tan, tan, 1) * near_z`, which is a corner in the map's view space.
    near_z * (1.0 + 2.0 * tan_half_angle * tan_half_angle).sqrt()
}

/// The four sides of a spot light's map. `None` if they are degenerate.
///
/// The light's own `Frustum` would not do, since Bevy brings it up to date only once the light is visible.
fn spot_side_planes(half_angle: f32, near_z: f32, transform: &GlobalTransform) -> Option<[Vec4; 4]> {
    let view_from_world = spot_light_world_from_view(transform).inverse();
    let clip_from_world = spot_light_clip_from_view(half_angle, near_z) * view_from_world;
    let frustum = ViewFrustum::from_clip_from_world(&clip_from_world);
    let sides = SIDE_PLANE_INDICES.map(|side| frustum.half_spaces[side].normal_d());
    (half_angle > 0.0 && sides.iter().all(|side| side.is_finite())).then_some(sides)
}
