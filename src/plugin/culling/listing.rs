//! Gives a camera's candidates Bevy's own tests, so that without occlusion the result is exactly
//! Bevy's, and writes `VisibleEntities` and `ViewVisibility`.

use std::any::TypeId;

use bevy::{
    camera::{
        primitives::{Aabb, Frustum, Sphere},
        visibility::{
            NoCpuCulling, NoFrustumCulling, RenderLayers, SetViewVisibility, VisibilityClass, VisibilityRange,
            VisibleEntities,
        },
    },
    ecs::{query::QueryData, system::SystemParam},
    prelude::*,
    utils::Parallel,
};

use super::{
    audience::{Audience, Audiences, Onlooker},
    hidden::{Candidate, HiddenEntities},
    view::CameraView,
};
use crate::{
    octree::Key,
    plugin::{
        index::{EntityIndex, Group, NotAGroup},
        stats::CameraStats,
    },
    simd::prefetch,
};

/// With more candidates than this, and over a tenth of all entities, one sweep through the ECS's
/// tables is faster than looking each of them up.
const MAX_LOOKUPS: usize = 2048;
const BATCH: usize = 32;

#[derive(QueryData)]
pub(super) struct CulledEntity {
    entity: Entity,
    audience: Audience,
    transform: &'static GlobalTransform,
    classes: Option<&'static VisibilityClass>,
    aabb: Option<&'static Aabb>,
    sphere: Option<&'static Sphere>,
    no_frustum_culling: Has<NoFrustumCulling>,
}

impl CulledEntityItem<'_, '_> {
    #[inline(always)]
    fn prefetched(self) -> Self {
        prefetch(self.transform);
        self.aabb.into_iter().for_each(prefetch);
        self.classes.into_iter().for_each(prefetch);
        self
    }

    #[inline]
    fn is_in_frustum(&self, frustum: &Frustum) -> bool {
        match (self.aabb, self.sphere) {
            _ if self.no_frustum_culling => true,
            (Some(aabb), _) => {
                let transform = self.transform.affine();
                let center = transform.transform_point3a(aabb.center);
                frustum.intersects_sphere(
                    &Sphere { center, radius: self.transform.radius_vec3a(aabb.half_extents) },
                    false,
                ) && frustum.intersects_obb(aabb, &transform, true, false)
            }
            (None, Some(sphere)) => frustum.intersects_sphere(sphere, false),
            (None, None) => true,
        }
    }
}

/// The entities that have passed.
#[derive(Default)]
pub(super) struct Passed {
    meshes: Vec<Entity>,
    others: Vec<(TypeId, Entity)>,
    /// Those that have yet to be marked visible.
    unmarked: Vec<Entity>,
    counts: CameraStats,
}

impl Passed {
    fn take_from(&mut self, other: &mut Self) {
        self.meshes.append(&mut other.meshes);
        self.others.append(&mut other.others);
        std::mem::take(&mut other.counts).add_fates_to(&mut self.counts);
    }

    /// Sorted.
    pub fn into_meshes(mut self) -> Vec<Entity> {
        self.meshes.sort_unstable();
        self.meshes
    }

    pub fn list(self, visible: &mut VisibleEntities, counts: &mut CameraStats) {
        visible.clear_all();
        *visible.get_mut(TypeId::of::<Mesh3d>()) = self.meshes;
        self.others.into_iter().for_each(|(class, entity)| visible.push(entity, class));
        self.counts.add_fates_to(counts);
        // Bevy's renderer relies on sorted lists.
        visible.entities.values_mut().for_each(|list| list.sort_unstable());
    }
}

/// Bevy's tests, for one camera.
struct Tests<'a> {
    view: &'a CameraView,
    onlooker: Onlooker<'a>,
    index: &'a EntityIndex,
}

impl Tests<'_> {
    /// Returns whether it is to be marked visible.
    #[inline]
    fn apply(&self, item: &CulledEntityItem, [test_frustum, test_occlusion]: [bool; 2], passed: &mut Passed) -> bool {
        if !self.onlooker.draws(item.entity, &item.audience) {
            return false;
        }
        if test_frustum && !item.is_in_frustum(&self.view.pose.frustum) {
            passed.counts.outside_frustum += 1;
            return false;
        }
        if test_occlusion
            && item.aabb.is_some_and(|aabb| self.view.occlusion.hides_turned(aabb, &item.transform.affine()))
        {
            passed.counts.occluded += 1;
            return false;
        }
        passed.counts.visible += 1;
        for &class in item.classes.map_or(&[][..], |classes| classes.as_slice()) {
            if class == TypeId::of::<Mesh3d>() {
                passed.meshes.push(item.entity);
            } else {
                passed.others.push((class, item.entity));
            }
        }
        // A lamp is marked once it is known to light something.
        !self.index.is_lamp(item.entity)
    }
}

