//! Finds the shadow casters of one search.
//!
//! The octrees give the candidates in the maps' frusta, less those whose shadows can fall on nothing visible. The rest
//! get Bevy's own tests, and last those go that an occluder hides from the light.

use bevy::{
    camera::{
        primitives::{Aabb, Sphere},
        visibility::{NoCpuCulling, NoFrustumCulling},
    },
    ecs::{query::QueryData, system::SystemParam},
    light::NotShadowCaster,
    prelude::*,
};
use smallvec::SmallVec;

use super::{
    occluded_casters::CasterOcclusionCache,
    search::{CasterCandidate, CasterSearch, RECEIVER_TEST_BATCH_SIZE, ShadowMapMask},
};
use crate::{
    bevy_compat::culling::shadow_maps::CUBE_FACE_COUNT,
    geometry::{Bounds, ConvexVolume, Overlap},
    octree::{OctreeKey, VisitedCell, WALK_BATCH_SIZE},
    plugin::{
        culling::{
            occluder_rays::OccluderRayCaster,
            test_throttle::{TestThrottle, ThrottlePolicy},
            view::{DepthPlanes, frustum_volume},
            view_filter::{EntityFilter, ViewFilters},
        },
        index::EntityIndex,
    },
    simd::set_bits,
};

/// From this many on, candidates are sorted by a table, not by comparing.
const MIN_BUCKET_SORT_LEN: usize = 4096;

/// What one search has found.
#[derive(Default)]
pub struct CasterSearchResult {
    /// Each map's casters, sorted.
    pub per_map: SmallVec<[Vec<Entity>; CUBE_FACE_COUNT]>,
    /// The casters that are in any map.
    pub casters: Vec<Entity>,
    /// The casters that are in no map because of an occluder.
    pub occluded: Vec<Entity>,
    /// How many draws occluders have spared.
    pub occluded_draws: usize,
    /// How many entities were dropped because their shadows fall on nothing visible.
    pub without_visible_shadow: usize,
    /// The cube faces that no visible point reads.
    pub unread_faces: ShadowMapMask,
}

/// The components that Bevy's tests of a caster read.
#[derive(QueryData)]
struct CasterData {
    filter: EntityFilter,
    placement: Option<(&'static Aabb, &'static GlobalTransform)>,
    no_frustum_culling: Has<NoFrustumCulling>,
    not_shadow_caster: Has<NotShadowCaster>,
}

/// Runs searches. It only reads, so several can run side by side.
#[derive(SystemParam)]
pub struct CasterFinder<'w, 's> {
    index: Res<'w, EntityIndex>,
    pub view_filters: ViewFilters<'w>,
    meshes: Query<'w, 's, CasterData, (With<Mesh3d>, Without<DirectionalLight>, Without<NoCpuCulling>)>,
}

impl CasterFinder<'_, '_> {
    /// Finds the casters that each of a search's maps needs.
    pub fn find(
        &self,
        search: &CasterSearch,
        ray_caster: &OccluderRayCaster,
        cache: &mut CasterOcclusionCache,
    ) -> CasterSearchResult {
        let mut result = CasterSearchResult {
            per_map: search.frusta.iter().map(|_| Vec::new()).collect(),
            unread_faces: search.unread_faces(),
            ..default()
        };
        // A cube face that nothing reads needs no casters at all.
        let read_maps = search.all_maps() & !result.unread_faces;
        let candidates = self.find_candidates(search, read_maps, &mut result.without_visible_shadow);
        let mut casters = sorted_by_entity(candidates);
        self.check_visibility(search, &mut casters);

        // This comes after Bevy's tests, since only a mesh that is in a map itself can hide another there.
        if search.culls_occluded_casters && !ray_caster.is_empty() {
            let occluded_maps = cache.occluded_maps(search, ray_caster, &self.index, &casters);
            for (caster, occluded) in casters.iter_mut().zip(occluded_maps).filter(|&(_, occluded)| occluded != 0) {
                result.occluded_draws += occluded.count_ones() as usize;
                caster.maps &= !occluded;
                if caster.maps == 0 {
                    result.occluded.push(caster.entity);
                }
            }
        }

        // The casters are in order, so each map's list comes out sorted.
        for caster in casters.iter().filter(|caster| caster.maps != 0) {
            result.casters.push(caster.entity);
            for map in set_bits(caster.maps.into()) {
                result.per_map[map].push(caster.entity);
            }
        }
        result
    }

    /// The casters that stock Bevy would put in any of a search's lists.
    pub fn find_without_occlusion(&self, search: &CasterSearch) -> Vec<Entity> {
        let search = search.without_occlusion();
        let mut casters = sorted_by_entity(self.find_candidates(&search, search.all_maps(), &mut 0));
        self.check_visibility(&search, &mut casters);
        casters.into_iter().map(|caster| caster.entity).collect()
    }

