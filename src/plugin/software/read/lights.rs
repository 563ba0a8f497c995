//! Reads the lights that a camera sees, with the layout of their shadow maps.

use std::{
    any::TypeId,
    f32::consts::{FRAC_PI_2, PI},
    hash::BuildHasher,
};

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

use super::viewpoint::ViewpointItem;
use crate::raster::{Cascade, Light, LightShape, MapLayout, Shadow, Texture};

#[derive(QueryData)]
struct Sun {
    entity: Entity,
    light: &'static DirectionalLight,
    transform: &'static GlobalTransform,
    visibility: &'static InheritedVisibility,
    config: &'static CascadeShadowConfig,
    cascades: &'static Cascades,
    casters: &'static CascadesVisibleEntities,
}

#[derive(SystemParam)]
pub struct Lights<'w, 's> {
    ambient: Option<Res<'w, GlobalAmbientLight>>,
    flat_maps: Option<Res<'w, DirectionalLightShadowMap>>,
    cube_maps: Option<Res<'w, PointLightShadowMap>>,
    suns: Query<'w, 's, Sun>,
    points: Query<'w, 's, (&'static PointLight, &'static GlobalTransform, &'static CubemapVisibleEntities)>,
    spots: Query<'w, 's, (&'static SpotLight, &'static GlobalTransform, &'static VisibleMeshEntities)>,
    layers: Query<'w, 's, &'static RenderLayers>,
}

/// A light whose colour has no exposure yet, and whose shadow has its casters as entities.
pub struct FoundLight {
    pub light: Light,
    pub casters: Vec<Entity>,
}

impl FoundLight {
    fn new<'a>(
        shape: LightShape,
        color: Vec3,
        lights_lightmaps: bool,
        shadow: Option<Shadow>,
        lists: impl Iterator<Item = &'a VisibleMeshEntities>,
    ) -> Self {
        let mut casters: Vec<Entity> =
            lists.filter(|_| shadow.is_some()).flat_map(|list| &list.entities).copied().collect();
        casters.sort();
        casters.dedup();
        Self { light: Light { shape, color, is_baked: !lights_lightmaps, shadow }, casters }
    }
}

fn linear(color: Color, strength: f32) -> Vec3 {
    color.to_linear().to_vec3() * strength
}

fn back_of(transform: &GlobalTransform) -> Vec3 {
    Vec3::from(transform.affine().matrix3.z_axis).normalize_or_zero()
}

impl Lights<'_, '_> {
    /// Its light, and whether that falls on meshes with lightmaps too.
    pub fn ambient(&self, view: &ViewpointItem) -> (Vec3, bool) {
        let global = self
            .ambient
            .as_ref()
            .map(|light| (linear(light.color, light.brightness), light.affects_lightmapped_meshes));
        view.ambient
            .map(|light| (linear(light.color, light.brightness), light.affects_lightmapped_meshes))
            .or(global)
            .unwrap_or_default()
    }

    pub fn seen_from(&self, view: &ViewpointItem) -> Vec<FoundLight> {
        let is_seen = |sun: &SunItem| {
            sun.visibility.get() && view.layers.unwrap_or_default().intersects(self.layers_of(sun.entity))
        };
        let suns = self.suns.iter().filter(is_seen).map(|sun| self.sun(&sun, view.entity));
        let lamps = view.visible.iter(TypeId::of::<ClusterVisibilityClass>());
        let lamps = lamps.flat_map(|&lamp| {
            [self.point(lamp, view.transform.translation()), self.spot(lamp, view.transform.translation())]
        });
        suns.chain(lamps.flatten()).collect()
    }

    fn layers_of(&self, light: Entity) -> &RenderLayers {
        self.layers.get(light).ok().unwrap_or_default()
    }

