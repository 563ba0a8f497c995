//! Finds one light's shadow casters. The octree gives the candidates, those whose shadows can fall on
//! something seen get Bevy's own tests, and last those behind a wall go.

use bevy::{
    camera::{
        primitives::Aabb,
        visibility::{NoCpuCulling, NoFrustumCulling},
    },
    ecs::system::SystemParam,
    light::NotShadowCaster,
    prelude::*,
};
use smallvec::SmallVec;

use super::{
    occluded_casters::CasterOcclusionCache,
    search::{CasterCandidate, CasterSearch, ShadowMapMask},
};
use crate::{
    geometry::{Bounds, ConvexVolume, Overlap},
    octree::{OctreeKey, VisitedCell, WALK_BATCH_SIZE},
    plugin::{
        culling::{
            occluder_rays::OccluderRayCaster,
            view::frustum_volume,
            view_filter::{EntityFilter, ViewFilters},
        },
        index::EntityIndex,
    },
    simd::set_bits,
};

/// From this many on, candidates are sorted by a table, not by comparing.
const MIN_BUCKET_SORT_LEN: usize = 4096;

#[derive(Default)]
pub struct CasterSearchResult {
    /// Each map's, sorted.
    pub per_map: SmallVec<[Vec<Entity>; 6]>,
    /// Those that are in any list.
    pub casters: Vec<Entity>,
    /// Those that are in no list because of a wall.
    pub occluded: Vec<Entity>,
    pub occluded_draws: usize,
    pub without_visible_shadow: usize,
    /// The cube faces that no seen point reads.
    pub unread_faces: ShadowMapMask,
}

/// Limits a costly test to where it pays: it goes on while it drops one in a few, and is otherwise only sampled.
struct ReceiverTestBudget(i32);

impl ReceiverTestBudget {
    const INITIAL: Self = Self(1024);
    const REFUND_PER_CULL: i32 = 4;
    const SAMPLE_INTERVAL: i32 = 64;

    fn should_test(&mut self) -> bool {
        self.0 -= 1;
        self.0 > 0 || self.0 % Self::SAMPLE_INTERVAL == 0
    }

    fn record_culled(&mut self) {
        self.0 = self.0.max(0) + Self::REFUND_PER_CULL;
    }
}

/// Drops the casters whose shadows fall on nothing seen, many at a time.
struct ReceiverTestBatch<'a> {
    search: &'a CasterSearch<'a>,
    budget: ReceiverTestBudget,
    kept: Vec<CasterCandidate>,
    pending: SmallVec<[CasterCandidate; 64]>,
    pending_boxes: SmallVec<[Bounds; 64]>,
    without_visible_shadow: usize,
}

impl ReceiverTestBatch<'_> {
    #[inline]
    fn add(&mut self, candidate: CasterCandidate, bounds: &Bounds) {
        if !self.budget.should_test() {
            return self.kept.push(candidate);
        }
        self.pending.push(candidate);
        self.pending_boxes.push(*bounds);
        if self.pending_boxes.len() == self.pending_boxes.inline_size() {
            self.test_pending();
        }
    }

    fn test_pending(&mut self) {
        let mut maps: SmallVec<[_; 64]> = self.pending.iter().map(|candidate| candidate.maps).collect();
        self.search.cull_by_receivers(&self.pending_boxes, &mut maps);
        self.pending_boxes.clear();
        for (candidate, &maps) in self.pending.drain(..).zip(&maps) {
            if maps != candidate.maps {
                self.budget.record_culled();
            }
            match maps {
                0 => self.without_visible_shadow += 1,
                _ => self.kept.push(CasterCandidate { maps, ..candidate }),
            }
        }
    }
}

#[derive(SystemParam)]
pub struct CasterFinder<'w, 's> {
    index: Res<'w, EntityIndex>,
    pub view_filters: ViewFilters<'w>,
    meshes: Query<
        'w,
        's,
        (EntityFilter, Option<(&'static Aabb, &'static GlobalTransform)>, Has<NoFrustumCulling>, Has<NotShadowCaster>),
        (With<Mesh3d>, Without<DirectionalLight>, Without<NoCpuCulling>),
    >,
}

impl CasterFinder<'_, '_> {
    pub fn find(
        &self,
        search: &CasterSearch,
        walls: &OccluderRayCaster,
        hiders: &mut CasterOcclusionCache,
    ) -> CasterSearchResult {
        let mut found = CasterSearchResult { per_map: search.frusta.iter().map(|_| Vec::new()).collect(), ..default() };
        found.unread_faces = search.unread_faces();
        let mut candidates =
            sorted_by_entity(self.find_candidates(search, !found.unread_faces, &mut found.without_visible_shadow));
        self.check_visibility(search, &mut candidates);
        if search.culls_occluded_casters && !walls.is_empty() {
            let shaded = hiders.occluded_maps(search, walls, &self.index, &candidates);
            for (candidate, shaded) in candidates.iter_mut().zip(shaded).filter(|&(_, shaded)| shaded != 0) {
                found.occluded_draws += shaded.count_ones() as usize;
                candidate.maps &= !shaded;
                found.occluded.extend((candidate.maps == 0).then_some(candidate.entity));
            }
        }
        for candidate in candidates.iter().filter(|candidate| candidate.maps != 0) {
            found.casters.push(candidate.entity);
            set_bits(candidate.maps.into()).for_each(|map| found.per_map[map].push(candidate.entity));
        }
        found
    }

