//! Gives a camera's candidates Bevy's own tests, and writes `VisibleEntities` and `ViewVisibility`.
//!
//! The tests mirror `check_visibility_cpu_culling` in `bevy_camera/src/visibility/mod.rs`, so that without occlusion
//! the result is exactly Bevy's. A few candidates are looked up one by one, while other cameras do the same. Many are
//! found by a parallel scan of the ECS's tables, one camera at a time.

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

use super::candidates::{Candidate, OccludedEntities, RemainingTests};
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

/// One scan of the tables is faster than lookups when the candidates are more than this many, and more than one in
/// [`ENTITIES_SCANNED_PER_LOOKUP`] of all entities.
const MAX_RANDOM_LOOKUPS: usize = 2048;
const ENTITIES_SCANNED_PER_LOOKUP: usize = 10;

/// This many candidates are looked up before any is tested, so that the waits for their memory overlap.
const PREFETCH_BATCH: usize = 32;

/// The components that Bevy's visibility check reads.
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
    fn prefetch_components(&self) {
        prefetch(self.transform);
        if let Some(aabb) = self.aabb {
            prefetch(aabb);
        }
        if let Some(classes) = self.classes {
            prefetch(classes);
        }
    }

    /// Bevy's frustum test, which ignores the far plane.
    #[inline]
    fn is_in_frustum(&self, frustum: &Frustum) -> bool {
        if self.no_frustum_culling {
            return true;
        }
        // A local light has a `Sphere` in world space instead of a box. An entity with neither is never culled.
        let Some(aabb) = self.aabb else {
            return self.sphere.is_none_or(|sphere| frustum.intersects_sphere(sphere, false));
        };
        // The bounding sphere is the cheaper test, and goes first.
        let world_from_local = self.transform.affine();
        let sphere = Sphere {
            center: world_from_local.transform_point3a(aabb.center),
            radius: self.transform.radius_vec3a(aabb.half_extents),
        };
        frustum.intersects_sphere(&sphere, false) && frustum.intersects_obb(aabb, &world_from_local, true, false)
    }
}

/// The entities that have passed one camera's tests.
#[derive(Default)]
pub struct VisibleSet {
    /// The members of the visibility class `Mesh3d`, which most are.
    meshes: Vec<Entity>,
    /// The members of the other classes, each with its class.
    other_classes: Vec<(TypeId, Entity)>,
    /// The entities that have yet to be marked visible.
    to_mark_visible: Vec<Entity>,
    stats: CameraStats,
}

impl VisibleSet {
    /// Moves in the results of one thread of a scan, which has marked its entities itself.
    fn append(&mut self, other: &mut Self) {
        debug_assert!(other.to_mark_visible.is_empty(), "a scan leaves nothing to be marked");
        self.meshes.append(&mut other.meshes);
        self.other_classes.append(&mut other.other_classes);
        std::mem::take(&mut other.stats).add_cull_counts_to(&mut self.stats);
    }

    pub fn into_sorted_meshes(mut self) -> Vec<Entity> {
        self.meshes.sort_unstable();
        self.meshes
    }

    /// Replaces a camera's lists, and adds to its counts.
    pub fn write_to(self, lists: &mut VisibleEntities, stats: &mut CameraStats) {
        lists.clear_all();
        *lists.get_mut(TypeId::of::<Mesh3d>()) = self.meshes;
        for (class, entity) in self.other_classes {
            lists.push(entity, class);
        }
        self.stats.add_cull_counts_to(stats);

        // Bevy's renderer relies on sorted lists.
        for list in lists.entities.values_mut() {
            list.sort_unstable();
        }
    }
}

/// Bevy's tests for one camera, and the last test for occlusion.
struct ViewVisibilityTest<'a> {
    view: &'a CameraView,
    filter: ViewFilter<'a>,
    index: &'a EntityIndex,
}

