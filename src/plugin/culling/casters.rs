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
    search::{Candidate, Maps, Search},
    view::volume_of,
    walls::Walls,
};
use crate::{
    geometry::{Bounds, ConvexVolume, Overlap},
    octree::Key,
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

#[derive(SystemParam)]
pub struct Casters<'w, 's> {
    index: Res<'w, EntityIndex>,
    pub(super) audiences: Audiences<'w>,
    meshes: Query<
        'w,
        's,
        (Audience, Option<(&'static Aabb, &'static GlobalTransform)>, Has<NoFrustumCulling>),
        (With<Mesh3d>, Without<NotShadowCaster>, Without<DirectionalLight>, Without<NoCpuCulling>),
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

    fn candidates(&self, search: &Search, read: Maps, out_of_sight: &mut usize) -> Vec<Candidate> {
        let range = search.range();
        let volumes: SmallVec<[ConvexVolume; 6]> =
            search.frusta.iter().map(|frustum| volume_of(frustum, range.is_some(), true)).collect();
        let in_frusta = |bounds: &Bounds, mut reach: Candidate| {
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
            Candidate { entity: Entity::PLACEHOLDER, maps: ((1u32 << volumes.len()) - 1) as Maps & read, inside: 0 };
        let unbounded = self.index.occludable.unbounded().chain(self.index.frustum_only.unbounded());
        let mut candidates: Vec<_> = unbounded.map(|entity| Candidate { entity, ..all }).collect();
        self.index.frustum_only.walk(
            all,
            |bounds, _, reach| in_frusta(bounds, reach),
            |entity, bounds, reach| candidates.extend(in_frusta(bounds, Candidate { entity, ..reach })),
        );
        let (mut cells_out_of_sight, mut budget) = (0, Budget::START);
        let enter = |bounds: &Bounds, population: usize, reach| {
            let mut reach = in_frusta(bounds, reach)?;
            reach.maps = search.maps_that_need(bounds, reach.maps);
            cells_out_of_sight += if reach.maps == 0 { population } else { 0 };
            (reach.maps != 0).then_some(reach)
        };
        self.index.occludable.walk(all, enter, |entity, bounds, reach| {
            let Some(mut candidate) = in_frusta(bounds, Candidate { entity, ..reach }) else { return };
            if budget.spend() {
                let before = candidate.maps;
                candidate.maps = search.maps_that_need(bounds, before);
                if candidate.maps != before {
                    budget.reward();
                }
            }
            match candidate.maps {
                0 => *out_of_sight += 1,
                _ => candidates.push(candidate),
            }
        });
        *out_of_sight += cells_out_of_sight;
        candidates
    }

    fn apply_bevys_tests(&self, search: &Search, candidates: &mut Vec<Candidate>) {
        let (onlooker, range) = (self.audiences.onlooker(search.layers, search.range_origin), search.range());
        candidates.retain_mut(|candidate| {
            let Ok((audience, bounds, no_frustum_culling)) = self.meshes.get(candidate.entity) else { return false };
            if !onlooker.draws(candidate.entity, &audience) {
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
fn sorted(mut candidates: Vec<Candidate>) -> Vec<Candidate> {
    if candidates.len() >= MANY {
        let slots = candidates.iter().map(|candidate| candidate.entity.slot() + 1).max().unwrap_or(0);
        let mut by_slot = vec![u32::MAX; slots];
        (0..).zip(&candidates).for_each(|(place, candidate)| by_slot[candidate.entity.slot()] = place);
        candidates = by_slot.into_iter().filter_map(|place| candidates.get(place as usize).copied()).collect();
    }
    candidates.sort_unstable_by_key(|candidate| candidate.entity);
    candidates
}
