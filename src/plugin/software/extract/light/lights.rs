//! Reads the lights that a camera sees, with the layout of their shadow maps.

use std::{any::TypeId, f32::consts::PI, hash::BuildHasher};

use bevy::{
    camera::visibility::{CascadesVisibleEntities, CubemapVisibleEntities, RenderLayers, VisibleMeshEntities},
    ecs::{query::QueryData, system::SystemParam},
    light::{
        CascadeShadowConfig, Cascades, DirectionalLightShadowMap, PointLightShadowMap, cluster::ClusterVisibilityClass,
        spot_light_world_from_view,
    },
    platform::hash::FixedHasher,
    prelude::*,
};

use crate::{
    bevy_compat::shadows::spot_half_angle,
    plugin::software::extract::camera::view::CameraViewDataItem,
    raster::{Cascade, Light, LightShadow, LightShape, ShadowMapLayout, Texture},
};

#[derive(QueryData)]
struct DirectionalLightData {
    entity: Entity,
    light: &'static DirectionalLight,
    transform: &'static GlobalTransform,
    visibility: &'static InheritedVisibility,
    cascade_config: &'static CascadeShadowConfig,
    cascades: &'static Cascades,
    casters: &'static CascadesVisibleEntities,
}

#[derive(SystemParam)]
pub struct LightExtractor<'w, 's> {
    ambient: Option<Res<'w, GlobalAmbientLight>>,
    directional_shadow_map: Option<Res<'w, DirectionalLightShadowMap>>,
    point_shadow_map: Option<Res<'w, PointLightShadowMap>>,
    directional_lights: Query<'w, 's, DirectionalLightData>,
    point_lights: Query<'w, 's, (&'static PointLight, &'static GlobalTransform, &'static CubemapVisibleEntities)>,
    spot_lights: Query<'w, 's, (&'static SpotLight, &'static GlobalTransform, &'static VisibleMeshEntities)>,
    layers: Query<'w, 's, &'static RenderLayers>,
}

/// A light whose colour has no exposure yet, and whose shadow has its casters as entities.
pub struct ExtractedLight {
    pub light: Light,
    pub casters: Vec<Entity>,
}

impl ExtractedLight {
    fn new<'a>(
        shape: LightShape,
        color: Vec3,
        lights_lightmaps: bool,
        shadow: Option<LightShadow>,
        lists: impl Iterator<Item = &'a VisibleMeshEntities>,
    ) -> Self {
        let mut casters: Vec<Entity> =
            lists.filter(|_| shadow.is_some()).flat_map(|list| &list.entities).copied().collect();
        casters.sort();
        casters.dedup();
        Self { light: Light { shape, color, is_baked: !lights_lightmaps, shadow }, casters }
    }
}

fn scaled_linear_color(color: Color, strength: f32) -> Vec3 {
    color.to_linear().to_vec3() * strength
}

fn back_direction(transform: &GlobalTransform) -> Vec3 {
    Vec3::from(transform.affine().matrix3.z_axis).normalize_or_zero()
}

impl LightExtractor<'_, '_> {
    /// Its light, and whether that falls on meshes with lightmaps too.
    pub fn ambient(&self, view: &CameraViewDataItem) -> (Vec3, bool) {
        let global = self
            .ambient
            .as_ref()
            .map(|light| (scaled_linear_color(light.color, light.brightness), light.affects_lightmapped_meshes));
        view.ambient
            .map(|light| (scaled_linear_color(light.color, light.brightness), light.affects_lightmapped_meshes))
            .or(global)
            .unwrap_or_default()
    }

    pub fn extract_visible(&self, view: &CameraViewDataItem) -> Vec<ExtractedLight> {
        let is_seen = |sun: &DirectionalLightDataItem| {
            sun.visibility.get() && view.layers.unwrap_or_default().intersects(self.layers_of(sun.entity))
        };
        let suns =
            self.directional_lights.iter().filter(is_seen).map(|sun| self.extract_directional(&sun, view.entity));
        let lamps = view.visible_entities.iter(TypeId::of::<ClusterVisibilityClass>());
        let lamps = lamps.flat_map(|&lamp| {
            [
                self.extract_point(lamp, view.transform.translation()),
                self.extract_spot(lamp, view.transform.translation()),
            ]
        });
        suns.chain(lamps.flatten()).collect()
    }

    fn layers_of(&self, light: Entity) -> &RenderLayers {
        self.layers.get(light).ok().unwrap_or_default()
    }

