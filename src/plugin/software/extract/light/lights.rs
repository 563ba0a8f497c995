//! Reads the lights that a camera sees, with the layout of their shadow maps.
//!
//! It mirrors `extract_lights` and `prepare_lights` in `bevy_pbr/src/render/light.rs`.

use std::{any::TypeId, hash::BuildHasher};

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
    bevy_compat::{
        extract::lights::{MIN_SPOT_COSINE_RANGE, candela_from_lumens},
        shadows::spot_half_angle,
    },
    plugin::software::extract::camera::view::CameraViewDataItem,
    raster::{Cascade, Light, LightShadow, LightShape, ShadowMapLayout, Texture},
};

/// The least side of a shadow map, in texels.
const MIN_SHADOW_MAP_SIZE: usize = 2;

/// A directional light, with the cascades and the shadow casters that it has for each camera.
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

/// A light whose colour has no exposure yet, and whose shadow casters are still entities.
pub struct ExtractedLight {
    pub light: Light,
    /// Sorted, with no repeats. It is empty for a light with no shadow.
    pub casters: Vec<Entity>,
}

impl ExtractedLight {
    /// `caster_lists` has a list for each cascade or cube face, or a spot light's one list.
    fn new<'a>(light: Light, caster_lists: impl Iterator<Item = &'a VisibleMeshEntities>) -> Self {
        let mut casters = Vec::new();
        if light.shadow.is_some() {
            // A caster may be in several cascades or faces, and is needed only once.
            casters.extend(caster_lists.flat_map(|list| &list.entities));
            casters.sort();
            casters.dedup();
        }
        Self { light, casters }
    }
}

/// The ambient light of a camera's scene.
#[derive(Default)]
pub struct ExtractedAmbient {
    /// It has no exposure yet.
    pub color: Vec3,
    pub affects_lightmapped_meshes: bool,
}

/// A light's `shadow_depth_bias` and `shadow_normal_bias`.
struct ShadowBiases {
    depth: f32,
    normal: f32,
}

/// Reads lights.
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

impl LightExtractor<'_, '_> {
    /// The camera's own ambient light, or else the global one.
    pub fn ambient(&self, view: &CameraViewDataItem) -> ExtractedAmbient {
        let extract = |color, brightness, affects_lightmapped_meshes| ExtractedAmbient {
            color: scaled_linear_color(color, brightness),
            affects_lightmapped_meshes,
        };
        if let Some(light) = view.ambient {
            extract(light.color, light.brightness, light.affects_lightmapped_meshes)
        } else if let Some(light) = &self.ambient {
            extract(light.color, light.brightness, light.affects_lightmapped_meshes)
        } else {
            ExtractedAmbient::default()
        }
    }

    /// The directional lights on the camera's layers, and then the local lights that culling has left.
    pub fn extract_visible(&self, view: &CameraViewDataItem) -> Vec<ExtractedLight> {
        let mut lights = Vec::new();
        for directional in &self.directional_lights {
            if directional.visibility.get() && view.intersects_layers(Some(self.layers_of(directional.entity))) {
                lights.push(self.extract_directional(&directional, view.entity));
            }
        }

        // One entity may be both a point light and a spot light.
        let eye = view.transform.translation();
        for &entity in view.visible_entities.iter(TypeId::of::<ClusterVisibilityClass>()) {
            lights.extend(self.extract_point(entity, eye));
            lights.extend(self.extract_spot(entity, eye));
        }
        lights
    }

    fn layers_of(&self, light: Entity) -> &RenderLayers {
        self.layers.get(light).ok().unwrap_or_default()
    }

    fn extract_directional(&self, directional: &DirectionalLightDataItem, camera: Entity) -> ExtractedLight {
        let source = directional.light;
        let layout = if source.shadow_maps_enabled { cascade_layout(directional, camera) } else { None };
        let biases = ShadowBiases { depth: source.shadow_depth_bias, normal: source.shadow_normal_bias };

        let light = Light {
            shape: LightShape::Directional { towards_light: back_direction(directional.transform) },
            color: scaled_linear_color(source.color, source.illuminance),
            is_baked: !source.affects_lightmapped_mesh_diffuse,
            shadow: layout.map(|layout| self.shadow_settings(directional.entity, Some(camera), layout, biases)),
        };
        ExtractedLight::new(light, directional.casters.entities.get(&camera).into_iter().flatten())
    }

