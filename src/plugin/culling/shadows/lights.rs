//! Sets up the searches of each light.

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
    search::{CasterSearch, MAX_MAPS_PER_SEARCH, SearchLight},
};
use crate::{
    geometry::Overlap,
    plugin::{
        culling::{
            lights::local_light::visible_clusterables,
            shadow_sampling::{LocalLightShadow, ShadowMapSizes, directional_filter_radius},
            view::{CameraView, CameraViews},
            visibility_snapshot::VisibilitySnapshot,
        },
        index::EntityIndex,
    },
    shadow_culling::{FilterRadius, ReceiverVolume},
};

#[derive(QueryData)]
pub struct CascadedLightData {
    pub entity: Entity,
    pub light: &'static DirectionalLight,
    pub cascades: &'static Cascades,
    pub config: &'static CascadeShadowConfig,
    pub frusta: &'static CascadesFrusta,
    pub layers: Option<&'static RenderLayers>,
}

#[derive(SystemParam)]
pub struct ShadowCastingLights<'w, 's> {
    pub views: Res<'w, CameraViews>,
    pub index: Res<'w, EntityIndex>,
    pub snapshot: Res<'w, VisibilitySnapshot>,
    pub shadow_map_sizes: ShadowMapSizes<'w>,
    pub directional_lights: Query<'w, 's, CascadedLightData, Without<SpotLight>>,
    pub point_lights: Query<'w, 's, (&'static PointLight, &'static GlobalTransform, &'static CubemapFrusta)>,
    pub spot_lights: Query<'w, 's, (&'static SpotLight, &'static GlobalTransform, &'static Frustum)>,
    pub layers: Query<'w, 's, &'static RenderLayers>,
    pub visible_entities: Query<'w, 's, &'static VisibleEntities>,
}

impl CascadedLightDataItem<'_, '_> {
    /// What reads one cascade: the camera's depths from where the one before begins to fade out.
    pub fn receivers<'a>(&self, view: &'a CameraView, index: usize) -> Option<(FilterRadius, ReceiverVolume<'a>)> {
        let survey = view.receivers.as_ref().filter(|_| view.settings.shadows)?;
        let stray =
            directional_filter_radius(self.light, self.cascades.cascades.get(&view.entity)?.get(index)?.texel_size)?;
        let bounds = &self.config.bounds;
        let (own, before) = (*bounds.get(index)?, index.checked_sub(1).map(|before| bounds[before]));
        let near = before.map_or(f32::MIN, |before| before.min(before * (1.0 - self.config.overlap_proportion)));
        // Fog that is past the last cascade reads it all the same.
        let far = if survey.has_volumetric_fog && index + 1 == bounds.len() {
            f32::MAX
        } else {
            own.max(before.unwrap_or(own))
        };
        // The cascades follow the camera, not the place that it is frozen at.
        let depths = if view.is_frozen { f32::MIN..f32::MAX } else { near..far };
        let frustum = self.frusta.frusta.get(&view.entity)?.get(index)?;
        let end_of_map = frustum.half_spaces[ViewFrustum::FAR_PLANE_IDX].normal_d();
        Some((stray, survey.visible_volume.receivers_in_depth_range(view.pose.depth_plane(), depths, end_of_map)))
    }
}

impl ShadowCastingLights<'_, '_> {
    pub fn add_directional_searches<'a>(
        &'a self,
        sun: &CascadedLightDataItem<'a, '_>,
        searches: &mut Vec<(CasterListId, CasterSearch<'a>)>,
    ) {
        for (&camera, frusta) in &sun.frusta.frusta {
            let view = self.views.cameras.get(&camera);
            let cascades = sun.cascades.cascades.get(&camera).map_or(&[][..], Vec::as_slice);
            for (first, frusta) in (0..).step_by(MAX_MAPS_PER_SEARCH).zip(frusta.chunks(MAX_MAPS_PER_SEARCH)) {
                let source = SearchLight::Directional {
                    towards: cascades
                        .first()
                        .map_or(Vec3A::Z, |cascade| Vec3A::from_vec4(cascade.world_from_cascade.z_axis)),
                    cascades: (first..first + frusta.len()).map(|index| sun.receivers(view?, index)).collect(),
                    texel: cascades.iter().map(|cascade| cascade.texel_size).fold(0.0, f32::max),
                };
                let search = CasterSearch {
                    light: source,
                    frusta,
                    layers: self.snapshot.layers(sun.entity, sun.layers).unwrap_or_default(),
                    lod_origin: Some(camera),
                    culls_occluded_casters: !cascades.is_empty() && view.is_some_and(|view| view.settings.shadows),
                };
                searches.push((CasterListId::Cascades { sun: sun.entity, camera, first }, search));
            }
        }
    }

    pub fn visible_local_lights(&self) -> Vec<Entity> {
        let lists = self.visible_entities.iter();
        let mut lamps: Vec<_> = lists.flat_map(visible_clusterables).copied().collect();
        lamps.sort_unstable();
        lamps.dedup();
        lamps
    }

    pub fn add_local_searches<'a>(
        &'a self,
        lamp: Entity,
        range_origin: Option<Entity>,
        searches: &mut Vec<(CasterListId, CasterSearch<'a>)>,
    ) {
        let mut add = |destination, LocalLightShadow { shape, has_bounded_filter: is_sharp }, frusta| {
            // A visible lamp lights every camera, also one that has no need of it: there its walls must stay.
            let is_in_reach = |view: &&CameraView| view.frustum_volume.overlap(&shape.bounds()) != Overlap::Outside;
            let lists_it = |view: &&CameraView| {
                let lists = self.visible_entities.get(view.entity);
                lists.is_ok_and(|lists| visible_clusterables(lists).binary_search(&lamp).is_ok())
            };
            let readers =
                || self.views.cameras.values().filter(|view| lists_it(view) || (view.is_3d && is_in_reach(view)));
            let culls = !self.index.moves_after_culling(lamp)
                && readers().next().is_some()
                && readers().all(|view| view.settings.shadows);
            let receivers =
                readers().map(|view| Some(view.receivers.as_ref()?.visible_volume.receivers())).collect::<Option<_>>();
            let search = CasterSearch {
                light: SearchLight::Local { shape, receivers: receivers.filter(|_| culls && is_sharp) },
                frusta,
                layers: self.snapshot.layers(lamp, self.layers.get(lamp).ok()).unwrap_or_default(),
                lod_origin: range_origin,
                culls_occluded_casters: culls,
            };
            searches.push((destination, search));
        };
        if let Ok((light, transform, faces)) = self.point_lights.get(lamp)
            && light.shadow_maps_enabled
        {
            add(
                CasterListId::CubeFaces(lamp),
                self.shadow_map_sizes.point_light_shadow(light, transform),
                &faces.frusta[..],
            );
        }
        if let Ok((light, transform, frustum)) = self.spot_lights.get(lamp)
            && light.shadow_maps_enabled
        {
            add(
                CasterListId::Spot(lamp),
                self.shadow_map_sizes.spot_light_shadow(light, transform),
                std::slice::from_ref(frustum),
            );
        }
    }
}
