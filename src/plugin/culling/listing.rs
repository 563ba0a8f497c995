//! Gives a camera's candidates Bevy's own tests, so that without occlusion the result is exactly
//! Bevy's, and writes `VisibleEntities` and `ViewVisibility`.

use std::any::TypeId;

use bevy::{
    camera::{
        primitives::{Aabb, Frustum, Sphere},
        visibility::{
            NoCpuCulling, NoFrustumCulling, SetViewVisibility, VisibilityClass, VisibleEntities, VisibleEntityRanges,
        },
    },
    ecs::{query::QueryData, system::SystemParam},
    prelude::*,
    utils::Parallel,
};

use super::{
    audience::{Audience, Onlooker},
    candidates::Candidate,
    view::CameraView,
};
use crate::{
    octree::Key,
    plugin::{
        index::{EntityIndex, Group, NotAGroup},
        level::Viewer,
        stats::CameraStats,
    },
    simd::prefetch,
};

/// With more candidates than this, and over a tenth of all entities, one sweep through the ECS's
/// tables is faster than looking each of them up.
const MAX_LOOKUPS: usize = 2048;

#[derive(QueryData)]
#[query_data(mutable)]
pub(super) struct CulledEntity {
    entity: Entity,
    audience: Audience,
    view_visibility: &'static mut ViewVisibility,
    transform: &'static GlobalTransform,
    classes: Option<&'static VisibilityClass>,
    aabb: Option<&'static Aabb>,
    sphere: Option<&'static Sphere>,
    no_frustum_culling: Has<NoFrustumCulling>,
}

impl CulledEntityItem<'_, '_> {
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

/// What one thread has found.
#[derive(Default)]
pub(super) struct Found {
    meshes: Vec<Entity>,
    others: Vec<(TypeId, Entity)>,
    counts: CameraStats,
}

#[derive(SystemParam)]
pub(super) struct Lister<'w, 's> {
    entities: Query<'w, 's, CulledEntity, (Without<NoCpuCulling>, NotAGroup)>,
    groups: Query<
        'w,
        's,
        (Entity, Audience, &'static mut ViewVisibility),
        (Without<NoCpuCulling>, With<GlobalTransform>, Group),
    >,
    placements: Query<'w, 's, (&'static GlobalTransform, &'static Aabb, &'static VisibilityClass)>,
    index: Res<'w, EntityIndex>,
    ranges: Option<Res<'w, VisibleEntityRanges>>,
    /// For a sweep: each candidate's two tests, by entity index.
    tests: Local<'s, Vec<Option<[bool; 2]>>>,
    found: Local<'s, Parallel<Found>>,
}

impl Lister<'_, '_> {
    /// Only marks those that pass.
    pub fn mark(&mut self, candidates: &[Candidate], view: &CameraView, viewer: &Viewer) {
        self.test(candidates, view, viewer);
        self.found.iter_mut().for_each(|found| *found = default());
    }

    fn test(&mut self, candidates: &[Candidate], view: &CameraView, viewer: &Viewer) {
        let onlooker = Onlooker::new(viewer.layers, Some(viewer.entity), self.ranges.as_deref());
        let decide = |mut item: CulledEntityItem, [test_frustum, test_occlusion]: [bool; 2], found: &mut Found| {
            if !onlooker.draws(item.entity, &item.audience) {
                return;
            }
            if test_frustum && !item.is_in_frustum(&view.pose.frustum) {
                found.counts.outside_frustum += 1;
            } else if test_occlusion
                && item.aabb.is_some_and(|aabb| view.occlusion.hides_turned(aabb, &item.transform.affine()))
            {
                found.counts.occluded += 1;
            } else {
                found.counts.visible += 1;
                // A lamp is marked once it is known to light something.
                if !self.index.is_lamp(item.entity) {
                    item.view_visibility.set_visible();
                }
                for &class in item.classes.map_or(&[][..], |classes| classes.as_slice()) {
                    if class == TypeId::of::<Mesh3d>() {
                        found.meshes.push(item.entity)
                    } else {
                        found.others.push((class, item.entity))
                    }
                }
            }
        };

        if candidates.len() > MAX_LOOKUPS && candidates.len() > self.entities.count() / 10 {
            let tests = &mut *self.tests;
            tests.clear();
            tests.resize(candidates.iter().map(|candidate| candidate.entity.slot() + 1).max().unwrap_or(0), None);
            for candidate in candidates {
                tests[candidate.entity.slot()] = Some([candidate.test_frustum, candidate.test_occlusion]);
            }
            self.entities.par_iter_mut().for_each_init(
                || self.found.borrow_local_mut(),
                |found, item| {
                    if let Some(&Some(tests)) = tests.get(item.entity.slot()) {
                        decide(item, tests, found);
                    }
                },
            );
        } else {
            let mut found = self.found.borrow_local_mut();
            for batch in candidates.chunks(256) {
                for (transform, aabb, classes) in
                    batch.iter().filter_map(|candidate| self.placements.get(candidate.entity).ok())
                {
                    prefetch(transform);
                    prefetch(aabb);
                    prefetch(classes);
                }
                for candidate in batch {
                    if let Ok(item) = self.entities.get_mut(candidate.entity) {
                        decide(item, [candidate.test_frustum, candidate.test_occlusion], &mut found);
                    }
                }
            }
        }
    }

    pub fn list(
        &mut self,
        candidates: &[Candidate],
        view: &CameraView,
        viewer: &Viewer,
        visible: &mut VisibleEntities,
        counts: &mut CameraStats,
    ) {
        self.test(candidates, view, viewer);
        let onlooker = Onlooker::new(viewer.layers, Some(viewer.entity), self.ranges.as_deref());
        self.groups.iter_mut().for_each(|(entity, audience, mut visibility)| {
            if onlooker.draws(entity, &audience) {
                visibility.set_visible();
            }
        });

        visible.clear_all();
        for found in self.found.iter_mut() {
            visible.get_mut(TypeId::of::<Mesh3d>()).append(&mut found.meshes);
            found.others.drain(..).for_each(|(class, entity)| visible.push(entity, class));
            let own = std::mem::take(&mut found.counts);
            counts.visible += own.visible;
            counts.outside_frustum += own.outside_frustum;
            counts.occluded += own.occluded;
        }
        // Bevy's renderer relies on sorted lists.
        visible.entities.values_mut().for_each(|list| list.sort_unstable());
    }
}
