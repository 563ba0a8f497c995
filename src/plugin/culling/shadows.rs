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
    casters::Casters,
    earlier::Earlier,
    hiders::Hiders,
    lamps::lamps_in,
    lookups::{ShadowMaps, ShadowedLamp, stray_of_sun},
    occluders::Occluders,
    search::{MAX_MAPS, Search, Source},
    shadow_lists::{Destination, Lists, ShadowFindings},
    view::{CameraView, Views},
    walls::Walls,
};
use crate::{
    geometry::Overlap,
    locking::lock,
    parallel,
    plugin::{index::EntityIndex, stats::SightlineStats},
    umbra::{Receivers, Stray},
};

/// How many lights that are out of sight, or gone, keep their [`Hiders`].
const MAX_IDLE_SEARCHES: usize = 32;

#[derive(QueryData)]
struct Sun {
    entity: Entity,
    light: &'static DirectionalLight,
    cascades: &'static Cascades,
    config: &'static CascadeShadowConfig,
    frusta: &'static CascadesFrusta,
    layers: Option<&'static RenderLayers>,
}

#[derive(SystemParam)]
pub(super) struct Lights<'w, 's> {
    views: Res<'w, Views>,
    index: Res<'w, EntityIndex>,
    earlier: Res<'w, Earlier>,
    maps: ShadowMaps<'w>,
    suns: Query<'w, 's, Sun, Without<SpotLight>>,
    points: Query<'w, 's, (&'static PointLight, &'static GlobalTransform, &'static CubemapFrusta)>,
    spots: Query<'w, 's, (&'static SpotLight, &'static GlobalTransform, &'static Frustum)>,
    layers: Query<'w, 's, &'static RenderLayers>,
    camera_lists: Query<'w, 's, &'static VisibleEntities>,
}

#[derive(SystemParam)]
pub(super) struct LodOrigins<'w, 's> {
    cameras: Query<'w, 's, (Entity, &'static RenderTarget), With<Camera>>,
    origins: Query<'w, 's, Entity, With<ShadowLodOrigin>>,
    lamps: Query<'w, 's, Entity, Or<(With<PointLight>, With<SpotLight>)>>,
}

impl SunItem<'_, '_> {
    /// What reads one cascade: the camera's depths from where the one before begins to fade out.
    fn receivers<'a>(&self, view: &'a CameraView, index: usize) -> Option<(Stray, Receivers<'a>)> {
        let survey = view.survey.as_ref().filter(|_| view.settings.shadows)?;
        let stray = stray_of_sun(self.light, self.cascades.cascades.get(&view.entity)?.get(index)?.texel_size)?;
        let bounds = &self.config.bounds;
        let (own, before) = (*bounds.get(index)?, index.checked_sub(1).map(|before| bounds[before]));
        let near = before.map_or(f32::MIN, |before| before.min(before * (1.0 - self.config.overlap_proportion)));
        // Fog that is past the last cascade reads it all the same.
        let far = if survey.has_fog && index + 1 == bounds.len() { f32::MAX } else { own.max(before.unwrap_or(own)) };
        // The cascades follow the camera, not the place that it is frozen at.
        let depths = if view.is_frozen { f32::MIN..f32::MAX } else { near..far };
        let frustum = self.frusta.frusta.get(&view.entity)?.get(index)?;
        let end_of_map = frustum.half_spaces[ViewFrustum::FAR_PLANE_IDX].normal_d();
        Some((stray, survey.seen.slice(view.pose.depth_plane(), depths, end_of_map)))
    }
}

impl Lights<'_, '_> {
    fn add_sun<'a>(&'a self, sun: &SunItem<'a, '_>, searches: &mut Vec<(Destination, Search<'a>)>) {
        for (&camera, frusta) in &sun.frusta.frusta {
            let view = self.views.cameras.get(&camera);
            let cascades = sun.cascades.cascades.get(&camera).map_or(&[][..], Vec::as_slice);
            for (first, frusta) in (0..).step_by(MAX_MAPS).zip(frusta.chunks(MAX_MAPS)) {
                let source = Source::Sun {
                    towards: cascades
                        .first()
                        .map_or(Vec3A::Z, |cascade| Vec3A::from_vec4(cascade.world_from_cascade.z_axis)),
                    cascades: (first..first + frusta.len()).map(|index| sun.receivers(view?, index)).collect(),
                    texel: cascades.iter().map(|cascade| cascade.texel_size).fold(0.0, f32::max),
                };
                let search = Search {
                    source,
                    frusta,
                    layers: self.earlier.layers(sun.entity, sun.layers).unwrap_or_default(),
                    range_origin: Some(camera),
                    drops_those_behind_walls: !cascades.is_empty() && view.is_some_and(|view| view.settings.shadows),
                };
                searches.push((Destination::Cascades { sun: sun.entity, camera, first }, search));
            }
        }
    }

    fn listed_lamps(&self) -> Vec<Entity> {
        let lists = self.camera_lists.iter();
        let mut lamps: Vec<_> = lists.flat_map(lamps_in).copied().collect();
        lamps.sort_unstable();
        lamps.dedup();
        lamps
    }

    fn add_lamp<'a>(
        &'a self,
        lamp: Entity,
        range_origin: Option<Entity>,
        searches: &mut Vec<(Destination, Search<'a>)>,
    ) {
        let mut add = |destination, ShadowedLamp { shape, is_sharp }, frusta| {
            // A visible lamp lights every camera, also one that has no need of it: there its walls must stay.
            let is_in_reach = |view: &&CameraView| view.volume.overlap(&shape.bounds()) != Overlap::Outside;
            let lists_it = |view: &&CameraView| {
                let lists = self.camera_lists.get(view.entity);
                lists.is_ok_and(|lists| lamps_in(lists).binary_search(&lamp).is_ok())
            };
            let readers =
                || self.views.cameras.values().filter(|view| lists_it(view) || (view.is_3d && is_in_reach(view)));
            let culls = !self.index.moves_late(lamp)
                && readers().next().is_some()
                && readers().all(|view| view.settings.shadows);
            let receivers = readers().map(|view| Some(view.survey.as_ref()?.seen.whole())).collect::<Option<_>>();
            let search = Search {
                source: Source::Lamp { shape, receivers: receivers.filter(|_| culls && is_sharp) },
                frusta,
                layers: self.earlier.layers(lamp, self.layers.get(lamp).ok()).unwrap_or_default(),
                range_origin,
                drops_those_behind_walls: culls,
            };
            searches.push((destination, search));
        };
        if let Ok((light, transform, faces)) = self.points.get(lamp)
            && light.shadow_maps_enabled
        {
            add(Destination::Faces(lamp), self.maps.point(light, transform), &faces.frusta[..]);
        }
        if let Ok((light, transform, frustum)) = self.spots.get(lamp)
            && light.shadow_maps_enabled
        {
            add(Destination::Spot(lamp), self.maps.spot(light, transform), std::slice::from_ref(frustum));
        }
    }
}

pub(super) fn find_casters(
    mut stats: ResMut<SightlineStats>,
    mut findings: ResMut<ShadowFindings>,
    mut lists: Lists,
    mut lod: LodOrigins,
    mut hiders: Local<HashMap<Destination, Mutex<Hiders>>>,
    lights: Lights,
    casters: Casters,
    occluders: Occluders,
) {
    let start = Instant::now();
    let mut searches = Vec::new();
    for sun in lights.suns.iter().filter(|sun| lists.prepare(sun.entity, sun.light, sun.frusta)) {
        lights.add_sun(&sun, &mut searches);
    }
    let lamps = lights.listed_lamps();
    let range_origin = (casters.audiences.has_ranges() && !lamps.is_empty())
        .then(|| {
            get_shadow_lod_origin(
                lod.cameras.transmute_lens_filtered(),
                lod.origins.transmute_lens_filtered(),
                lod.lamps.transmute_lens_filtered(),
            )
        })
        .flatten();
    lamps.into_iter().for_each(|lamp| lights.add_lamp(lamp, range_origin, &mut searches));

    // What a lamp knows is worth keeping while it is out of sight.
    if hiders.len() > searches.len() + MAX_IDLE_SEARCHES {
        hiders.retain(|known, _| searches.iter().any(|(destination, _)| destination == known));
    }
    searches.iter().for_each(|&(destination, _)| _ = hiders.entry(destination).or_default());

    findings.behind_walls.clear();
    findings.unread_faces.clear();
    if !searches.is_empty() {
        let (walls, counts) = (Walls::new(&occluders), &mut stats.shadows);
        let results = parallel::map(&searches, |(destination, search)| {
            casters.find(search, &walls, &mut lock(&hiders[destination]))
        });
        for (&(destination, _), found) in searches.iter().zip(results) {
            let is_sun = matches!(destination, Destination::Cascades { .. });
            *(if is_sun { &mut counts.sun_draws } else { &mut counts.lamp_draws }) +=
                found.lists.iter().map(Vec::len).sum::<usize>();
            counts.out_of_sight += found.out_of_sight;
            counts.behind_walls += found.draws_behind_walls;
            findings.behind_walls.extend(&found.behind_walls);
            if let Destination::Faces(lamp) = destination {
                findings.unread_faces.insert(lamp, found.unread);
            }
            lists.mark_visible(&found.casters);
            lists.edit(destination, |lists| {
                lists.zip(found.lists).for_each(|(list, entities)| list.entities = entities)
            });
        }
    }
    if lights.views.marks_as_stock {
        let results = parallel::map(&searches, |(_, search)| casters.find_as_stock(search));
        results.iter().for_each(|casters| lists.mark_visible(casters));
    }
    stats.shadow_time += start.elapsed();
}
