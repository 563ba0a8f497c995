//! Reads the point and spot lights from the ECS, and exempts from culling those that must stay.

use std::any::TypeId;

use bevy::{
    camera::{
        primitives::Sphere,
        visibility::{NoCpuCulling, RenderLayers, VisibleEntities},
    },
    ecs::{query::QueryData, system::SystemParam},
    light::cluster::ClusterVisibilityClass,
    prelude::*,
    render::renderer::RenderDevice,
};

use crate::{
    bevy_compat::culling::shadow_maps::ShadowMapLimits,
    geometry::Bounds,
    plugin::{
        culling::shadow_sampling::{LocalLightShadow, ShadowMapSizes},
        index::EntityIndex,
    },
};

pub type LocalLightFilter = Or<(With<PointLight>, With<SpotLight>)>;

/// The local lights, light probes and decals in a camera's lists. Sorted.
pub fn visible_clusterables(lists: &VisibleEntities) -> &[Entity] {
    lists.get(TypeId::of::<ClusterVisibilityClass>())
}

/// A point or spot light that stock Bevy would mark visible.
pub struct LocalLight<'a> {
    pub entity: Entity,
    /// All that the light can reach, in world space.
    pub range: Sphere,
    pub layers: &'a RenderLayers,
    is_spot: bool,
    /// `None` if the light has no shadow map, and so shines through occluders.
    pub shadows: Option<LocalLightShadow>,
    /// The light stays whatever it lights.
    pub is_never_culled: bool,
}

impl LocalLight<'_> {
    /// A box around the light's range.
    pub fn bounds(&self) -> Bounds {
        // The transform is the identity, and only adds room for rounding.
        Bounds::from_center_half_size(self.range.center, Vec3A::splat(self.range.radius)).transformed(&default())
    }

    /// Whether some of any of the boxes is in the light's range.
    pub fn reaches_any(&self, boxes: &[Bounds]) -> bool {
        boxes.iter().any(|bounds| bounds.distance_squared(self.range.center) <= self.range.radius.powi(2))
    }
}

#[derive(QueryData)]
struct LocalLightData {
    transform: &'static GlobalTransform,
    lights: AnyOf<(&'static PointLight, &'static SpotLight)>,
    layers: Option<&'static RenderLayers>,
}

/// Present if the game has asked for lights to be culled even when shadow maps run out.
#[derive(Resource, Default)]
pub struct ShadowMapsForVisibleLights;

/// The world's lights.
#[derive(SystemParam)]
pub struct SceneLights<'w, 's> {
    index: Res<'w, EntityIndex>,
    shadow_map_sizes: ShadowMapSizes<'w>,
    device: Option<Res<'w, RenderDevice>>,
    maps_for_visible_lights: Option<Res<'w, ShadowMapsForVisibleLights>>,
    local_lights: Query<'w, 's, LocalLightData>,
    /// These are visible although they are in no list.
    no_cpu_culling: Query<'w, 's, Entity, (LocalLightFilter, With<NoCpuCulling>)>,
    directional_lights: Query<'w, 's, &'static DirectionalLight>,
}

impl SceneLights<'_, '_> {
    /// The local lights among the `listed` entities, and those that need no list. Each comes once, sorted by entity.
    pub fn collect_local_lights(&self, listed: impl Iterator<Item = Entity>) -> Vec<LocalLight<'_>> {
        let mut entities: Vec<Entity> = listed.chain(&self.no_cpu_culling).collect();
        entities.sort_unstable();
        entities.dedup();

        // The lists also hold light probes and decals, which drop out here.
        let mut lights: Vec<_> = entities.into_iter().filter_map(|entity| self.local_light(entity)).collect();
        if self.maps_for_visible_lights.is_none() {
            self.keep_all_if_shadow_maps_run_out(&mut lights);
        }
        lights
    }

    pub fn shadowed_directional_count(&self) -> usize {
        self.directional_lights.iter().filter(|light| light.shadow_maps_enabled).count()
    }

    fn local_light(&self, entity: Entity) -> Option<LocalLight<'_>> {
        let LocalLightDataItem { transform, lights: (point, spot), layers } = self.local_lights.get(entity).ok()?;
        let sizes = &self.shadow_map_sizes;
        let (radius, shadows) = match (point, spot) {
            (Some(light), _) => {
                (light.range, light.shadow_maps_enabled.then(|| sizes.point_light_shadow(light, transform)))
            }
            (_, Some(light)) => {
                (light.range, light.shadow_maps_enabled.then(|| sizes.spot_light_shadow(light, transform)))
            }
            (None, None) => return None,
        };

        // Of an entity that is both kinds of light, only the point light has been looked at.
        let is_never_culled = !self.index.is_cullable_local_light(entity)
            || self.no_cpu_culling.contains(entity)
            || (point.is_some() && spot.is_some());
        Some(LocalLight {
            entity,
            range: Sphere { center: transform.translation_vec3a(), radius },
            layers: layers.unwrap_or_default(),
            is_spot: point.is_none(),
            shadows,
            is_never_culled,
        })
    }

    /// Exempts the shadowed lights of a kind that Bevy has too few maps for. A light that gets no map shines through
    /// occluders, and culling one would hand its map to another.
    fn keep_all_if_shadow_maps_run_out(&self, lights: &mut [LocalLight]) {
        // The limits are those of Bevy's renderer, and do not apply without it.
        let Some(device) = &self.device else { return };
        let array_layers = device.limits().max_texture_array_layers as usize;
        let limits = ShadowMapLimits::new(array_layers, self.shadowed_directional_count());

        for (is_spot, limit) in [(false, limits.point_lights), (true, limits.spot_lights)] {
            let needs_map = |light: &LocalLight| light.is_spot == is_spot && light.shadows.is_some();
            if lights.iter().filter(|light| needs_map(light)).count() > limit {
                for light in lights.iter_mut().filter(|light| needs_map(light)) {
                    light.is_never_culled = true;
                }
            }
        }
    }
}
