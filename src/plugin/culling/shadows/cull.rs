//! The system that replaces Bevy's search for shadow casters.
//!
//! It stands for `check_dir_light_mesh_visibility` and `check_point_light_mesh_visibility` in `bevy_light/src/lib.rs`.

use std::sync::Mutex;

use bevy::{
    camera::{RenderTarget, ShadowLodOrigin},
    ecs::system::SystemParam,
    light::get_shadow_lod_origin,
    platform::{collections::HashMap, time::Instant},
    prelude::*,
};

use super::{
    casters::{CasterFinder, CasterSearchResult},
    lights::ShadowCastingLights,
    lists::{CasterListId, CasterLists, ShadowCullingResults},
    occluded_casters::CasterOcclusionCache,
    search::CasterSearch,
};
use crate::{
    locking::lock,
    parallel,
    plugin::{
        culling::{lights::local_light::LocalLightFilter, occluder_rays::OccluderRayCaster, occluders::Occluders},
        diagnostics::stats::{ShadowStats, SightlineStats},
    },
};

/// The most lights that keep their [`CasterOcclusionCache`] while they are out of sight, or gone.
const MAX_IDLE_SEARCHES: usize = 32;

/// The cache of each search. Each lock is taken by one job only, and lets the jobs share the map.
type OcclusionCaches = HashMap<CasterListId, Mutex<CasterOcclusionCache>>;

/// Where the results of the searches go.
#[derive(SystemParam)]
pub struct CasterResults<'w, 's> {
    lists: CasterLists<'w, 's>,
    findings: ResMut<'w, ShadowCullingResults>,
    stats: ResMut<'w, SightlineStats>,
}

/// Fills the lists of casters of every visible light, and marks those casters visible.
pub fn cull_shadow_casters(
    lights: ShadowCastingLights,
    mut lod_origins: LodOrigins,
    finder: CasterFinder,
    occluders: Occluders,
    mut caches: Local<OcclusionCaches>,
    mut results: CasterResults,
) {
    let start = Instant::now();

    let mut searches = Vec::new();
    add_cascade_searches(&lights, &mut results.lists, &mut searches);
    add_local_light_searches(&lights, &mut lod_origins, &finder, &mut searches);
    prepare_caches(&mut caches, &searches);

    // The searches only read the world, so nothing is written until they are all done.
    let found = run_searches(&searches, &finder, &occluders, &caches);
    write_results(&searches, found, &mut results);
    // Stock Bevy marks a caster even if no camera sees it, so matching its marks takes a second search.
    if lights.views.marks_occluded_visible {
        mark_culled_casters_visible(&searches, &finder, &mut results.lists);
    }
    results.stats.shadow_time += start.elapsed();
}

/// Sizes each directional light's lists, and adds the searches of those that cast shadows.
fn add_cascade_searches<'a>(
    lights: &'a ShadowCastingLights,
    lists: &mut CasterLists,
    searches: &mut Vec<CasterSearch<'a>>,
) {
    for item in &lights.directional_lights {
        if lists.prepare_cascades(item.entity, item.light, item.frusta) {
            lights.add_directional_searches(&item, searches);
        }
    }
}

/// Adds the searches of the local lights that some camera still lists.
fn add_local_light_searches<'a>(
    lights: &'a ShadowCastingLights,
    lod_origins: &mut LodOrigins,
    finder: &CasterFinder,
    searches: &mut Vec<CasterSearch<'a>>,
) {
    let local_lights = lights.visible_local_lights();
    let needs_lod_origin = finder.view_filters.has_visibility_ranges() && !local_lights.is_empty();
    let lod_origin = if needs_lod_origin { lod_origins.for_local_lights() } else { None };
    for light in local_lights {
        lights.add_local_searches(light, lod_origin, searches);
    }
}

/// Gives each search a cache. What a light knows is worth keeping while it is out of sight, unless many are.
fn prepare_caches(caches: &mut OcclusionCaches, searches: &[CasterSearch]) {
    if caches.len() > searches.len() + MAX_IDLE_SEARCHES {
        caches.retain(|&id, _| searches.iter().any(|search| search.list_id == id));
    }
    for search in searches {
        caches.entry(search.list_id).or_default();
    }
}

/// Runs the searches side by side, and returns their results in the same order.
fn run_searches(
    searches: &[CasterSearch],
    finder: &CasterFinder,
    occluders: &Occluders,
    caches: &OcclusionCaches,
) -> Vec<CasterSearchResult> {
    // This spares the work of placing every tree for the rays.
    if searches.is_empty() {
        return Vec::new();
    }
    let ray_caster = OccluderRayCaster::new(occluders);
    parallel::map(searches, |search| finder.find(search, &ray_caster, &mut lock(&caches[&search.list_id])))
}

/// Counts, marks and lists what each search has found.
fn write_results(searches: &[CasterSearch], found: Vec<CasterSearchResult>, results: &mut CasterResults) {
    let findings = &mut *results.findings;
    findings.occluded_casters.clear();
    findings.unread_faces.clear();

    for (search, found) in searches.iter().zip(found) {
        add_to_stats(search.list_id, &found, &mut results.stats.shadows);
        findings.occluded_casters.extend(&found.occluded);
        if let CasterListId::CubeFaces(light) = search.list_id {
            findings.unread_faces.insert(light, found.unread_faces);
        }
        results.lists.mark_visible(&found.casters);
        results.lists.write(search.list_id, found.per_map);
    }
}

fn add_to_stats(list_id: CasterListId, found: &CasterSearchResult, stats: &mut ShadowStats) {
    let draws: usize = found.per_map.iter().map(Vec::len).sum();
    match list_id {
        CasterListId::Cascades { .. } => stats.sun_draws += draws,
        CasterListId::CubeFaces(_) | CasterListId::Spot(_) => stats.lamp_draws += draws,
    }
    stats.out_of_sight += found.without_visible_shadow;
    stats.behind_walls += found.occluded_draws;
}

/// Marks every caster that stock Bevy would, and lists none of them.
fn mark_culled_casters_visible(searches: &[CasterSearch], finder: &CasterFinder, lists: &mut CasterLists) {
    for casters in parallel::map(searches, |search| finder.find_without_occlusion(search)) {
        lists.mark_visible(&casters);
    }
}

/// The queries by which Bevy chooses the entity that local lights measure `VisibilityRange`s from.
#[derive(SystemParam)]
pub struct LodOrigins<'w, 's> {
    cameras: Query<'w, 's, (Entity, &'static RenderTarget), With<Camera>>,
    origins: Query<'w, 's, Entity, With<ShadowLodOrigin>>,
    local_lights: Query<'w, 's, Entity, LocalLightFilter>,
}

impl LodOrigins<'_, '_> {
    fn for_local_lights(&mut self) -> Option<Entity> {
        get_shadow_lod_origin(
            self.cameras.transmute_lens_filtered(),
            self.origins.transmute_lens_filtered(),
            self.local_lights.transmute_lens_filtered(),
        )
    }
}