impl ViewVisibilityTest<'_> {
    /// Adds the entity to `visible` if it passes. Returns whether it is to be marked visible.
    #[inline]
    fn apply(&self, item: &CullingEntityDataItem, tests: RemainingTests, visible: &mut VisibleSet) -> bool {
        if !self.filter.accepts(item.entity, &item.filter) {
            return false;
        }
        if tests.frustum && !item.is_in_frustum(&self.view.pose.frustum) {
            visible.stats.outside_frustum += 1;
            return false;
        }
        // The search has tested only the box in world space, which is loose around a rotated mesh.
        if tests.occlusion
            && let Some(aabb) = item.aabb
            && self.view.occlusion.occludes_if_rotated(aabb, &item.transform.affine())
        {
            visible.stats.occluded += 1;
            return false;
        }

        visible.stats.visible += 1;
        // An entity with no class is in no list, but is still marked.
        for &class in item.classes.map_or(&[][..], |classes| classes.as_slice()) {
            if class == TypeId::of::<Mesh3d>() {
                visible.meshes.push(item.entity);
            } else {
                visible.other_classes.push((class, item.entity));
            }
        }
        // A local light is marked once it is known to light something.
        !self.index.is_cullable_local_light(item.entity)
    }
}

/// How Bevy's frustum test divides the entities that a camera's filter accepts.
#[derive(Default)]
struct FrustumCounts {
    inside: usize,
    outside: usize,
}