    /// `camera` is the one that a sun's cascades are for.
    fn shadow_settings(
        &self,
        light: Entity,
        camera: Option<Entity>,
        layout: ShadowMapLayout,
        [depth_bias, normal_bias]: [f32; 2],
    ) -> LightShadow {
        let is_cube = matches!(layout, ShadowMapLayout::Cube { .. });
        let size = match is_cube {
            true => self.point_shadow_map.as_deref().cloned().unwrap_or_default().size,
            false => self.directional_shadow_map.as_deref().cloned().unwrap_or_default().size,
        };
        LightShadow {
            cache_key: FixedHasher.hash_one((light, camera, is_cube, self.layers_of(light).bits())),
            owners: [light, camera.unwrap_or(light)].map(Entity::to_bits),
            casters: Vec::new(),
            layout,
            map_size: size.clamp(2, Texture::MAX_SIZE as usize) as u32,
            depth_bias,
            normal_bias,
        }
    }

    fn extract_directional(&self, sun: &DirectionalLightDataItem, camera: Entity) -> ExtractedLight {
        let (light, cascades) = (sun.light, sun.cascades.cascades.get(&camera).map_or(&[][..], Vec::as_slice));
        let shadow = cascades.first().filter(|_| light.shadow_maps_enabled).map(|first| {
            let cascades = cascades.iter().zip(&sun.cascade_config.bounds).map(|(cascade, &end)| Cascade {
                center: cascade.world_from_cascade.w_axis.truncate(),
                texel_size: cascade.texel_size,
                far_bound: end,
            });
            let (basis, overlap) = (Mat3::from_mat4(first.world_from_cascade), sun.cascade_config.overlap_proportion);
            let layout = ShadowMapLayout::Cascades { basis, cascades: cascades.collect(), overlap };
            self.shadow_settings(sun.entity, Some(camera), layout, [light.shadow_depth_bias, light.shadow_normal_bias])
        });
        let shape = LightShape::Directional { towards_light: back_direction(sun.transform) };
        ExtractedLight::new(
            shape,
            scaled_linear_color(light.color, light.illuminance),
            light.affects_lightmapped_mesh_diffuse,
            shadow,
            sun.casters.entities.get(&camera).into_iter().flatten(),
        )
    }

    fn extract_point(&self, lamp: Entity, eye: Vec3) -> Option<ExtractedLight> {
        let (light, transform, casters) = self.point_lights.get(lamp).ok()?;
        let (position, biases) = (transform.translation(), [light.shadow_depth_bias, light.shadow_normal_bias]);
        let layout = ShadowMapLayout::Cube { position, near: light.shadow_map_near_z };
        let shadow = light.shadow_maps_enabled.then(|| self.shadow_settings(lamp, None, layout, biases));
        let shape =
            LightShape::Local { position: position - eye, range: light.range, radius: light.radius, cone: Vec4::W };
        Some(ExtractedLight::new(
            shape,
            scaled_linear_color(light.color, light.intensity / (4.0 * PI)),
            light.affects_lightmapped_mesh_diffuse,
            shadow,
            casters.iter(),
        ))
    }

    /// Bevy spreads a spot light's lumens over the whole sphere too.
    fn extract_spot(&self, lamp: Entity, eye: Vec3) -> Option<ExtractedLight> {
        let (light, transform, casters) = self.spot_lights.get(lamp).ok()?;
        let (position, biases) = (transform.translation(), [light.shadow_depth_bias, light.shadow_normal_bias]);
        let shadow = light.shadow_maps_enabled.then(|| {
            let basis = spot_light_world_from_view(transform).matrix3.into();
            let spread = spot_half_angle(light.outer_angle).tan();
            self.shadow_settings(
                lamp,
                None,
                ShadowMapLayout::Spot { position, near: light.shadow_map_near_z, basis, spread },
                biases,
            )
        });
        let (inner, outer) = (light.inner_angle.cos(), light.outer_angle.cos());
        let cone = back_direction(transform).extend(-outer) / (inner - outer).max(1e-4);
        let shape = LightShape::Local { position: position - eye, range: light.range, radius: light.radius, cone };
        Some(ExtractedLight::new(
            shape,
            scaled_linear_color(light.color, light.intensity / (4.0 * PI)),
            light.affects_lightmapped_mesh_diffuse,
            shadow,
            [casters].into_iter(),
        ))
    }
}
