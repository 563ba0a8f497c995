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

use super::candidates::{Candidate, OccludedEntities};
use crate::{
    octree::OctreeKey,
    plugin::{
        culling::{
            view::CameraView,
            view_filter::{EntityFilter, ViewFilter, ViewFilters},
        },
        diagnostics::stats::CameraStats,
        index::{EmptyNodeFilter, EntityIndex, NonEmptyNodeFilter},
    },
    simd::prefetch,
};

/// With more candidates than this, and over a tenth of all entities, one sweep through the ECS's
/// tables is faster than looking each of them up.
const MAX_RANDOM_LOOKUPS: usize = 2048;
const PREFETCH_BATCH: usize = 32;

#[derive(QueryData)]
pub struct CullingEntityData {
    entity: Entity,
    filter: EntityFilter,
    transform: &'static GlobalTransform,
    classes: Option<&'static VisibilityClass>,
    aabb: Option<&'static Aabb>,
    sphere: Option<&'static Sphere>,
    no_frustum_culling: Has<NoFrustumCulling>,
}

impl CullingEntityDataItem<'_, '_> {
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
pub struct VisibleSet {
    meshes: Vec<Entity>,
    other_classes: Vec<(TypeId, Entity)>,
    /// Those that have yet to be marked visible.
    to_mark_visible: Vec<Entity>,
    stats: CameraStats,
}

impl VisibleSet {
    fn append(&mut self, other: &mut Self) {
        self.meshes.append(&mut other.meshes);
        self.other_classes.append(&mut other.other_classes);
        std::mem::take(&mut other.stats).add_cull_counts_to(&mut self.stats);
    }

    /// Sorted.
    pub fn into_sorted_meshes(mut self) -> Vec<Entity> {
        self.meshes.sort_unstable();
        self.meshes
    }

    pub fn write_to(self, visible: &mut VisibleEntities, counts: &mut CameraStats) {
        visible.clear_all();
        *visible.get_mut(TypeId::of::<Mesh3d>()) = self.meshes;
        self.other_classes.into_iter().for_each(|(class, entity)| visible.push(entity, class));
        self.stats.add_cull_counts_to(counts);
        // Bevy's renderer relies on sorted lists.
        visible.entities.values_mut().for_each(|list| list.sort_unstable());
    }
}

/// Bevy's tests, for one camera.
struct ViewVisibilityTest<'a> {
    view: &'a CameraView,
    filter: ViewFilter<'a>,
    index: &'a EntityIndex,
}

impl ViewVisibilityTest<'_> {
    /// Returns whether it is to be marked visible.
    #[inline]
    fn apply(
        &self,
        item: &CullingEntityDataItem,
        [test_frustum, test_occlusion]: [bool; 2],
        passed: &mut VisibleSet,
    ) -> bool {
        if !self.filter.accepts(item.entity, &item.filter) {
            return false;
        }
        if test_frustum && !item.is_in_frustum(&self.view.pose.frustum) {
            passed.stats.outside_frustum += 1;
            return false;
        }
        if test_occlusion
            && item.aabb.is_some_and(|aabb| self.view.occlusion.occludes_if_rotated(aabb, &item.transform.affine()))
        {
            passed.stats.occluded += 1;
            return false;
        }
        passed.stats.visible += 1;
        for &class in item.classes.map_or(&[][..], |classes| classes.as_slice()) {
            if class == TypeId::of::<Mesh3d>() {
                passed.meshes.push(item.entity);
            } else {
                passed.other_classes.push((class, item.entity));
            }
        }
        // A lamp is marked once it is known to light something.
        !self.index.is_cullable_local_light(item.entity)
    }
}

