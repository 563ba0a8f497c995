//! The replacement for Bevy's search for shadow casters: a search for each light, side by side, and
//! then the lists.

use std::sync::Mutex;

use bevy::{
    camera::{RenderTarget, ShadowLodOrigin},
    ecs::system::SystemParam,
    light::get_shadow_lod_origin,
    platform::{collections::HashMap, time::Instant},
    prelude::*,
};

use super::{
    casters::CasterFinder,
    lights::ShadowCastingLights,
    lists::{CasterListId, CasterLists, ShadowCullingResults},
    occluded_casters::CasterOcclusionCache,
};
use crate::{
    locking::lock,
    parallel,
    plugin::{
        culling::{occluder_rays::OccluderRayCaster, occluders::Occluders},
        diagnostics::stats::SightlineStats,
    },
};

/// How many lights that are out of sight, or gone, keep their [`Hiders`].
const MAX_IDLE_SEARCHES: usize = 32;

#[derive(SystemParam)]
pub struct LodOrigins<'w, 's> {
    cameras: Query<'w, 's, (Entity, &'static RenderTarget), With<Camera>>,
    origins: Query<'w, 's, Entity, With<ShadowLodOrigin>>,
    local_lights: Query<'w, 's, Entity, Or<(With<PointLight>, With<SpotLight>)>>,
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