    /// Walks the octrees for the candidates of `maps`. It adds those that the receivers cull to
    /// `without_visible_shadow`.
    fn find_candidates(
        &self,
        search: &CasterSearch,
        maps: ShadowMapMask,
        without_visible_shadow: &mut usize,
    ) -> Vec<CasterCandidate> {
        let volumes = MapVolumes::new(search);
        // A cell's state in a walk is a candidate with no entity, whose maps its contents inherit.
        let root = CasterCandidate { entity: Entity::PLACEHOLDER, maps, fully_inside: 0 };

        // Entities without a usable box are in no cell, and are left to Bevy's tests.
        let unbounded = self.index.occludable.unbounded().chain(self.index.frustum_only.unbounded());
        let mut candidates: Vec<_> = unbounded.map(|entity| CasterCandidate { entity, ..root }).collect();

        // These entities may be drawn outside their boxes, so only the frusta cull them, as in stock Bevy.
        self.index.frustum_only.walk(
            root,
            |bounds, _, cell| volumes.cull(bounds, cell),
            |entity, bounds, cell| {
                if let Some(candidate) = volumes.cull(bounds, CasterCandidate { entity, ..cell }) {
                    candidates.push(candidate);
                }
            },
        );

        // The occludable meshes keep to their boxes, so the receivers can cull them and their cells too.
        let mut batch = ReceiverTestBatch::new(search, candidates);
        self.index.occludable.walk_in_batches(
            root,
            |cells| *without_visible_shadow += cull_cells(search, &volumes, cells),
            |entity, bounds, cell| {
                if let Some(candidate) = volumes.cull(bounds, CasterCandidate { entity, ..cell }) {
                    batch.add(candidate, bounds);
                }
            },
        );
        batch.test_pending();
        *without_visible_shadow += batch.without_visible_shadow;
        batch.kept
    }

    /// Gives the candidates Bevy's own tests, and drops those that are left in no map.
    ///
    /// It mirrors `check_dir_light_mesh_visibility` and `check_point_light_mesh_visibility` in `bevy_light/src/lib.rs`.
    fn check_visibility(&self, search: &CasterSearch, candidates: &mut Vec<CasterCandidate>) {
        let view_filter = self.view_filters.for_view(search.layers, search.lod_origin);
        let range = search.range();
        // Only a local light has a range. A cascade takes casters from before its near plane too.
        let tests_near_plane = range.is_some();
        candidates.retain_mut(|candidate| {
            let entity = candidate.entity;
            let Ok(item) = self.meshes.get(entity) else { return false };
            let not_shadow_caster = self.view_filters.snapshot.has_not_shadow_caster(entity, item.not_shadow_caster);
            if not_shadow_caster || !view_filter.accepts(entity, &item.filter) {
                return false;
            }

            // A mesh with no box to test stays in all of its maps.
            let Some((aabb, transform)) = item.placement.filter(|_| !item.no_frustum_culling) else { return true };
            if range.is_some_and(|range| !range.intersects_obb(aabb, &transform.affine())) {
                return false;
            }
            // A map that holds all of the box in world space holds the oriented box within it.
            for map in set_bits((candidate.maps & !candidate.fully_inside).into()) {
                if !search.frusta[map].intersects_obb(aabb, &transform.affine(), tests_near_plane, true) {
                    candidate.maps &= !(1 << map);
                }
            }
            candidate.maps != 0
        });
    }
}

/// The space that each of a search's maps takes casters from.
struct MapVolumes {
    range: Option<Sphere>,
    frusta: SmallVec<[ConvexVolume; CUBE_FACE_COUNT]>,
}

impl MapVolumes {
    fn new(search: &CasterSearch) -> Self {
        let range = search.range();
        let depth_planes = DepthPlanes { near: range.is_some(), far: true };
        Self { range, frusta: search.frusta.iter().map(|frustum| frustum_volume(frustum, depth_planes)).collect() }
    }

    /// Takes a candidate out of the maps that its box is outside. `None` if none is left.
    #[inline]
    fn cull(&self, bounds: &Bounds, mut candidate: CasterCandidate) -> Option<CasterCandidate> {
        // Bevy's test against the range passes boxes that are up to their own size outside it.
        if let Some(range) = &self.range
            && bounds.distance_squared(range.center).sqrt() > range.radius + bounds.half_size().length()
        {
            return None;
        }
        // A map that holds all of a cell holds all that is in it, and is not tested again.
        for map in set_bits((candidate.maps & !candidate.fully_inside).into()) {
            match self.frusta[map].overlap(bounds) {
                Overlap::Outside => candidate.maps &= !(1 << map),
                Overlap::Inside => candidate.fully_inside |= 1 << map,
                Overlap::Partial => {}
            }
        }
        (candidate.maps != 0).then_some(candidate)
    }
}

