//! Takes out of each camera's list the point and spot lights that light nothing that it sees.

use std::any::TypeId;

use bevy::{
    camera::{
        primitives::Sphere,
        visibility::{NoCpuCulling, RenderLayers, SetViewVisibility, VisibleEntities},
    },
    ecs::{query::QueryData, system::SystemParam},
    light::{NotShadowCaster, cluster::ClusterVisibilityClass},
    pbr::MAX_CASCADES_PER_LIGHT,
    platform::{collections::HashMap, time::Instant},
    prelude::*,
    render::renderer::RenderDevice,
};

use super::{clusters::LightClusters, receivers::ReceiverFinder};
use crate::{
    geometry::{Bounds, Overlap, Quad},
    parallel,
    plugin::{
        culling::{
            occluder_rays::{OccluderHit, OccluderRay, OccluderRayCaster},
            occluders::Occluders,
            shadow_sampling::{LocalLightShadow, ShadowMapSizes},
            view::{CameraView, CameraViews, VisibleReceivers},
        },
        diagnostics::stats::{ShadowStats, SightlineStats},
        index::EntityIndex,
        level::OccluderView,
        warmup::ViewPass,
    },
    shadow_culling::{CameraVisibility, LitPointCache, light_reaches_view},
};

/// How many pairs of a lamp and a camera keep their [`LitPoints`] while they do not meet.
const MAX_IDLE_PAIRS: usize = 256;

#[derive(QueryData)]
struct LocalLightData {
    transform: &'static GlobalTransform,
    lights: AnyOf<(&'static PointLight, &'static SpotLight)>,
    layers: Option<&'static RenderLayers>,
}

/// A lamp that stock Bevy would mark visible.
struct LocalLight<'a> {
    entity: Entity,
    range: Sphere,
    layers: &'a RenderLayers,
    is_spot: bool,
    shadows: Option<LocalLightShadow>,
    /// It stays whatever it lights.
    is_never_culled: bool,
}

#[derive(SystemParam)]
pub struct LightCullingParams<'w, 's> {
    index: Res<'w, EntityIndex>,
    shadow_map_sizes: ShadowMapSizes<'w>,
    device: Option<Res<'w, RenderDevice>>,
    local_lights: Query<'w, 's, LocalLightData>,
    /// These are in no list.
    no_cpu_culling: Query<'w, 's, Entity, (Or<(With<PointLight>, With<SpotLight>)>, With<NoCpuCulling>)>,
    directional_lights: Query<'w, 's, &'static DirectionalLight>,
    non_casters: Query<'w, 's, (), With<NotShadowCaster>>,
}

impl LightCullingParams<'_, '_> {
    fn local_light(&self, entity: Entity) -> Option<LocalLight<'_>> {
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

    fn shadowed_directional_count(&self) -> usize {
        self.directional_lights.iter().filter(|sun| sun.shadow_maps_enabled).count()
    }