type IsListed = (Without<NoCpuCulling>, NotAGroup);
type IsGroup = (Without<NoCpuCulling>, With<GlobalTransform>, Group);
type Marks<D, F> = Query<'static, 'static, (D, &'static mut ViewVisibility), F>;

/// The part of listing that cameras can do side by side.
#[derive(SystemParam)]
pub(super) struct Lookups<'w, 's> {
    entities: Query<'w, 's, CulledEntity, (IsListed, With<ViewVisibility>)>,
    index: Res<'w, EntityIndex>,
    audiences: Audiences<'w>,
}

impl Lookups<'_, '_> {
    fn tests<'a>(&'a self, view: &'a CameraView) -> Tests<'a> {
        Tests { view, onlooker: self.audiences.onlooker(&view.layers, Some(view.entity)), index: &self.index }
    }

    /// Adds those that stock Bevy would have listed to the occluded, and those that its frustum test drops to theirs.
    pub fn count_hidden(&self, hidden: &HiddenEntities, view: &CameraView, counts: &mut CameraStats) {
        let onlooker = self.tests(view).onlooker;
        let count = |candidates: &[Candidate]| {
            let mut inside = 0usize;
            let mut outside = 0usize;
            for candidate in candidates {
                let Ok(item) = self.entities.get(candidate.entity) else { continue };
                if !onlooker.draws(item.entity, &item.audience) {
                    continue;
                }
                if candidate.test_frustum && !item.is_in_frustum(&view.pose.frustum) {
                    outside += 1;
                } else {
                    inside += 1;
                }
            }
            (inside, outside)
        };
        let (occluded, outside) = count(&hidden.doubtful);
        let (restored, restored_outside) = count(&hidden.restored);
        counts.occluded += (hidden.certain + occluded).saturating_sub(restored);
        counts.outside_frustum += outside.saturating_sub(restored_outside);
    }

    /// `None` if there are too many to look up.
    pub fn test(&self, candidates: &[Candidate], view: &CameraView) -> Option<Passed> {
        if candidates.len() > MAX_LOOKUPS && candidates.len() > self.entities.count() / 10 {
            return None;
        }
        let [meshes, unmarked] = [(); 2].map(|()| Vec::with_capacity(candidates.len()));
        let (tests, mut passed) = (self.tests(view), Passed { meshes, unmarked, ..default() });
        // Their components are asked for a batch at a time, so that the waits for memory overlap.
        let mut items = Vec::with_capacity(BATCH);
        for batch in candidates.chunks(BATCH) {
            items.extend(
                batch
                    .iter()
                    .filter_map(|candidate| Some((self.entities.get(candidate.entity).ok()?.prefetched(), candidate))),
            );
            for (item, candidate) in items.drain(..) {
                if tests.apply(&item, [candidate.test_frustum, candidate.test_occlusion], &mut passed) {
                    passed.unmarked.push(item.entity);
                }
            }
        }
        passed.meshes.sort_unstable();
        Some(passed)
    }
}

#[derive(SystemParam)]
pub(super) struct Lister<'w, 's> {
    pub lookups: Lookups<'w, 's>,
    marks: ParamSet<
        'w,
        's,
        (
            Marks<(), ()>,
            Marks<CulledEntity, IsListed>,
            Marks<&'static InheritedVisibility, (IsGroup, Without<RenderLayers>, Without<VisibilityRange>)>,
            Marks<(Entity, Audience), (IsGroup, Or<(With<RenderLayers>, With<VisibilityRange>)>)>,
        ),
    >,
    /// For a sweep: each candidate's two tests, by entity index.
    wanted: Local<'s, Vec<Option<[bool; 2]>>>,
    swept: Local<'s, Parallel<Passed>>,
}

impl Lister<'_, '_> {
    /// Marks those that pass. `passed` is what [`Lookups::test`] made of them.
    pub fn mark(&mut self, candidates: &[Candidate], passed: Option<Passed>, view: &CameraView) -> Passed {
        let passed = passed.unwrap_or_else(|| self.sweep(candidates, view));
        let mut visibilities = self.marks.p0();
        let mut visibilities = visibilities.iter_many_mut(&passed.unmarked);
        while let Some(((), mut visibility)) = visibilities.fetch_next() {
            visibility.set_visible();
        }
        passed
    }

    fn sweep(&mut self, candidates: &[Candidate], view: &CameraView) -> Passed {
        let (tests, wanted) = (self.lookups.tests(view), &mut *self.wanted);
        wanted.clear();
        wanted.resize(candidates.iter().map(|candidate| candidate.entity.slot() + 1).max().unwrap_or(0), None);
        for candidate in candidates {
            wanted[candidate.entity.slot()] = Some([candidate.test_frustum, candidate.test_occlusion]);
        }
        self.marks.p1().par_iter_mut().for_each_init(
            || self.swept.borrow_local_mut(),
            |passed, (item, mut visibility)| {
                if wanted
                    .get(item.entity.slot())
                    .copied()
                    .flatten()
                    .is_some_and(|wanted| tests.apply(&item, wanted, passed))
                {
                    visibility.set_visible();
                }
            },
        );
        let mut all = Passed { meshes: Vec::with_capacity(candidates.len()), ..default() };
        self.swept.iter_mut().for_each(|passed| all.take_from(passed));
        all
    }

    /// Marks the groups that any of the cameras draws.
    pub fn mark_groups<'a>(&mut self, views: impl Iterator<Item = &'a CameraView>) {
        let onlookers: Vec<_> =
            views.map(|view| self.lookups.audiences.onlooker(&view.layers, Some(view.entity))).collect();
        if onlookers.iter().any(|onlooker| onlooker.has_default_layer) {
            self.marks.p2().iter_mut().for_each(|(inherited, mut visibility)| {
                if inherited.get() {
                    visibility.set_visible();
                }
            });
        }
        self.marks.p3().iter_mut().for_each(|((entity, audience), mut visibility)| {
            if onlookers.iter().any(|onlooker| onlooker.draws(entity, &audience)) {
                visibility.set_visible();
            }
        });
    }
}