    /// Those that stock Bevy would put in any of the lists.
    pub fn find_without_occlusion(&self, search: &CasterSearch) -> Vec<Entity> {
        let search = search.without_occlusion();
        let mut candidates = sorted_by_entity(self.find_candidates(&search, ShadowMapMask::MAX, &mut 0));
        self.check_visibility(&search, &mut candidates);
        candidates.into_iter().map(|candidate| candidate.entity).collect()
    }

    fn find_candidates(
        &self,
        search: &CasterSearch,
        read: ShadowMapMask,
        out_of_sight: &mut usize,
    ) -> Vec<CasterCandidate> {
        let range = search.range();
        let volumes: SmallVec<[ConvexVolume; 6]> =
            search.frusta.iter().map(|frustum| frustum_volume(frustum, range.is_some(), true)).collect();
        let in_frusta = |bounds: &Bounds, mut reach: CasterCandidate| {
            // Bevy's test against the range passes boxes that are up to their own size outside it.
            if range.is_some_and(|range| {
                bounds.distance_squared(range.center).sqrt() > range.radius + bounds.half_size().length()
            }) {
                return None;
            }
            for map in set_bits((reach.maps & !reach.fully_inside).into()) {
                match volumes[map].overlap(bounds) {
                    Overlap::Outside => reach.maps &= !(1 << map),
                    Overlap::Inside => reach.fully_inside |= 1 << map,
                    Overlap::Partial => {}
                }
            }
            (reach.maps != 0).then_some(reach)
        };

        let all = CasterCandidate {
            entity: Entity::PLACEHOLDER,
            maps: ((1u32 << volumes.len()) - 1) as ShadowMapMask & read,
            fully_inside: 0,
        };
        let unbounded = self.index.occludable.unbounded().chain(self.index.frustum_only.unbounded());
        let mut candidates: Vec<_> = unbounded.map(|entity| CasterCandidate { entity, ..all }).collect();
        self.index.frustum_only.walk(
            all,
            |bounds, _, reach| in_frusta(bounds, reach),
            |entity, bounds, reach| candidates.extend(in_frusta(bounds, CasterCandidate { entity, ..reach })),
        );
        let enter = |cells: &mut [VisitedCell<CasterCandidate>]| {
            cells.iter_mut().for_each(|cell| cell.state = cell.state.and_then(|reach| in_frusta(&cell.bounds, reach)));
            let boxes: SmallVec<[_; WALK_BATCH_SIZE]> = cells.iter().map(|cell| cell.bounds).collect();
            let mut maps: SmallVec<[_; WALK_BATCH_SIZE]> =
                cells.iter().map(|cell| cell.state.map_or(0, |reach| reach.maps)).collect();
            search.cull_by_receivers(&boxes, &mut maps);
            for (cell, maps) in cells.iter_mut().zip(maps).filter(|(cell, _)| cell.state.is_some()) {
                *out_of_sight += if maps == 0 { cell.item_count } else { 0 };
                cell.state = cell.state.filter(|_| maps != 0).map(|reach| CasterCandidate { maps, ..reach });
            }
        };
        let mut sieve = ReceiverTestBatch {
            search,
            budget: ReceiverTestBudget::INITIAL,
            kept: candidates,
            pending: default(),
            pending_boxes: default(),
            without_visible_shadow: 0,
        };
        self.index.occludable.walk_in_batches(all, enter, |entity, bounds, reach| {
            if let Some(candidate) = in_frusta(bounds, CasterCandidate { entity, ..reach }) {
                sieve.add(candidate, bounds);
            }
        });
        sieve.test_pending();
        *out_of_sight += sieve.without_visible_shadow;
        sieve.kept
    }

    fn check_visibility(&self, search: &CasterSearch, candidates: &mut Vec<CasterCandidate>) {
        let (onlooker, range) = (self.view_filters.for_view(search.layers, search.lod_origin), search.range());
        candidates.retain_mut(|candidate| {
            let Ok((audience, bounds, no_frustum_culling, is_no_caster)) = self.meshes.get(candidate.entity) else {
                return false;
            };
            if self.view_filters.snapshot.has_not_shadow_caster(candidate.entity, is_no_caster)
                || !onlooker.accepts(candidate.entity, &audience)
            {
                return false;
            }
            let Some((aabb, transform)) = bounds.filter(|_| !no_frustum_culling) else { return true };
            if range.is_some_and(|range| !range.intersects_obb(aabb, &transform.affine())) {
                return false;
            }
            for map in set_bits((candidate.maps & !candidate.fully_inside).into()) {
                if !search.frusta[map].intersects_obb(aabb, &transform.affine(), range.is_some(), true) {
                    candidate.maps &= !(1 << map);
                }
            }
            candidate.maps != 0
        });
    }
}

/// Bevy's renderer relies on sorted lists, and in this order the ECS is read from end to end.
fn sorted_by_entity(mut candidates: Vec<CasterCandidate>) -> Vec<CasterCandidate> {
    if candidates.len() >= MIN_BUCKET_SORT_LEN {
        let slots = candidates.iter().map(|candidate| candidate.entity.slot() + 1).max().unwrap_or(0);
        let mut by_slot = vec![u32::MAX; slots];
        (0..).zip(&candidates).for_each(|(place, candidate)| by_slot[candidate.entity.slot()] = place);
        candidates = by_slot.into_iter().filter_map(|place| candidates.get(place as usize).copied()).collect();
    }
    candidates.sort_unstable_by_key(|candidate| candidate.entity);
    candidates
}