/// Culls a batch of octree cells by the frusta and then by the receivers. Returns how many entities the receivers
/// culled.
#[inline]
fn cull_cells(search: &CasterSearch, volumes: &MapVolumes, cells: &mut [VisitedCell<CasterCandidate>]) -> usize {
    for cell in cells.iter_mut() {
        cell.state = cell.state.and_then(|state| volumes.cull(&cell.bounds, state));
    }

    // A cell that the frusta have culled keeps its place with an empty mask, which the test passes over.
    let boxes: SmallVec<[_; WALK_BATCH_SIZE]> = cells.iter().map(|cell| cell.bounds).collect();
    let mut maps: SmallVec<[_; WALK_BATCH_SIZE]> =
        cells.iter().map(|cell| cell.state.map_or(0, |state| state.maps)).collect();
    search.cull_by_receivers(&boxes, &mut maps);

    let mut without_visible_shadow = 0;
    for (cell, maps) in cells.iter_mut().zip(maps) {
        let Some(state) = &mut cell.state else { continue };
        if maps == 0 {
            without_visible_shadow += cell.item_count;
            cell.state = None;
        } else {
            state.maps = maps;
        }
    }
    without_visible_shadow
}

/// Drops the candidates whose shadows fall on nothing visible, many at a time.
struct ReceiverTestBatch<'a> {
    search: &'a CasterSearch<'a>,
    throttle: TestThrottle,
    kept: Vec<CasterCandidate>,
    /// The candidates that wait to be tested together, and their boxes.
    pending: SmallVec<[CasterCandidate; RECEIVER_TEST_BATCH_SIZE]>,
    pending_boxes: SmallVec<[Bounds; RECEIVER_TEST_BATCH_SIZE]>,
    without_visible_shadow: usize,
}

impl<'a> ReceiverTestBatch<'a> {
    /// The candidates that pass are appended to `kept`.
    #[inline]
    fn new(search: &'a CasterSearch<'a>, kept: Vec<CasterCandidate>) -> Self {
        Self {
            search,
            throttle: TestThrottle::new(ThrottlePolicy::SHADOW_RECEIVERS),
            kept,
            pending: SmallVec::new(),
            pending_boxes: SmallVec::new(),
            without_visible_shadow: 0,
        }
    }

    #[inline]
    fn add(&mut self, candidate: CasterCandidate, bounds: &Bounds) {
        if !self.throttle.should_test() {
            self.kept.push(candidate);
            return;
        }
        self.pending.push(candidate);
        self.pending_boxes.push(*bounds);
        if self.pending_boxes.len() == RECEIVER_TEST_BATCH_SIZE {
            self.test_pending();
        }
    }

    fn test_pending(&mut self) {
        let mut maps: SmallVec<[_; RECEIVER_TEST_BATCH_SIZE]> =
            self.pending.iter().map(|candidate| candidate.maps).collect();
        self.search.cull_by_receivers(&self.pending_boxes, &mut maps);
        self.pending_boxes.clear();

        for (candidate, &maps) in self.pending.drain(..).zip(&maps) {
            // Losing even one map spares a draw.
            if maps != candidate.maps {
                self.throttle.record_culled();
            }
            if maps == 0 {
                self.without_visible_shadow += 1;
            } else {
                self.kept.push(CasterCandidate { maps, ..candidate });
            }
        }
    }
}

/// Sorts the candidates. Bevy's renderer relies on sorted lists, and in this order the ECS is read with few jumps.
fn sorted_by_entity(mut candidates: Vec<CasterCandidate>) -> Vec<CasterCandidate> {
    if candidates.len() >= MIN_BUCKET_SORT_LEN {
        // An empty slot holds an index that is out of range.
        let slot_count = candidates.iter().map(|candidate| candidate.entity.slot() + 1).max().unwrap_or(0);
        let mut index_by_slot = vec![u32::MAX; slot_count];
        for (index, candidate) in (0..).zip(&candidates) {
            index_by_slot[candidate.entity.slot()] = index;
        }
        candidates = index_by_slot.into_iter().filter_map(|index| candidates.get(index as usize).copied()).collect();
    }
    // Entities order by generation, and then by descending index. With one generation the table gives the exact
    // reverse, which this sort turns round in a single pass.
    candidates.sort_unstable_by_key(|candidate| candidate.entity);
    candidates
}
