//! Sets up the searches of each light that casts shadows: its maps, and the receivers that read them.

use std::ops::Range;

use bevy::{
    camera::{
        primitives::{CascadesFrusta, CubemapFrusta, Frustum},
        visibility::{RenderLayers, VisibleEntities},
    },
    ecs::{query::QueryData, system::SystemParam},
    light::{CascadeShadowConfig, Cascades},
    math::primitives::ViewFrustum,
    prelude::*,
};

use super::{
    lists::CasterListId,
    search::{CascadeReceivers, CasterSearch, MAX_MAPS_PER_SEARCH, SearchLight},
};
use crate::plugin::{
    culling::{
        lights::local_light::visible_clusterables,
        shadow_sampling::{LocalLightShadow, ShadowMapSizes, directional_filter_radius},
        view::{CameraView, CameraViews},
        visibility_snapshot::VisibilitySnapshot,
    },
    index::EntityIndex,
};

/// A directional light and its cascades for every camera.
#[derive(QueryData)]
pub struct CascadedLightData {
    pub entity: Entity,
    pub light: &'static DirectionalLight,
    cascades: &'static Cascades,
    config: &'static CascadeShadowConfig,
    pub frusta: &'static CascadesFrusta,
    layers: Option<&'static RenderLayers>,
}

impl CascadedLightDataItem<'_, '_> {
    /// The receivers that read one of a camera's cascades. `None` if they could be anywhere.
    fn receivers<'a>(&self, view: &'a CameraView, index: usize) -> Option<CascadeReceivers<'a>> {
        let receivers = view.receivers.as_ref().filter(|_| view.settings.shadows)?;
        let cascade = self.cascades.cascades.get(&view.entity)?.get(index)?;
        let filter_radius = directional_filter_radius(self.light, cascade.texel_size)?;

        // The cascades follow the camera, not the place that it is frozen at.
        let depths = self.depths_reading(index, receivers.has_volumetric_fog)?;
        let depths = if view.is_frozen { f32::MIN..f32::MAX } else { depths };

        // Along the light, the receivers that matter end at the cascade's far plane.
        let frustum = self.frusta.frusta.get(&view.entity)?.get(index)?;
        let end_of_map = frustum.half_spaces[ViewFrustum::FAR_PLANE_IDX].normal_d();
        let volume = receivers.visible_volume.receivers_in_depth_range(view.pose.depth_plane(), depths, end_of_map);
        Some(CascadeReceivers { filter_radius, volume })
    }

    /// The camera's depths at which a cascade is read. They start where the one before begins to fade out.
    ///
    /// It mirrors `fetch_directional_shadow` in `bevy_pbr/src/render/shadows.wgsl`.
    fn depths_reading(&self, index: usize, has_volumetric_fog: bool) -> Option<Range<f32>> {
        let far_bounds = &self.config.bounds;
        let own_bound = *far_bounds.get(index)?;
        let previous_bound = index.checked_sub(1).map(|previous| far_bounds[previous]);
        // The first cascade is read at any depth before its bound. The `min` here and the `max` below allow for a
        // negative overlap, and for bounds that do not ascend.
        let near = previous_bound.map_or(f32::MIN, |bound| bound.min(bound * (1.0 - self.config.overlap_proportion)));

        // Fog that is past the last cascade reads it all the same.
        let is_last = index + 1 == far_bounds.len();
        let far =
            if has_volumetric_fog && is_last { f32::MAX } else { own_bound.max(previous_bound.unwrap_or(own_bound)) };
        Some(near..far)
    }
}

