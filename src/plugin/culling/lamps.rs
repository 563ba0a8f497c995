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

use super::{
    clusters::LightClusters,
    lookups::{ShadowMaps, ShadowedLamp},
    occluders::Occluders,
    receivers::Surveyor,
    view::{CameraView, Survey, Views},
    walls::{Probe, WallHit, Walls},
};
use crate::{
    geometry::{Bounds, Overlap, Quad},
    parallel,
    plugin::{
        index::EntityIndex,
        level::Viewer,
        stats::{ShadowStats, SightlineStats},
        warmup::Pass,
    },
    umbra::{LitPoints, Witness, spills_into_view},
};

/// How many pairs of a lamp and a camera keep their [`LitPoints`] while they do not meet.
const MAX_IDLE_PAIRS: usize = 256;

#[derive(QueryData)]
struct LampData {
    transform: &'static GlobalTransform,
    lights: AnyOf<(&'static PointLight, &'static SpotLight)>,
    layers: Option<&'static RenderLayers>,
}

/// A lamp that stock Bevy would mark visible.
struct Lamp<'a> {
    entity: Entity,
    range: Sphere,
    layers: &'a RenderLayers,
    is_spot: bool,
    shadows: Option<ShadowedLamp>,
    /// It stays whatever it lights.
    is_exempt: bool,
}

#[derive(SystemParam)]
pub(super) struct Lights<'w, 's> {
    index: Res<'w, EntityIndex>,
    maps: ShadowMaps<'w>,
    device: Option<Res<'w, RenderDevice>>,
    lamps: Query<'w, 's, LampData>,
    /// These are in no list.
    unculled: Query<'w, 's, Entity, (Or<(With<PointLight>, With<SpotLight>)>, With<NoCpuCulling>)>,
    suns: Query<'w, 's, &'static DirectionalLight>,
    non_casters: Query<'w, 's, (), With<NotShadowCaster>>,
}

impl Lights<'_, '_> {
    fn lamp(&self, entity: Entity) -> Option<Lamp<'_>> {
        let LampDataItem { transform, lights, layers } = self.lamps.get(entity).ok()?;
        let (radius, shadows) = match lights {
            (Some(light), _) => (light.range, light.shadow_maps_enabled.then(|| self.maps.point(light, transform))),
            (_, Some(light)) => (light.range, light.shadow_maps_enabled.then(|| self.maps.spot(light, transform))),
            (None, None) => return None,
        };
        let range = Sphere { center: transform.translation_vec3a(), radius };
        let is_exempt =
            !self.index.is_lamp(entity) || self.unculled.contains(entity) || matches!(lights, (Some(_), Some(_)));
        Some(Lamp {
            entity,
            range,
            layers: layers.unwrap_or_default(),
            is_spot: lights.0.is_none(),
            shadows,
            is_exempt,
        })
    }

    fn shadowed_suns(&self) -> usize {
        self.suns.iter().filter(|sun| sun.shadow_maps_enabled).count()
    }

    /// Lamps that Bevy has no shadow map for shine through walls, and culling one would hand its map to another.
    fn exempt_those_short_of_maps(&self, lamps: &mut [Lamp]) {
        let Some(device) = &self.device else { return };
        let layers = device.limits().max_texture_array_layers as usize;
        // Bevy has one cascade only on WebGL2, and there one map of each kind.
        let (cubes, flat) = match MAX_CASCADES_PER_LIGHT {
            1 => (1, usize::from(self.shadowed_suns() == 0)),
            cascades => (layers / 6, layers.saturating_sub(self.shadowed_suns() * cascades)),
        };
        for (is_spot, maps) in [(false, cubes), (true, flat)] {
            let wants_one = |lamp: &Lamp| lamp.is_spot == is_spot && lamp.shadows.is_some();
            if lamps.iter().filter(|lamp| wants_one(lamp)).count() > maps {
                lamps.iter_mut().filter(|lamp| wants_one(lamp)).for_each(|lamp| lamp.is_exempt = true);
            }
        }
    }
}

