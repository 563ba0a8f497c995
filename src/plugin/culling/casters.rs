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
    audience::{Audience, Audiences},
    hiders::Hiders,
    search::{CasterEntry, Maps, Search},
    view::volume_of,
    walls::Walls,
};
use crate::{
    geometry::{Bounds, ConvexVolume, Overlap},
    octree::{BATCH, Key, Reached},
    plugin::index::EntityIndex,
    simd::set_bits,
};

/// From this many on, candidates are sorted by a table, not by comparing.
const MANY: usize = 4096;

#[derive(Default)]
pub struct Found {
    /// Each map's, sorted.
    pub lists: SmallVec<[Vec<Entity>; 6]>,
    /// Those that are in any list.
    pub casters: Vec<Entity>,
    /// Those that are in no list because of a wall.
    pub behind_walls: Vec<Entity>,
    pub draws_behind_walls: usize,
    pub out_of_sight: usize,
    /// The cube faces that no seen point reads.
    pub unread: Maps,
}

/// Limits a costly test to where it pays: it goes on while it drops one in a few, and is otherwise only sampled.
struct Budget(i32);

impl Budget {
    const START: Self = Self(1024);
    const REWARD: i32 = 4;
    const SAMPLING: i32 = 64;

    fn spend(&mut self) -> bool {
        self.0 -= 1;
        self.0 > 0 || self.0 % Self::SAMPLING == 0
    }

    fn reward(&mut self) {
        self.0 = self.0.max(0) + Self::REWARD;
    }
}

/// Drops the casters whose shadows fall on nothing seen, many at a time.
struct Sieve<'a> {
    search: &'a Search<'a>,
    budget: Budget,
    kept: Vec<CasterEntry>,
    untested: SmallVec<[CasterEntry; 64]>,
    boxes: SmallVec<[Bounds; 64]>,
    out_of_sight: usize,
}

impl Sieve<'_> {
    #[inline]
    fn add(&mut self, candidate: CasterEntry, bounds: &Bounds) {
        if !self.budget.spend() {
            return self.kept.push(candidate);
        }
        self.untested.push(candidate);
        self.boxes.push(*bounds);
        if self.boxes.len() == self.boxes.inline_size() {
            self.test();
        }
    }

    fn test(&mut self) {
        let mut maps: SmallVec<[_; 64]> = self.untested.iter().map(|candidate| candidate.maps).collect();
        self.search.keep_needed(&self.boxes, &mut maps);
        self.boxes.clear();
        for (candidate, &maps) in self.untested.drain(..).zip(&maps) {
            if maps != candidate.maps {
                self.budget.reward();
            }
            match maps {
                0 => self.out_of_sight += 1,
                _ => self.kept.push(CasterEntry { maps, ..candidate }),
            }
        }
    }
}

#[derive(SystemParam)]
pub struct Casters<'w, 's> {
    index: Res<'w, EntityIndex>,
    pub(super) audiences: Audiences<'w>,
    meshes: Query<
        'w,
        's,
        (Audience, Option<(&'static Aabb, &'static GlobalTransform)>, Has<NoFrustumCulling>, Has<NotShadowCaster>),
        (With<Mesh3d>, Without<DirectionalLight>, Without<NoCpuCulling>),
    >,
}

impl Casters<'_, '_> {
    pub fn find(&self, search: &Search, walls: &Walls, hiders: &mut Hiders) -> Found {
        let mut found = Found { lists: search.frusta.iter().map(|_| Vec::new()).collect(), ..default() };
        found.unread = search.unread_faces();
        let mut candidates = sorted(self.candidates(search, !found.unread, &mut found.out_of_sight));
        self.apply_bevys_tests(search, &mut candidates);
        if search.drops_those_behind_walls && !walls.is_empty() {
            let shaded = hiders.shaded_maps(search, walls, &self.index, &candidates);
            for (candidate, shaded) in candidates.iter_mut().zip(shaded).filter(|&(_, shaded)| shaded != 0) {
                found.draws_behind_walls += shaded.count_ones() as usize;
                candidate.maps &= !shaded;
                found.behind_walls.extend((candidate.maps == 0).then_some(candidate.entity));
            }
        }
        for candidate in candidates.iter().filter(|candidate| candidate.maps != 0) {
            found.casters.push(candidate.entity);
            set_bits(candidate.maps.into()).for_each(|map| found.lists[map].push(candidate.entity));
        }
        found
    }

    /// Those that stock Bevy would put in any of the lists.
    pub fn find_as_stock(&self, search: &Search) -> Vec<Entity> {
        let search = search.unculled();
        let mut candidates = sorted(self.candidates(&search, Maps::MAX, &mut 0));
        self.apply_bevys_tests(&search, &mut candidates);
        candidates.into_iter().map(|candidate| candidate.entity).collect()
    }