    /// Lamps that Bevy has no shadow map for shine through walls, and culling one would hand its map to another.
    fn keep_all_if_shadow_maps_run_out(&self, lamps: &mut [LocalLight]) {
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

impl LocalLight<'_> {
    fn bounds(&self) -> Bounds {
        Bounds::from_center_half_size(self.range.center, Vec3A::splat(self.range.radius)).transformed(&default())
    }

    fn reaches_any(&self, boxes: &[Bounds]) -> bool {
        boxes.iter().any(|bounds| bounds.distance_squared(self.range.center) <= self.range.radius.powi(2))
    }

    /// `None` if only its shadows can tell.
    fn affects_view_by_range(&self, view: &CameraView) -> Option<bool> {
        let Some(survey) = view.receivers.as_ref().filter(|_| self.bounds().is_in_coordinate_range()) else {
            return Some(true);
        };
        if self.reaches_any(&survey.never_occluded_bounds) {
            Some(true)
        } else if view.occlusion.occludes(&self.bounds().grown(survey.visible_volume.lookup_margin())) {
            Some(false)
        } else {
            let has_sharp_shadows = self.shadows.is_some_and(|lamp| lamp.has_bounded_filter);
            (!has_sharp_shadows || !view.settings.shadows || self.reaches_any(&survey.unshadowed_bounds))
                .then_some(true)
        }
    }

    fn affects_view_past_occluders(
        &self,
        view: &CameraView,
        walls: &OccluderRayCaster,
        lights: &LightCullingParams,
        lit: &mut LitPointCache,
    ) -> bool {
        let (Some(VisibleReceivers { visible_volume: seen, .. }), Some(LocalLightShadow { shape, .. })) =
            (&view.receivers, &self.shadows)
        else {
            return true;
        };
        let viewer = OccluderView::for_shadow_map(self.layers, ViewPass::LocalShadows);
        let from_lamp = |origin, direction, reach, visit: &mut dyn FnMut(&Quad, f32) -> f32| {
            walls.cast_ray(
                &OccluderRay { origin, direction, t_max: reach, min_area: 0.0 },
                |OccluderHit { occluder: wall, ref quad, distance, .. }| {
                    let is_in_map = shape.is_past_near_planes(quad) && !lights.non_casters.contains(wall.entity);
                    (is_in_map && walls.is_opaque(wall, quad, shape.position.extend(1.0), &viewer))
                        .then(|| visit(quad, distance))
                },
            );
        };

        let view_from_world = Mat4::from(view.pose.world_from_view).as_dmat4().inverse();
        let clip_from_world = view.pose.clip_from_view.as_dmat4() * view_from_world;
        let eye = clip_from_world.inverse().z_axis;
        let is_perspective = view.pose.clip_from_view.row(3).truncate() != Vec3::ZERO;
        let viewpoint = if is_perspective { eye / eye.w } else { eye.truncate().normalize().extend(0.0) };
        let near = clip_from_world.row(3) - clip_from_world.row(2);
        let is_mirrored = clip_from_world.determinant() < 0.0;
        // Blended meshes may show through a blended wall that the camera's own culling has not met.
        let viewer =
            OccluderView { invert_culling: view.invert_culling != is_mirrored, reads_depth: true, ..view.viewer() };
        let from_eye = |origin, direction, reach, visit: &mut dyn FnMut(&Quad, f32) -> f32| {
            if view.occlusion.buffer().is_some() {
                walls.cast_ray(
                    &OccluderRay { origin, direction, t_max: reach, min_area: 0.0 },
                    |OccluderHit { occluder: wall, ref quad, distance, .. }| {
                        walls.is_opaque(wall, quad, viewpoint.as_vec4(), &viewer).then(|| visit(quad, distance))
                    },
                );
            }
        };
        let witness = CameraVisibility {
            visible_volume: seen,
            viewpoint,
            near_plane: near / near.truncate().length(),
            is_multisampled: view.sample_grid.is_some_and(|grid| grid.sample_count > 1),
            occluders: &from_eye,
            visible_box_mask: &|boxes| view.occlusion.visible_mask(boxes),
        };
        !(viewpoint.is_finite() && witness.near_plane.is_finite())
            || light_reaches_view(shape, &from_lamp, &witness, lit)
    }
}

/// A camera that a lamp would light if it were visible.
struct LightViewPair<'a> {
    light: &'a LocalLight<'a>,
    view: &'a CameraView,
    is_listed: bool,
    /// `None` until it is known.
    affects_view: Option<bool>,
}

/// `known` is by lamp and camera.
fn test_pairs_against_occluders(
    meetings: &mut [LightViewPair],
    known: &mut HashMap<[Entity; 2], LitPointCache>,
    lights: &LightCullingParams,
    occluders: &Occluders,
) {
    let pair = |meeting: &LightViewPair| [meeting.light.entity, meeting.view.entity];
    let undecided = meetings.iter_mut().filter(|meeting| meeting.affects_view.is_none());
    let mut jobs: Vec<_> =
        undecided.map(|meeting| (known.remove(&pair(meeting)).unwrap_or_default(), meeting)).collect();
    if known.len() > MAX_IDLE_PAIRS {
        known.clear();
    }
    if !jobs.is_empty() {
        let walls = OccluderRayCaster::new(occluders);
        parallel::for_each(&mut jobs, |(lit, meeting)| {
            meeting.affects_view = Some(meeting.light.affects_view_past_occluders(meeting.view, &walls, lights, lit));
        });
    }
    known.extend(jobs.into_iter().map(|(lit, meeting)| (pair(meeting), lit)));
}

pub fn visible_clusterables(lists: &VisibleEntities) -> &[Entity] {
    lists.get(TypeId::of::<ClusterVisibilityClass>())
}