type ListableFilter = (Without<NoCpuCulling>, NonEmptyNodeFilter);
type CulledEmptyNodeFilter = (Without<NoCpuCulling>, With<GlobalTransform>, EmptyNodeFilter);
type ViewVisibilityQuery<D, F> = Query<'static, 'static, (D, &'static mut ViewVisibility), F>;

/// The part of listing that cameras can do side by side.
#[derive(SystemParam)]
pub struct VisibilityChecker<'w, 's> {
    entities: Query<'w, 's, CullingEntityData, (ListableFilter, With<ViewVisibility>)>,
    index: Res<'w, EntityIndex>,
    view_filters: ViewFilters<'w>,
}

impl VisibilityChecker<'_, '_> {
    fn test_for_view<'a>(&'a self, view: &'a CameraView) -> ViewVisibilityTest<'a> {
        ViewVisibilityTest {
            view,
            filter: self.view_filters.for_view(&view.layers, Some(view.entity)),
            index: &self.index,
        }
    }

    /// Adds those that stock Bevy would have listed to the occluded, and those that its frustum test drops to theirs.
    pub fn count_occluded(&self, hidden: &OccludedEntities, view: &CameraView, counts: &mut CameraStats) {
        let onlooker = self.test_for_view(view).filter;
        let count = |candidates: &[Candidate]| {
            let mut inside = 0usize;
            let mut outside = 0usize;
            for candidate in candidates {
                let Ok(item) = self.entities.get(candidate.entity) else { continue };
                if !onlooker.accepts(item.entity, &item.filter) {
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
        let (occluded, outside) = count(&hidden.unconfirmed);
        let (restored, restored_outside) = count(&hidden.restored);
        counts.occluded += (hidden.confirmed_count + occluded).saturating_sub(restored);
        counts.outside_frustum += outside.saturating_sub(restored_outside);
    }

    /// `None` if there are too many to look up.
    pub fn check_by_lookup(&self, candidates: &[Candidate], view: &CameraView) -> Option<VisibleSet> {
        if candidates.len() > MAX_RANDOM_LOOKUPS && candidates.len() > self.entities.count() / 10 {
            return None;
        }
        let [meshes, unmarked] = [(); 2].map(|()| Vec::with_capacity(candidates.len()));
        let (tests, mut passed) =
            (self.test_for_view(view), VisibleSet { meshes, to_mark_visible: unmarked, ..default() });
        // Their components are asked for a batch at a time, so that the waits for memory overlap.
        let mut items = Vec::with_capacity(PREFETCH_BATCH);
        for batch in candidates.chunks(PREFETCH_BATCH) {
            items.extend(
                batch
                    .iter()
                    .filter_map(|candidate| Some((self.entities.get(candidate.entity).ok()?.prefetched(), candidate))),
            );
            for (item, candidate) in items.drain(..) {
                if tests.apply(&item, [candidate.test_frustum, candidate.test_occlusion], &mut passed) {
                    passed.to_mark_visible.push(item.entity);
                }
            }
        }
        passed.meshes.sort_unstable();
        Some(passed)
    }
}

#[derive(SystemParam)]
pub struct VisibilityWriter<'w, 's> {
    pub checker: VisibilityChecker<'w, 's>,
    visibilities: ParamSet<
        'w,
        's,
        (
            ViewVisibilityQuery<(), ()>,
            ViewVisibilityQuery<CullingEntityData, ListableFilter>,
            ViewVisibilityQuery<
                &'static InheritedVisibility,
                (CulledEmptyNodeFilter, Without<RenderLayers>, Without<VisibilityRange>),
            >,
            ViewVisibilityQuery<
                (Entity, EntityFilter),
                (CulledEmptyNodeFilter, Or<(With<RenderLayers>, With<VisibilityRange>)>),
            >,
        ),
    >,
    /// For a sweep: each candidate's two tests, by entity index.
    tests_by_entity: Local<'s, Vec<Option<[bool; 2]>>>,
    thread_results: Local<'s, Parallel<VisibleSet>>,
}

impl VisibilityWriter<'_, '_> {
    /// Marks those that pass. `passed` is what [`Lookups::test`] made of them.
    pub fn mark_visible(
        &mut self,
        candidates: &[Candidate],
        passed: Option<VisibleSet>,
        view: &CameraView,
    ) -> VisibleSet {
        let passed = passed.unwrap_or_else(|| self.check_by_table_scan(candidates, view));
        let mut visibilities = self.visibilities.p0();
        let mut visibilities = visibilities.iter_many_mut(&passed.to_mark_visible);
        while let Some(((), mut visibility)) = visibilities.fetch_next() {
            visibility.set_visible();
        }
        passed
    }

    fn check_by_table_scan(&mut self, candidates: &[Candidate], view: &CameraView) -> VisibleSet {
        let (tests, wanted) = (self.checker.test_for_view(view), &mut *self.tests_by_entity);
        wanted.clear();
        wanted.resize(candidates.iter().map(|candidate| candidate.entity.slot() + 1).max().unwrap_or(0), None);
        for candidate in candidates {
            wanted[candidate.entity.slot()] = Some([candidate.test_frustum, candidate.test_occlusion]);
        }
        self.visibilities.p1().par_iter_mut().for_each_init(
            || self.thread_results.borrow_local_mut(),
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
        let mut all = VisibleSet { meshes: Vec::with_capacity(candidates.len()), ..default() };
        self.thread_results.iter_mut().for_each(|passed| all.append(passed));
        all
    }

    /// Marks the groups that any of the cameras draws.
    pub fn mark_empty_nodes_visible<'a>(&mut self, views: impl Iterator<Item = &'a CameraView>) {
        let onlookers: Vec<_> =
            views.map(|view| self.checker.view_filters.for_view(&view.layers, Some(view.entity))).collect();
        if onlookers.iter().any(|onlooker| onlooker.has_default_layer) {
            self.visibilities.p2().iter_mut().for_each(|(inherited, mut visibility)| {
                if inherited.get() {
                    visibility.set_visible();
                }
            });
        }
        self.visibilities.p3().iter_mut().for_each(|((entity, audience), mut visibility)| {
            if onlookers.iter().any(|onlooker| onlooker.accepts(entity, &audience)) {
                visibility.set_visible();
            }
        });
    }
}
