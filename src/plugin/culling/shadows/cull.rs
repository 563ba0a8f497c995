//! The replacement for Bevy's search for shadow casters: a search for each light, side by side, and
//! then the lists.

use std::sync::Mutex;

use bevy::{
    camera::{
        RenderTarget, ShadowLodOrigin,
        primitives::{CascadesFrusta, CubemapFrusta, Frustum},
        visibility::{RenderLayers, VisibleEntities},
    },
    ecs::{query::QueryData, system::SystemParam},
    light::{CascadeShadowConfig, Cascades, get_shadow_lod_origin},
    math::primitives::ViewFrustum,
    platform::{collections::HashMap, time::Instant},
    prelude::*,
};

use super::{
    casters::CasterFinder,
    lists::{CasterListId, CasterLists, ShadowCullingResults},
    occluded_casters::CasterOcclusionCache,
    search::{CasterSearch, MAX_MAPS_PER_SEARCH, SearchLight},
};
use crate::{
    geometry::Overlap,
    locking::lock,
    parallel,
    plugin::{
        culling::{
            lights::cull::visible_clusterables,
            occluder_rays::OccluderRayCaster,
            occluders::Occluders,
            shadow_sampling::{LocalLightShadow, ShadowMapSizes, directional_filter_radius},
            view::{CameraView, CameraViews},
            visibility_snapshot::VisibilitySnapshot,
        },
        diagnostics::stats::SightlineStats,
        index::EntityIndex,
    },
    shadow_culling::{FilterRadius, ReceiverVolume},
};

/// How many lights that are out of sight, or gone, keep their [`Hiders`].
const MAX_IDLE_SEARCHES: usize = 32;

#[derive(QueryData)]
struct CascadedLightData {
    entity: Entity,
    light: &'static DirectionalLight,
    cascades: &'static Cascades,
    config: &'static CascadeShadowConfig,
    frusta: &'static CascadesFrusta,
    layers: Option<&'static RenderLayers>,
}

#[derive(SystemParam)]
pub struct ShadowCastingLights<'w, 's> {
    views: Res<'w, CameraViews>,
    index: Res<'w, EntityIndex>,
    snapshot: Res<'w, VisibilitySnapshot>,
    shadow_map_sizes: ShadowMapSizes<'w>,
    directional_lights: Query<'w, 's, CascadedLightData, Without<SpotLight>>,
    point_lights: Query<'w, 's, (&'static PointLight, &'static GlobalTransform, &'static CubemapFrusta)>,
    spot_lights: Query<'w, 's, (&'static SpotLight, &'static GlobalTransform, &'static Frustum)>,
    layers: Query<'w, 's, &'static RenderLayers>,
    visible_entities: Query<'w, 's, &'static VisibleEntities>,
}

#[derive(SystemParam)]
pub struct LodOrigins<'w, 's> {
    cameras: Query<'w, 's, (Entity, &'static RenderTarget), With<Camera>>,
    origins: Query<'w, 's, Entity, With<ShadowLodOrigin>>,
    local_lights: Query<'w, 's, Entity, Or<(With<PointLight>, With<SpotLight>)>>,
}

impl CascadedLightDataItem<'_, '_> {
    /// What reads one cascade: the camera's depths from where the one before begins to fade out.
    fn receivers<'a>(&self, view: &'a CameraView, index: usize) -> Option<(FilterRadius, ReceiverVolume<'a>)> {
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
    fn add_directional_searches<'a>(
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

    fn visible_local_lights(&self) -> Vec<Entity> {
        let lists = self.visible_entities.iter();
        let mut lamps: Vec<_> = lists.flat_map(visible_clusterables).copied().collect();
        lamps.sort_unstable();
        lamps.dedup();
        lamps
    }

    fn add_local_searches<'a>(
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

pub fn cull_shadow_casters(
    mut stats: ResMut<SightlineStats>,
    mut findings: ResMut<ShadowCullingResults>,
    mut lists: CasterLists,
    mut lod: LodOrigins,
    mut hiders: Local<HashMap<CasterListId, Mutex<CasterOcclusionCache>>>,
    lights: ShadowCastingLights,
    casters: CasterFinder,
    occluders: Occluders,
) {
    let start = Instant::now();
    let mut searches = Vec::new();
    for sun in lights.directional_lights.iter().filter(|sun| lists.prepare_cascades(sun.entity, sun.light, sun.frusta))
    {
        lights.add_directional_searches(&sun, &mut searches);
    }
    let lamps = lights.visible_local_lights();
    let range_origin = (casters.view_filters.has_visibility_ranges() && !lamps.is_empty())
        .then(|| {
            get_shadow_lod_origin(
                lod.cameras.transmute_lens_filtered(),
                lod.origins.transmute_lens_filtered(),
                lod.local_lights.transmute_lens_filtered(),
            )
        })
        .flatten();
    lamps.into_iter().for_each(|lamp| lights.add_local_searches(lamp, range_origin, &mut searches));

    // What a lamp knows is worth keeping while it is out of sight.
    if hiders.len() > searches.len() + MAX_IDLE_SEARCHES {
        hiders.retain(|known, _| searches.iter().any(|(destination, _)| destination == known));
    }
    searches.iter().for_each(|&(destination, _)| _ = hiders.entry(destination).or_default());

    findings.occluded_casters.clear();
    findings.unread_faces.clear();
    if !searches.is_empty() {
        let (walls, counts) = (OccluderRayCaster::new(&occluders), &mut stats.shadows);
        let results = parallel::map(&searches, |(destination, search)| {
            casters.find(search, &walls, &mut lock(&hiders[destination]))
        });
        for (&(destination, _), found) in searches.iter().zip(results) {
            let is_sun = matches!(destination, CasterListId::Cascades { .. });
            *(if is_sun { &mut counts.sun_draws } else { &mut counts.lamp_draws }) +=
                found.per_map.iter().map(Vec::len).sum::<usize>();
            counts.out_of_sight += found.without_visible_shadow;
            counts.behind_walls += found.occluded_draws;
            findings.occluded_casters.extend(&found.occluded);
            if let CasterListId::CubeFaces(lamp) = destination {
                findings.unread_faces.insert(lamp, found.unread_faces);
            }
            lists.mark_visible(&found.casters);
            lists.edit(destination, |lists| {
                lists.zip(found.per_map).for_each(|(list, entities)| list.entities = entities)
            });
        }
    }
    if lights.views.marks_occluded_visible {
        let results = parallel::map(&searches, |(_, search)| casters.find_without_occlusion(search));
        results.iter().for_each(|casters| lists.mark_visible(casters));
    }
    stats.shadow_time += start.elapsed();
}