    /// `camera` is the one that a sun's cascades are for.
    fn shadow(
        &self,
        light: Entity,
        camera: Option<Entity>,
        layout: MapLayout,
        [depth_bias, normal_bias]: [f32; 2],
    ) -> Shadow {
        let is_cube = matches!(layout, MapLayout::Cube { .. });
        let size = match is_cube {
            true => self.cube_maps.as_deref().cloned().unwrap_or_default().size,
            false => self.flat_maps.as_deref().cloned().unwrap_or_default().size,
        };
        Shadow {
            light: FixedHasher.hash_one((light, camera, is_cube, self.layers_of(light).bits())),
            owners: [light, camera.unwrap_or(light)].map(Entity::to_bits),
            casters: Vec::new(),
            layout,
            size: size.clamp(2, Texture::MAX_SIDE as usize) as u32,
            depth_bias,
            normal_bias,
        }
    }

    fn sun(&self, sun: &SunItem, camera: Entity) -> FoundLight {
        let (light, cascades) = (sun.light, sun.cascades.cascades.get(&camera).map_or(&[][..], Vec::as_slice));
        let shadow = cascades.first().filter(|_| light.shadow_maps_enabled).map(|first| {
            let cascades = cascades.iter().zip(&sun.config.bounds).map(|(cascade, &end)| Cascade {
                centre: cascade.world_from_cascade.w_axis.truncate(),
                texel: cascade.texel_size,
                end,
            });
            let (basis, overlap) = (Mat3::from_mat4(first.world_from_cascade), sun.config.overlap_proportion);
            let layout = MapLayout::Cascades { basis, cascades: cascades.collect(), overlap };
            self.shadow(sun.entity, Some(camera), layout, [light.shadow_depth_bias, light.shadow_normal_bias])
        });
        let shape = LightShape::Directional { towards_light: back_of(sun.transform) };
        FoundLight::new(
            shape,
            linear(light.color, light.illuminance),
            light.affects_lightmapped_mesh_diffuse,
            shadow,
            sun.casters.entities.get(&camera).into_iter().flatten(),
        )
    }

    fn point(&self, lamp: Entity, eye: Vec3) -> Option<FoundLight> {
        let (light, transform, casters) = self.points.get(lamp).ok()?;
        let (position, biases) = (transform.translation(), [light.shadow_depth_bias, light.shadow_normal_bias]);
        let layout = MapLayout::Cube { position, near: light.shadow_map_near_z };
        let shadow = light.shadow_maps_enabled.then(|| self.shadow(lamp, None, layout, biases));
        let shape =
            LightShape::Local { position: position - eye, range: light.range, radius: light.radius, cone: Vec4::W };
        Some(FoundLight::new(
            shape,
            linear(light.color, light.intensity / (4.0 * PI)),
            light.affects_lightmapped_mesh_diffuse,
            shadow,
            casters.iter(),
        ))
    }

    /// Bevy spreads a spot light's lumens over the whole sphere too.
    fn spot(&self, lamp: Entity, eye: Vec3) -> Option<FoundLight> {
        let (light, transform, casters) = self.spots.get(lamp).ok()?;
        let (position, biases) = (transform.translation(), [light.shadow_depth_bias, light.shadow_normal_bias]);
        let shadow = light.shadow_maps_enabled.then(|| {
            let basis = spot_light_world_from_view(transform).matrix3.into();
            let spread = light.outer_angle.min(FRAC_PI_2 - 1e-4).tan();
            self.shadow(lamp, None, MapLayout::Cone { position, near: light.shadow_map_near_z, basis, spread }, biases)
        });
        let (inner, outer) = (light.inner_angle.cos(), light.outer_angle.cos());
        let cone = back_of(transform).extend(-outer) / (inner - outer).max(1e-4);
        let shape = LightShape::Local { position: position - eye, range: light.range, radius: light.radius, cone };
        Some(FoundLight::new(
            shape,
            linear(light.color, light.intensity / (4.0 * PI)),
            light.affects_lightmapped_mesh_diffuse,
            shadow,
            [casters].into_iter(),
        ))
    }
}
