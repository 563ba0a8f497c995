//! Reads the local lights.

use std::any::TypeId;

use bevy::{
    camera::{
        primitives::Sphere,
        visibility::{NoCpuCulling, RenderLayers, VisibleEntities},
    },
    ecs::{query::QueryData, system::SystemParam},
    light::{NotShadowCaster, cluster::ClusterVisibilityClass},
    pbr::MAX_CASCADES_PER_LIGHT,
    prelude::*,
    render::renderer::RenderDevice,
};

use crate::plugin::{
    culling::shadow_sampling::{LocalLightShadow, ShadowMapSizes},
    index::EntityIndex,
};

#[derive(QueryData)]
pub struct LocalLightData {
    pub transform: &'static GlobalTransform,
    pub lights: AnyOf<(&'static PointLight, &'static SpotLight)>,
    pub layers: Option<&'static RenderLayers>,
}

/// A lamp that stock Bevy would mark visible.
pub struct LocalLight<'a> {
    pub entity: Entity,
    pub range: Sphere,
    pub layers: &'a RenderLayers,
    pub is_spot: bool,
    pub shadows: Option<LocalLightShadow>,
    /// It stays whatever it lights.
    pub is_never_culled: bool,
}

#[derive(SystemParam)]
pub struct LightCullingParams<'w, 's> {
    pub index: Res<'w, EntityIndex>,
    pub shadow_map_sizes: ShadowMapSizes<'w>,
    pub device: Option<Res<'w, RenderDevice>>,
    pub local_lights: Query<'w, 's, LocalLightData>,
    /// These are in no list.
    pub no_cpu_culling: Query<'w, 's, Entity, (Or<(With<PointLight>, With<SpotLight>)>, With<NoCpuCulling>)>,
    pub directional_lights: Query<'w, 's, &'static DirectionalLight>,
    pub non_casters: Query<'w, 's, (), With<NotShadowCaster>>,
}

impl LightCullingParams<'_, '_> {
    pub fn local_light(&self, entity: Entity) -> Option<LocalLight<'_>> {
        let LocalLightDataItem { transform, lights, layers } = self.local_lights.get(entity).ok()?;
        let (radius, shadows) = match lights {
            (Some(light), _) => (
                light.range,
                light.shadow_maps_enabled.then(|| self.shadow_map_sizes.point_light_shadow(light, transform)),
            ),
            (_, Some(light)) => (
                light.range,
                light.shadow_maps_enabled.then(|| self.shadow_map_sizes.spot_light_shadow(light, transform)),
            ),
            (None, None) => return None,
        };
        let range = Sphere { center: transform.translation_vec3a(), radius };
        let is_exempt = !self.index.is_cullable_local_light(entity)
            || self.no_cpu_culling.contains(entity)
            || matches!(lights, (Some(_), Some(_)));
        Some(LocalLight {
            entity,
            range,
            layers: layers.unwrap_or_default(),
            is_spot: lights.0.is_none(),
            shadows,
            is_never_culled: is_exempt,
        })
    }

    pub fn shadowed_directional_count(&self) -> usize {
        self.directional_lights.iter().filter(|sun| sun.shadow_maps_enabled).count()
    }

    /// Lamps that Bevy has no shadow map for shine through walls, and culling one would hand its map to another.
    pub fn keep_all_if_shadow_maps_run_out(&self, lamps: &mut [LocalLight]) {
        let Some(device) = &self.device else { return };
        let layers = device.limits().max_texture_array_layers as usize;
        // Bevy has one cascade only on WebGL2, and there one map of each kind.
        let (cubes, flat) = match MAX_CASCADES_PER_LIGHT {
            1 => (1, usize::from(self.shadowed_directional_count() == 0)),
            cascades => (layers / 6, layers.saturating_sub(self.shadowed_directional_count() * cascades)),
        };
        for (is_spot, maps) in [(false, cubes), (true, flat)] {
            let wants_one = |lamp: &LocalLight| lamp.is_spot == is_spot && lamp.shadows.is_some();
            if lamps.iter().filter(|lamp| wants_one(lamp)).count() > maps {
                lamps.iter_mut().filter(|lamp| wants_one(lamp)).for_each(|lamp| lamp.is_never_culled = true);
            }
        }
    }
}

pub fn visible_clusterables(lists: &VisibleEntities) -> &[Entity] {
    lists.get(TypeId::of::<ClusterVisibilityClass>())
}