    fn candidates(&self, search: &Search, read: Maps, out_of_sight: &mut usize) -> Vec<CasterEntry> {
        let range = search.range();
        let volumes: SmallVec<[ConvexVolume; 6]> =
            search.frusta.iter().map(|frustum| volume_of(frustum, range.is_some(), true)).collect();
        let in_frusta = |bounds: &Bounds, mut reach: CasterEntry| {
            // Bevy's test against the range passes boxes that are up to their own size outside it.
            if range.is_some_and(|range| {
                bounds.distance_squared(range.center).sqrt() > range.radius + bounds.half_size().length()
            }) {
                return None;
            }
            for map in set_bits((reach.maps & !reach.inside).into()) {
                match volumes[map].overlap(bounds) {
                    Overlap::Outside => reach.maps &= !(1 << map),
                    Overlap::Inside => reach.inside |= 1 << map,
                    Overlap::Partial => {}
                }
            }
            (reach.maps != 0).then_some(reach)
        };

        let all =
            CasterEntry { entity: Entity::PLACEHOLDER, maps: ((1u32 << volumes.len()) - 1) as Maps & read, inside: 0 };
        let unbounded = self.index.occludable.unbounded().chain(self.index.frustum_only.unbounded());
        let mut candidates: Vec<_> = unbounded.map(|entity| CasterEntry { entity, ..all }).collect();
        self.index.frustum_only.walk(
            all,
            |bounds, _, reach| in_frusta(bounds, reach),
            |entity, bounds, reach| candidates.extend(in_frusta(bounds, CasterEntry { entity, ..reach })),
        );
        let enter = |cells: &mut [Reached<CasterEntry>]| {
            cells.iter_mut().for_each(|cell| cell.state = cell.state.and_then(|reach| in_frusta(&cell.bounds, reach)));
            let boxes: SmallVec<[_; BATCH]> = cells.iter().map(|cell| cell.bounds).collect();
            let mut maps: SmallVec<[_; BATCH]> =
                cells.iter().map(|cell| cell.state.map_or(0, |reach| reach.maps)).collect();
            search.keep_needed(&boxes, &mut maps);
            for (cell, maps) in cells.iter_mut().zip(maps).filter(|(cell, _)| cell.state.is_some()) {
                *out_of_sight += if maps == 0 { cell.population } else { 0 };
                cell.state = cell.state.filter(|_| maps != 0).map(|reach| CasterEntry { maps, ..reach });
            }
        };
        let mut sieve = Sieve {
            search,
            budget: Budget::START,
            kept: candidates,
            untested: default(),
            boxes: default(),
            out_of_sight: 0,
        };
        self.index.occludable.walk_in_batches(all, enter, |entity, bounds, reach| {
            if let Some(candidate) = in_frusta(bounds, CasterEntry { entity, ..reach }) {
                sieve.add(candidate, bounds);
            }
        });
        sieve.test();
        *out_of_sight += sieve.out_of_sight;
        sieve.kept
    }

    fn apply_bevys_tests(&self, search: &Search, candidates: &mut Vec<CasterEntry>) {
        let (onlooker, range) = (self.audiences.onlooker(search.layers, search.range_origin), search.range());
        candidates.retain_mut(|candidate| {
            let Ok((audience, bounds, no_frustum_culling, is_no_caster)) = self.meshes.get(candidate.entity) else {
                return false;
            };
            if self.audiences.earlier.is_no_caster(candidate.entity, is_no_caster)
                || !onlooker.draws(candidate.entity, &audience)
            {
                return false;
            }
            let Some((aabb, transform)) = bounds.filter(|_| !no_frustum_culling) else { return true };
            if range.is_some_and(|range| !range.intersects_obb(aabb, &transform.affine())) {
                return false;
            }
            for map in set_bits((candidate.maps & !candidate.inside).into()) {
                if !search.frusta[map].intersects_obb(aabb, &transform.affine(), range.is_some(), true) {
                    candidate.maps &= !(1 << map);
                }
            }
            candidate.maps != 0
        });
    }
}

/// Bevy's renderer relies on sorted lists, and in this order the ECS is read from end to end.
fn sorted(mut candidates: Vec<CasterEntry>) -> Vec<CasterEntry> {
    if candidates.len() >= MANY {
        let slots = candidates.iter().map(|candidate| candidate.entity.slot() + 1).max().unwrap_or(0);
        let mut by_slot = vec![u32::MAX; slots];
        (0..).zip(&candidates).for_each(|(place, candidate)| by_slot[candidate.entity.slot()] = place);
        candidates = by_slot.into_iter().filter_map(|place| candidates.get(place as usize).copied()).collect();
    }
    candidates.sort_unstable_by_key(|candidate| candidate.entity);
    candidates
}