    /// Returns `None` if the entity is no point light.
    fn extract_point(&self, entity: Entity, eye: Vec3) -> Option<ExtractedLight> {
        let (source, transform, casters) = self.point_lights.get(entity).ok()?;
        let position = transform.translation();
        let shadow = source.shadow_maps_enabled.then(|| {
            let layout = ShadowMapLayout::Cube { position, near: source.shadow_map_near_z };
            let biases = ShadowBiases { depth: source.shadow_depth_bias, normal: source.shadow_normal_bias };
            self.shadow_settings(entity, None, layout, biases)
        });

        // A cone is an axis and an offset. With no axis and an offset of 1, it is at full strength in every direction.
        let cone = Vec4::W;
        // The light is placed in scene space. Its shadow stays in world space, since it serves every camera.
        let light = Light {
            shape: LightShape::Local { position: position - eye, range: source.range, radius: source.radius, cone },
            color: scaled_linear_color(source.color, candela_from_lumens(source.intensity)),
            is_baked: !source.affects_lightmapped_mesh_diffuse,
            shadow,
        };
        Some(ExtractedLight::new(light, casters.iter()))
    }

    /// Returns `None` if the entity is no spot light.
    fn extract_spot(&self, entity: Entity, eye: Vec3) -> Option<ExtractedLight> {
        let (source, transform, casters) = self.spot_lights.get(entity).ok()?;
        let position = transform.translation();
        let shadow = source.shadow_maps_enabled.then(|| {
            let layout = ShadowMapLayout::Spot {
                position,
                near: source.shadow_map_near_z,
                basis: spot_light_world_from_view(transform).matrix3.into(),
                spread: spot_half_angle(source.outer_angle).tan(),
            };
            let biases = ShadowBiases { depth: source.shadow_depth_bias, normal: source.shadow_normal_bias };
            self.shadow_settings(entity, None, layout, biases)
        });

        // Applied to the direction towards the light, the cone gives 0 at the outer angle and 1 at the inner.
        let cos_inner = source.inner_angle.cos();
        let cos_outer = source.outer_angle.cos();
        let cone = back_direction(transform).extend(-cos_outer) / (cos_inner - cos_outer).max(MIN_SPOT_COSINE_RANGE);
        let light = Light {
            shape: LightShape::Local { position: position - eye, range: source.range, radius: source.radius, cone },
            color: scaled_linear_color(source.color, candela_from_lumens(source.intensity)),
            is_baked: !source.affects_lightmapped_mesh_diffuse,
            shadow,
        };
        Some(ExtractedLight::new(light, std::iter::once(casters)))
    }

    /// A light's shadow, with no casters yet. `camera` is the one that a directional light's cascades are for; a local
    /// light's maps serve every camera.
    fn shadow_settings(
        &self,
        light: Entity,
        camera: Option<Entity>,
        layout: ShadowMapLayout,
        biases: ShadowBiases,
    ) -> LightShadow {
        // As in Bevy, a spot light's map has the size of a cascade.
        let is_cube = matches!(layout, ShadowMapLayout::Cube { .. });
        let map_size = if is_cube {
            self.point_shadow_map.as_deref().cloned().unwrap_or_default().size
        } else {
            self.directional_shadow_map.as_deref().cloned().unwrap_or_default().size
        };
        LightShadow {
            // `is_cube` keeps apart the two maps of an entity that is both a point light and a spot light.
            cache_key: FixedHasher.hash_one((light, camera, is_cube, self.layers_of(light).bits())),
            // The cached map is dropped once either of these entities is gone.
            owners: [light, camera.unwrap_or(light)].map(Entity::to_bits),
            casters: Vec::new(),
            layout,
            map_size: map_size.clamp(MIN_SHADOW_MAP_SIZE, Texture::MAX_SIZE as usize) as u32,
            depth_bias: biases.depth,
            normal_bias: biases.normal,
        }
    }
}

/// The cascades that Bevy has built for a camera. Returns `None` if it has built none.
fn cascade_layout(directional: &DirectionalLightDataItem, camera: Entity) -> Option<ShadowMapLayout> {
    let cascades = directional.cascades.cascades.get(&camera)?;
    let config = directional.cascade_config;

    // All cascades have the light's orientation.
    let basis = Mat3::from_mat4(cascades.first()?.world_from_cascade);
    let cascades = cascades.iter().zip(&config.bounds).map(|(cascade, &far_bound)| Cascade {
        center: cascade.world_from_cascade.w_axis.truncate(),
        texel_size: cascade.texel_size,
        far_bound,
    });
    Some(ShadowMapLayout::Cascades { basis, cascades: cascades.collect(), overlap: config.overlap_proportion })
}

fn scaled_linear_color(color: Color, strength: f32) -> Vec3 {
    color.to_linear().to_vec3() * strength
}

/// The direction against which a light shines. It is zero for a transform that has no scale.
fn back_direction(transform: &GlobalTransform) -> Vec3 {
    Vec3::from(transform.affine().matrix3.z_axis).normalize_or_zero()
}