/// The lights that may cast shadows, and the cameras that see those.
#[derive(SystemParam)]
pub struct ShadowCastingLights<'w, 's> {
    pub views: Res<'w, CameraViews>,
    index: Res<'w, EntityIndex>,
    snapshot: Res<'w, VisibilitySnapshot>,
    shadow_map_sizes: ShadowMapSizes<'w>,
    pub directional_lights: Query<'w, 's, CascadedLightData, Without<SpotLight>>,
    point_lights: Query<'w, 's, (&'static PointLight, &'static GlobalTransform, &'static CubemapFrusta)>,
    spot_lights: Query<'w, 's, (&'static SpotLight, &'static GlobalTransform, &'static Frustum)>,
    layers: Query<'w, 's, &'static RenderLayers>,
    visible_entities: Query<'w, 's, &'static VisibleEntities>,
}

impl ShadowCastingLights<'_, '_> {
    /// Adds a search for each camera's cascades, or several if they are more than one search takes.
    pub fn add_directional_searches<'a>(
        &'a self,
        item: &CascadedLightDataItem<'a, '_>,
        searches: &mut Vec<CasterSearch<'a>>,
    ) {
        for (&camera, all_frusta) in &item.frusta.frusta {
            let view = self.views.cameras.get(&camera);
            let cascades = item.cascades.cascades.get(&camera).map_or(&[][..], Vec::as_slice);
            // A light shines down its -z, and all of its cascades share that axis. With no cascade, nothing uses the
            // direction.
            let towards = cascades.first().map_or(Vec3A::Z, |first| Vec3A::from_vec4(first.world_from_cascade.z_axis));
            let max_texel_size = cascades.iter().map(|cascade| cascade.texel_size).fold(0.0, f32::max);

            for (chunk, frusta) in all_frusta.chunks(MAX_MAPS_PER_SEARCH).enumerate() {
                let first = chunk * MAX_MAPS_PER_SEARCH;
                // If one cascade's receivers are not known, none are used.
                let receivers = (first..first + frusta.len()).map(|index| item.receivers(view?, index)).collect();
                searches.push(CasterSearch {
                    list_id: CasterListId::Cascades { light: item.entity, camera, first },
                    light: SearchLight::Directional { towards, receivers, max_texel_size },
                    frusta,
                    layers: self.snapshot.layers(item.entity, item.layers).unwrap_or_default(),
                    lod_origin: Some(camera),
                    culls_occluded_casters: !cascades.is_empty() && view.is_some_and(|view| view.settings.shadows),
                });
            }
        }
    }

    /// The local lights in any camera's list, sorted. Light probes and decals are among them, and get no search.
    pub fn visible_local_lights(&self) -> Vec<Entity> {
        let mut lights: Vec<_> = self.visible_entities.iter().flat_map(visible_clusterables).copied().collect();
        lights.sort_unstable();
        lights.dedup();
        lights
    }

    /// Adds a search for the entity's point light and one for its spot light, if it has them and they cast shadows.
    pub fn add_local_searches<'a>(
        &'a self,
        entity: Entity,
        lod_origin: Option<Entity>,
        searches: &mut Vec<CasterSearch<'a>>,
    ) {
        if let Ok((light, transform, faces)) = self.point_lights.get(entity)
            && light.shadow_maps_enabled
        {
            let shadow = self.shadow_map_sizes.point_light_shadow(light, transform);
            searches.push(self.local_search(
                entity,
                CasterListId::CubeFaces(entity),
                shadow,
                &faces.frusta,
                lod_origin,
            ));
        }
        if let Ok((light, transform, frustum)) = self.spot_lights.get(entity)
            && light.shadow_maps_enabled
        {
            let shadow = self.shadow_map_sizes.spot_light_shadow(light, transform);
            let frusta = std::slice::from_ref(frustum);
            searches.push(self.local_search(entity, CasterListId::Spot(entity), shadow, frusta, lod_origin));
        }
    }

    fn local_search<'a>(
        &'a self,
        light: Entity,
        list_id: CasterListId,
        shadow: LocalLightShadow,
        frusta: &'a [Frustum],
        lod_origin: Option<Entity>,
    ) -> CasterSearch<'a> {
        // A visible light shines on every 3D camera in its range, even one that has no need of it. The casters that
        // keep it from what that camera sees must stay.
        let reads_maps = |view: &&CameraView| {
            self.is_listed_by(view, light) || (view.is_3d && view.frustum_touches(&shadow.shape.bounds()))
        };
        let readers = || self.views.cameras.values().filter(reads_maps);

        // The cameras share the maps, so they must all agree to culling.
        let culls = !self.index.moves_after_culling(light)
            && readers().next().is_some()
            && readers().all(|view| view.settings.shadows);
        // One camera whose receivers are not known makes the whole result `None`.
        let receivers = if culls && shadow.has_bounded_filter {
            readers().map(|view| Some(view.receivers.as_ref()?.visible_volume.receivers())).collect()
        } else {
            None
        };

        CasterSearch {
            list_id,
            light: SearchLight::Local { shape: shadow.shape, receivers },
            frusta,
            layers: self.snapshot.layers(light, self.layers.get(light).ok()).unwrap_or_default(),
            lod_origin,
            culls_occluded_casters: culls,
        }
    }

    fn is_listed_by(&self, view: &CameraView, light: Entity) -> bool {
        let lists = self.visible_entities.get(view.entity);
        lists.is_ok_and(|lists| visible_clusterables(lists).binary_search(&light).is_ok())
    }
}