impl Lamp<'_> {
    fn bounds(&self) -> Bounds {
        Bounds::around(self.range.center, Vec3A::splat(self.range.radius)).transformed(&default())
    }

    fn touches(&self, boxes: &[Bounds]) -> bool {
        boxes.iter().any(|bounds| bounds.distance_squared(self.range.center) <= self.range.radius.powi(2))
    }

    /// `None` if only its shadows can tell.
    fn lights_by_range(&self, view: &CameraView) -> Option<bool> {
        let Some(survey) = view.survey.as_ref().filter(|_| self.bounds().is_usable()) else { return Some(true) };
        if self.touches(&survey.exposed) {
            Some(true)
        } else if view.occlusion.hides(&self.bounds().grown(survey.seen.slack())) {
            Some(false)
        } else {
            let has_sharp_shadows = self.shadows.is_some_and(|lamp| lamp.is_sharp);
            (!has_sharp_shadows || !view.settings.shadows || self.touches(&survey.unshadowed)).then_some(true)
        }
    }

    fn lights_past_walls(&self, view: &CameraView, walls: &Walls, lights: &Lights, lit: &mut LitPoints) -> bool {
        let (Some(Survey { seen, .. }), Some(ShadowedLamp { shape, .. })) = (&view.survey, &self.shadows) else {
            return true;
        };
        let viewer = Viewer::light(self.layers, Pass::LampShadows);
        let from_lamp = |origin, direction, reach, visit: &mut dyn FnMut(&Quad, f32) -> f32| {
            walls.along(
                &Probe { origin, direction, reach, min_area: 0.0 },
                |WallHit { wall, ref quad, distance, .. }| {
                    let is_in_map = shape.is_clear_of(quad) && !lights.non_casters.contains(wall.entity);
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
        let viewer = Viewer { invert_culling: view.invert_culling != is_mirrored, reads_depth: true, ..view.viewer() };
        let from_eye = |origin, direction, reach, visit: &mut dyn FnMut(&Quad, f32) -> f32| {
            if view.occlusion.buffer().is_some() {
                walls.along(
                    &Probe { origin, direction, reach, min_area: 0.0 },
                    |WallHit { wall, ref quad, distance, .. }| {
                        walls.is_opaque(wall, quad, viewpoint.as_vec4(), &viewer).then(|| visit(quad, distance))
                    },
                );
            }
        };
        let witness = Witness {
            seen,
            viewpoint,
            near: near / near.truncate().length(),
            is_multisampled: view.grid.is_some_and(|grid| grid.samples > 1),
            walls: &from_eye,
            shown_among: &|boxes| view.occlusion.shown_among(boxes),
        };
        !(viewpoint.is_finite() && witness.near.is_finite()) || spills_into_view(shape, &from_lamp, &witness, lit)
    }
}

/// A camera that a lamp would light if it were visible.
struct Meeting<'a> {
    lamp: &'a Lamp<'a>,
    view: &'a CameraView,
    is_listed: bool,
    /// `None` until it is known.
    is_lit: Option<bool>,
}

/// `known` is by lamp and camera.
fn decide_by_walls(
    meetings: &mut [Meeting],
    known: &mut HashMap<[Entity; 2], LitPoints>,
    lights: &Lights,
    occluders: &Occluders,
) {
    let pair = |meeting: &Meeting| [meeting.lamp.entity, meeting.view.entity];
    let undecided = meetings.iter_mut().filter(|meeting| meeting.is_lit.is_none());
    let mut jobs: Vec<_> =
        undecided.map(|meeting| (known.remove(&pair(meeting)).unwrap_or_default(), meeting)).collect();
    if known.len() > MAX_IDLE_PAIRS {
        known.clear();
    }
    if !jobs.is_empty() {
        let walls = Walls::new(occluders);
        parallel::for_each(&mut jobs, |(lit, meeting)| {
            meeting.is_lit = Some(meeting.lamp.lights_past_walls(meeting.view, &walls, lights, lit));
        });
    }
    known.extend(jobs.into_iter().map(|(lit, meeting)| (pair(meeting), lit)));
}

pub(super) fn lamps_in(lists: &VisibleEntities) -> &[Entity] {
    lists.get(TypeId::of::<ClusterVisibilityClass>())
}

pub(super) fn cull_lamps(
    mut views: ResMut<Views>,
    mut stats: ResMut<SightlineStats>,
    mut lists: Query<&mut VisibleEntities>,
    mut visibilities: Query<&mut ViewVisibility>,
    mut clusters: LightClusters,
    mut lit_points: Local<HashMap<[Entity; 2], LitPoints>>,
    lights: Lights,
    surveyor: Surveyor,
    occluders: Occluders,
) {
    let start = Instant::now();
    let listed_by = |view: &CameraView| lists.get(view.entity).map_or(&[][..], lamps_in);
    let mut entities: Vec<Entity> =
        views.cameras.values().flat_map(listed_by).copied().chain(&lights.unculled).collect();
    entities.sort_unstable();
    entities.dedup();
    let mut lamps: Vec<Lamp> = entities.into_iter().filter_map(|entity| lights.lamp(entity)).collect();
    lights.exempt_those_short_of_maps(&mut lamps);
    // Bevy draws every lamp that is visible.
    lamps.iter_mut().for_each(|lamp| lamp.is_exempt |= views.keep_view_visibility);

    if !lamps.is_empty() || lights.shadowed_suns() > 0 {
        let any_has_shadows = lamps.iter().any(|lamp| lamp.shadows.is_some());
        parallel::for_each(&mut Vec::from_iter(views.cameras.values_mut()), |view| {
            view.survey = lists.get(view.entity).ok().and_then(|lists| surveyor.survey(view, lists, any_has_shadows));
        });
    }

    let lists_lamp = |view: &CameraView, lamp: &Lamp| listed_by(view).binary_search(&lamp.entity).is_ok();
    let lights_all_layers = clusters.are_on_the_gpu();
    let clustered_for = |view: &CameraView| {
        let is_clustered = |lamp: &&Lamp| {
            lights_all_layers || (lists_lamp(view, lamp) && view.pose.frustum.intersects_sphere(&lamp.range, true))
        };
        lamps.iter().filter(is_clustered).map(|lamp| lamp.range).collect::<Vec<_>>().into_iter()
    };
    clusters.restore(&views, clustered_for);
    let keeps_all = !clusters.have_room(&views, clustered_for, &lists);

    let mut meetings = Vec::new();
    // A 2D camera lists lamps too, and one that draws a HUD would keep them all.
    let culls_in_3d = views.cameras.values().any(|view| view.is_3d && view.settings.occlusion);
    for lamp in &lamps {
        for view in views.cameras.values() {
            let is_listed = lists_lamp(view, lamp);
            if is_listed || (lights_all_layers && view.is_3d && view.volume.overlap(&lamp.bounds()) != Overlap::Outside)
            {
                let is_lit = match view.is_3d {
                    _ if lamp.is_exempt || keeps_all => Some(true),
                    true => lamp.lights_by_range(view),
                    false => Some(!(culls_in_3d && view.settings.shadows)),
                };
                meetings.push(Meeting { lamp, view, is_listed, is_lit });
            }
        }
    }
    decide_by_walls(&mut meetings, &mut lit_points, &lights, &occluders);

    let (mut culled, mut counts) = (Vec::new(), ShadowStats::default());
    for meetings in meetings.chunk_by(|a, b| a.lamp.entity == b.lamp.entity) {
        let (lamp, is_lit) = (meetings[0].lamp.entity, |meeting: &Meeting| meeting.is_lit == Some(true));
        // A lamp is visible only as long as some camera lists it.
        let stays_for_others = meetings.iter().any(|meeting| is_lit(meeting) && !meeting.is_listed);
        let goes_from = |meeting: &&Meeting| meeting.is_listed && !is_lit(meeting) && !stays_for_others;
        culled.extend(meetings.iter().filter(goes_from).map(|meeting| (meeting.view.entity, lamp)));
        if !meetings.iter().any(is_lit) {
            counts.lamps_culled += 1;
        } else if meetings.iter().any(|meeting| meeting.is_listed) {
            counts.lamps_kept += 1;
            visibilities.get_mut(lamp).into_iter().for_each(|mut visibility| visibility.set_visible());
        }
    }
    for (camera, lamp) in culled {
        views.cameras.get_mut(&camera).into_iter().for_each(|view| view.culled_lamps.push(lamp));
    }
    for view in views.cameras.values().filter(|view| !view.culled_lamps.is_empty()) {
        if let (Ok(mut lists), Some(counts)) = (lists.get_mut(view.entity), stats.cameras.get_mut(&view.entity)) {
            let lamps = lists.get_mut(TypeId::of::<ClusterVisibilityClass>());
            lamps.retain(|lamp| view.culled_lamps.binary_search(lamp).is_err());
            counts.visible -= view.culled_lamps.len();
            counts.occluded += view.culled_lamps.len();
        }
    }
    (stats.shadows, stats.shadow_time) = (counts, start.elapsed());
}