pub fn cull_local_lights(
    mut views: ResMut<CameraViews>,
    mut stats: ResMut<SightlineStats>,
    mut lists: Query<&mut VisibleEntities>,
    mut visibilities: Query<&mut ViewVisibility>,
    mut clusters: LightClusters,
    mut lit_points: Local<HashMap<[Entity; 2], LitPointCache>>,
    lights: LightCullingParams,
    surveyor: ReceiverFinder,
    occluders: Occluders,
) {
    let start = Instant::now();
    let listed_by = |view: &CameraView| lists.get(view.entity).map_or(&[][..], visible_clusterables);
    let mut entities: Vec<Entity> =
        views.cameras.values().flat_map(listed_by).copied().chain(&lights.no_cpu_culling).collect();
    entities.sort_unstable();
    entities.dedup();
    let mut lamps: Vec<LocalLight> = entities.into_iter().filter_map(|entity| lights.local_light(entity)).collect();
    lights.keep_all_if_shadow_maps_run_out(&mut lamps);
    // Bevy draws every lamp that is visible.
    lamps.iter_mut().for_each(|lamp| lamp.is_never_culled |= views.keep_view_visibility);

    if !lamps.is_empty() || lights.shadowed_directional_count() > 0 {
        let any_has_shadows = lamps.iter().any(|lamp| lamp.shadows.is_some());
        parallel::for_each(&mut Vec::from_iter(views.cameras.values_mut()), |view| {
            view.receivers = lists
                .get(view.entity)
                .ok()
                .and_then(|lists| surveyor.find_visible_receivers(view, lists, any_has_shadows));
        });
    }

    let lists_lamp = |view: &CameraView, lamp: &LocalLight| listed_by(view).binary_search(&lamp.entity).is_ok();
    let lights_all_layers = clusters.uses_gpu_clustering();
    let clustered_for = |view: &CameraView| {
        let is_clustered = |lamp: &&LocalLight| {
            lights_all_layers || (lists_lamp(view, lamp) && view.pose.frustum.intersects_sphere(&lamp.range, true))
        };
        lamps.iter().filter(is_clustered).map(|lamp| lamp.range).collect::<Vec<_>>().into_iter()
    };
    clusters.restore_farthest_z(&views, clustered_for);
    let keeps_all = !clusters.fit_all_lights(&views, clustered_for, &lists);

    let mut meetings = Vec::new();
    // A 2D camera lists lamps too, and one that draws a HUD would keep them all.
    let culls_in_3d = views.cameras.values().any(|view| view.is_3d && view.settings.occlusion);
    for lamp in &lamps {
        for view in views.cameras.values() {
            let is_listed = lists_lamp(view, lamp);
            if is_listed
                || (lights_all_layers && view.is_3d && view.frustum_volume.overlap(&lamp.bounds()) != Overlap::Outside)
            {
                let is_lit = match view.is_3d {
                    _ if lamp.is_never_culled || keeps_all => Some(true),
                    true => lamp.affects_view_by_range(view),
                    false => Some(!(culls_in_3d && view.settings.shadows)),
                };
                meetings.push(LightViewPair { light: lamp, view, is_listed, affects_view: is_lit });
            }
        }
    }
    test_pairs_against_occluders(&mut meetings, &mut lit_points, &lights, &occluders);

    let (mut culled, mut counts) = (Vec::new(), ShadowStats::default());
    for meetings in meetings.chunk_by(|a, b| a.light.entity == b.light.entity) {
        let (lamp, is_lit) = (meetings[0].light.entity, |meeting: &LightViewPair| meeting.affects_view == Some(true));
        // A lamp is visible only as long as some camera lists it.
        let stays_for_others = meetings.iter().any(|meeting| is_lit(meeting) && !meeting.is_listed);
        let goes_from = |meeting: &&LightViewPair| meeting.is_listed && !is_lit(meeting) && !stays_for_others;
        culled.extend(meetings.iter().filter(goes_from).map(|meeting| (meeting.view.entity, lamp)));
        if !meetings.iter().any(is_lit) {
            counts.lamps_culled += 1;
        } else if meetings.iter().any(|meeting| meeting.is_listed) {
            counts.lamps_kept += 1;
            visibilities.get_mut(lamp).into_iter().for_each(|mut visibility| visibility.set_visible());
        }
    }
    for (camera, lamp) in culled {
        views.cameras.get_mut(&camera).into_iter().for_each(|view| view.culled_lights.push(lamp));
    }
    for view in views.cameras.values().filter(|view| !view.culled_lights.is_empty()) {
        if let (Ok(mut lists), Some(counts)) = (lists.get_mut(view.entity), stats.cameras.get_mut(&view.entity)) {
            let lamps = lists.get_mut(TypeId::of::<ClusterVisibilityClass>());
            lamps.retain(|lamp| view.culled_lights.binary_search(lamp).is_err());
            counts.visible -= view.culled_lights.len();
            counts.occluded += view.culled_lights.len();
        }
    }
    (stats.shadows, stats.shadow_time) = (counts, start.elapsed());
}