/// The entities that a camera's lists can hold.
type ListableFilter = (Without<NoCpuCulling>, NonEmptyNodeFilter);
/// The entities with nothing to draw that Bevy's check would mark, such as the nodes of a glTF scene.
type CulledEmptyNodeFilter = (Without<NoCpuCulling>, With<GlobalTransform>, EmptyNodeFilter);
type ViewVisibilityQuery<D, F> = Query<'static, 'static, (D, &'static mut ViewVisibility), F>;

/// The part of the check that only reads, which cameras can do side by side.
#[derive(SystemParam)]
pub struct VisibilityChecker<'w, 's> {
    entities: Query<'w, 's, CullingEntityData, (ListableFilter, With<ViewVisibility>)>,
    index: Res<'w, EntityIndex>,
    view_filters: ViewFilters<'w>,
}

impl VisibilityChecker<'_, '_> {
    fn filter_for_view<'a>(&'a self, view: &'a CameraView) -> ViewFilter<'a> {
        self.view_filters.for_view(&view.layers, Some(view.entity))
    }

    fn test_for_view<'a>(&'a self, view: &'a CameraView) -> ViewVisibilityTest<'a> {
        ViewVisibilityTest { view, filter: self.filter_for_view(view), index: &self.index }
    }

    /// Counts as occluded the entities that stock Bevy would have listed, and as outside the frustum those that its
    /// frustum test would have dropped.
    pub fn count_occluded(&self, occluded: &OccludedEntities, view: &CameraView, stats: &mut CameraStats) {
        let filter = self.filter_for_view(view);
        let unconfirmed = self.count_by_frustum(&occluded.unconfirmed, &filter, &view.pose.frustum);
        // The restored entities are counted with the other candidates.
        let restored = self.count_by_frustum(&occluded.restored, &filter, &view.pose.frustum);
        stats.occluded += (occluded.confirmed_count + unconfirmed.inside).saturating_sub(restored.inside);
        stats.outside_frustum += unconfirmed.outside.saturating_sub(restored.outside);
    }

    fn count_by_frustum(&self, candidates: &[Candidate], filter: &ViewFilter, frustum: &Frustum) -> FrustumCounts {
        let mut counts = FrustumCounts::default();
        for candidate in candidates {
            let Ok(item) = self.entities.get(candidate.entity) else { continue };
            if !filter.accepts(item.entity, &item.filter) {
                continue;
            }
            if candidate.tests.frustum && !item.is_in_frustum(frustum) {
                counts.outside += 1;
            } else {
                counts.inside += 1;
            }
        }
        counts
    }

    /// Tests the candidates, and marks none. `None` if there are too many to look up.
    pub fn check_by_lookup(&self, candidates: &[Candidate], view: &CameraView) -> Option<VisibleSet> {
        let count = candidates.len();
        // The first condition spares a short list the cost of counting the entities.
        if count > MAX_RANDOM_LOOKUPS && count > self.entities.count() / ENTITIES_SCANNED_PER_LOOKUP {
            return None;
        }

        let test = self.test_for_view(view);
        let mut visible =
            VisibleSet { meshes: Vec::with_capacity(count), to_mark_visible: Vec::with_capacity(count), ..default() };
        let mut fetched = Vec::with_capacity(PREFETCH_BATCH);
        for batch in candidates.chunks(PREFETCH_BATCH) {
            for candidate in batch {
                if let Ok(item) = self.entities.get(candidate.entity) {
                    item.prefetch_components();
                    fetched.push((item, candidate.tests));
                }
            }
            for (item, tests) in fetched.drain(..) {
                if test.apply(&item, tests, &mut visible) {
                    visible.to_mark_visible.push(item.entity);
                }
            }
        }

        // Sorting here, beside the other cameras, leaves little for the sort that follows on one thread.
        visible.meshes.sort_unstable();
        Some(visible)
    }
}

/// The part of the check that sets `ViewVisibility`, which takes one camera at a time.
#[derive(SystemParam)]
pub struct VisibilityWriter<'w, 's> {
    pub checker: VisibilityChecker<'w, 's>,
    visibilities: ParamSet<
        'w,
        's,
        (
            // Any entity, for lookups.
            ViewVisibilityQuery<(), ()>,
            // The entities to scan.
            ViewVisibilityQuery<CullingEntityData, ListableFilter>,
            // The empty nodes that every camera on the default layer accepts.
            ViewVisibilityQuery<
                &'static InheritedVisibility,
                (CulledEmptyNodeFilter, Without<RenderLayers>, Without<VisibilityRange>),
            >,
            // The other empty nodes.
            ViewVisibilityQuery<
                (Entity, EntityFilter),
                (CulledEmptyNodeFilter, Or<(With<RenderLayers>, With<VisibilityRange>)>),
            >,
        ),
    >,
    /// For a scan, by entity index. `None` for an entity that is no candidate.
    tests_by_entity: Local<'s, Vec<Option<RemainingTests>>>,
    thread_results: Local<'s, Parallel<VisibleSet>>,
}

impl VisibilityWriter<'_, '_> {
    /// Marks the candidates that pass, and returns them. `looked_up` is what [`VisibilityChecker::check_by_lookup`]
    /// made of them.
    pub fn mark_visible(
        &mut self,
        candidates: &[Candidate],
        looked_up: Option<VisibleSet>,
        view: &CameraView,
    ) -> VisibleSet {
        let visible = looked_up.unwrap_or_else(|| self.check_by_table_scan(candidates, view));

        // A scan has marked its entities already, and leaves this list empty.
        let mut any_entity = self.visibilities.p0();
        let mut to_mark = any_entity.iter_many_mut(&visible.to_mark_visible);
        while let Some(((), mut visibility)) = to_mark.fetch_next() {
            visibility.set_visible();
        }
        visible
    }

    /// Tests and marks the candidates in the order in which the ECS stores them.
    fn check_by_table_scan(&mut self, candidates: &[Candidate], view: &CameraView) -> VisibleSet {
        // The scan meets every entity, and this table tells it which are candidates.
        let slot_count = candidates.iter().map(|candidate| candidate.entity.slot() + 1).max().unwrap_or(0);
        let tests_by_entity = &mut *self.tests_by_entity;
        tests_by_entity.clear();
        tests_by_entity.resize(slot_count, None);
        for candidate in candidates {
            tests_by_entity[candidate.entity.slot()] = Some(candidate.tests);
        }

        let test = self.checker.test_for_view(view);
        self.visibilities.p1().par_iter_mut().for_each_init(
            || self.thread_results.borrow_local_mut(),
            |visible, (item, mut visibility)| {
                // An entity past the end of the table is no candidate either.
                if let Some(&Some(tests)) = tests_by_entity.get(item.entity.slot())
                    && test.apply(&item, tests, visible)
                {
                    visibility.set_visible();
                }
            },
        );

        let mut visible = VisibleSet { meshes: Vec::with_capacity(candidates.len()), ..default() };
        for thread_result in self.thread_results.iter_mut() {
            visible.append(thread_result);
        }
        visible
    }

    /// Marks the empty nodes that any of the cameras accepts. They have no bounds, so nothing else culls them.
    pub fn mark_empty_nodes_visible<'a>(&mut self, views: impl Iterator<Item = &'a CameraView>) {
        let view_filters: Vec<_> = views.map(|view| self.checker.filter_for_view(view)).collect();

        // Half of a scene may be empty nodes, and a query's `for_each` runs faster over its tables than a `for` loop.
        if view_filters.iter().any(|view_filter| view_filter.has_default_layer) {
            self.visibilities.p2().iter_mut().for_each(|(inherited, mut visibility)| {
                if inherited.get() {
                    visibility.set_visible();
                }
            });
        }
        self.visibilities.p3().iter_mut().for_each(|((entity, filter), mut visibility)| {
            if view_filters.iter().any(|view_filter| view_filter.accepts(entity, &filter)) {
                visibility.set_visible();
            }
        });
    }
}
