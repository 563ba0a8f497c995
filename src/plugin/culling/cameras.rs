//! The replacement for Bevy's per-entity check: the octree finds the candidates, and they get
//! Bevy's own tests, so that without occlusion the result is exactly Bevy's.

use bevy::{
    camera::{
        primitives::{Aabb, Frustum, Sphere},
        visibility::{
            NoCpuCulling, NoFrustumCulling, RenderLayers, SetViewVisibility, VisibilityClass, VisibilityRange,
            VisibleEntities, VisibleEntityRanges,
        },
    },
    ecs::{entity::EntityHashMap, query::QueryData},
    math::Affine3A,
    platform::time::Instant,
    prelude::*,
    render::camera::TemporalJitter,
};

use super::{
    CullingSettings, EntityIndex,
    candidates::{Candidate, Candidates},
    index::{Group, NotAGroup},
    occlusion::{Occluders, Occlusion},
    volume_of,
};
use crate::{
    geometry::ConvexVolume,
    hiz::{SampleGrid, View},
    plugin::{
        level::Viewer,
        stats::{CameraStats, SightlineStats},
    },
    simd::prefetch,
};

/// About as many entities as the second-level cache holds the components of.
const PREFETCHED: usize = 2048;

/// Where a camera is and what it looks at.
#[derive(Clone, Copy)]
pub struct CameraPose {
    pub world_from_view: Affine3A,
    pub clip_from_view: Mat4,
    pub frustum: Frustum,
}

/// One camera's culling, as of the latest frame.
pub struct CameraView {
    pub pose: CameraPose,
    pub volume: ConvexVolume,
    pub occlusion: Occlusion,
}

impl CameraView {
    pub fn viewer<'a>(&self, entity: Entity, camera: &Camera, layers: Option<&'a RenderLayers>) -> Viewer<'a> {
        let position = self.pose.world_from_view.translation;
        Viewer { entity, position, layers: layers.unwrap_or_default(), invert_culling: camera.invert_culling }
    }
}

#[derive(Resource, Default)]
pub struct Views {
    pub cameras: EntityHashMap<CameraView>,
    /// Cameras whose renderer does not take the samples that their components ask for. `None` turns occlusion off.
    pub grids: EntityHashMap<Option<SampleGrid>>,
    /// Cameras that cull from somewhere other than where they are.
    pub frozen: EntityHashMap<CameraPose>,
}

#[derive(QueryData)]
#[query_data(mutable)]
pub(super) struct CulledCamera {
    entity: Entity,
    camera: &'static Camera,
    frustum: &'static Frustum,
    transform: &'static GlobalTransform,
    visible: &'static mut VisibleEntities,
    layers: Option<&'static RenderLayers>,
    settings: Option<&'static CullingSettings>,
    msaa: Option<&'static Msaa>,
    is_3d: Has<Camera3d>,
    is_jittered: Has<TemporalJitter>,
    no_cpu_culling: Has<NoCpuCulling>,
}

#[derive(QueryData)]
#[query_data(mutable)]
pub(super) struct CulledEntity {
    audience: Audience,
    view_visibility: &'static mut ViewVisibility,
    transform: &'static GlobalTransform,
    classes: Option<&'static VisibilityClass>,
    aabb: Option<&'static Aabb>,
    sphere: Option<&'static Sphere>,
    no_frustum_culling: Has<NoFrustumCulling>,
}

/// What decides, apart from its place, which views draw an entity.
#[derive(QueryData)]
pub(super) struct Audience {
    inherited: &'static InheritedVisibility,
    layers: Option<&'static RenderLayers>,
    has_range: Has<VisibilityRange>,
}

impl AudienceItem<'_, '_> {
    /// `origin` is the view whose distance decides a `VisibilityRange`.
    #[inline]
    pub fn includes(
        &self,
        entity: Entity,
        layers: &RenderLayers,
        origin: Option<Entity>,
        ranges: Option<&VisibleEntityRanges>,
    ) -> bool {
        let is_in_range = |ranges: &VisibleEntityRanges| {
            origin.is_some_and(|origin| ranges.entity_is_in_range_of_view(entity, origin))
        };
        self.inherited.get()
            && self.layers.map_or(layers.bits().first().is_some_and(|bits| bits & 1 == 1), |own| layers.intersects(own))
            && (!self.has_range || ranges.is_none_or(is_in_range))
    }
}

impl CulledCameraItem<'_, '_> {
    fn settings(&self) -> CullingSettings {
        let settings = self.settings.copied().unwrap_or_default();
        let culls = !self.no_cpu_culling;
        CullingSettings {
            frustum: settings.frustum && culls,
            occlusion: settings.occlusion && culls && self.is_3d,
            ..settings
        }
    }

    fn sample_grid(&self) -> Option<SampleGrid> {
        // The jitter is chosen later, in the render world. Four samples find the narrow openings
        // that it could look through.
        let samples = self.msaa.map_or(1, Msaa::samples).max(if self.is_jittered { 4 } else { 1 });
        let pixels = self.camera.physical_viewport_size()?;
        Some(SampleGrid { pixels, samples })
    }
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

pub(super) fn cull_cameras(
    mut views: ResMut<Views>,
    mut stats: ResMut<SightlineStats>,
    mut cameras: Query<CulledCamera>,
    mut entities: Query<CulledEntity, (Without<NoCpuCulling>, NotAGroup)>,
    mut groups: Query<(Entity, Audience, &mut ViewVisibility), (Without<NoCpuCulling>, With<GlobalTransform>, Group)>,
    placements: Query<(&GlobalTransform, &Aabb, &VisibilityClass)>,
    mut occluders: Occluders,
    mut candidates: Local<Candidates>,
    index: Res<EntityIndex>,
    ranges: Option<Res<VisibleEntityRanges>>,
) {
    let Views { cameras: views, grids, frozen } = &mut *views;
    views.retain(|&entity, _| cameras.get(entity).is_ok_and(|camera| camera.camera.is_active));
    stats.cameras.clear();
    occluders.surfaces.refresh();

    for mut camera in cameras.iter_mut().filter(|camera| camera.camera.is_active) {
        let start = Instant::now();
        let settings = camera.settings();
        let pose = frozen.get(&camera.entity).copied().unwrap_or(CameraPose {
            world_from_view: camera.transform.affine(),
            clip_from_view: camera.camera.clip_from_view(),
            frustum: *camera.frustum,
        });
        let volume = volume_of(&pose.frustum, true, false);
        let view = views.entry(camera.entity).or_insert_with(|| CameraView { pose, volume, occlusion: default() });
        (view.pose, view.volume) = (pose, volume);
        let viewer = view.viewer(camera.entity, camera.camera, camera.layers);

        view.occlusion.clear();
        if let Some(grid) =
            grids.get(&camera.entity).copied().unwrap_or(camera.sample_grid()).filter(|_| settings.occlusion)
        {
            if let Some(buffer_view) = View::new(pose.clip_from_view, pose.world_from_view, grid) {
                view.occlusion.draw(&buffer_view, &volume, &viewer, &mut occluders);
            } else if grid.pixels.max_element() > SampleGrid::MAX_SIDE {
                warn_once!(
                    "A viewport of {} is past the limit of {} pixels a side, so it gets frustum culling only.",
                    grid.pixels,
                    SampleGrid::MAX_SIDE
                );
            }
        }
        let mut counts = CameraStats { occluder_time: start.elapsed(), ..default() };
        candidates.find(&index, view, settings, &occluders.levels, &mut counts);
        counts.entity_time = start.elapsed() - counts.occluder_time;
        candidates.refine(view, &viewer, &mut occluders, &mut counts);
        counts.occluder_time = start.elapsed() - counts.entity_time;
        (counts.nodes_tested, counts.occluder_polygons) =
            (view.occlusion.work.nodes_tested, view.occlusion.work.polygons_drawn);

        for (transform, aabb, classes) in
            candidates.list.iter().take(PREFETCHED).filter_map(|candidate| placements.get(candidate.entity).ok())
        {
            prefetch(transform);
            prefetch(aabb);
            prefetch(classes);
        }
        camera.visible.clear_all();
        let mut lists = ClassLists::new(&mut camera.visible);
        for &Candidate { entity, test_frustum, test_occlusion } in &candidates.list {
            let Ok(mut item) = entities.get_mut(entity) else { continue };
            if !item.audience.includes(entity, viewer.layers, Some(viewer.entity), ranges.as_deref()) {
                continue;
            }
            if test_frustum && !item.is_in_frustum(&pose.frustum) {
                counts.outside_frustum += 1;
            } else if test_occlusion
                && item.aabb.is_some_and(|aabb| view.occlusion.hides_turned(aabb, &item.transform.affine()))
            {
                counts.occluded += 1;
            } else {
                counts.visible += 1;
                item.view_visibility.set_visible();
                for &class in item.classes.iter().flat_map(|classes| classes.iter()) {
                    lists.push(class, entity);
                }
            }
        }
        lists.finish();
        let takes_default_layer = viewer.layers.intersects(&RenderLayers::default());
        groups.iter_mut().for_each(|(entity, audience, mut visibility)| {
            let is_plain = audience.layers.is_none() && !audience.has_range;
            if if is_plain {
                takes_default_layer & audience.inherited.get()
            } else {
                audience.includes(entity, viewer.layers, Some(viewer.entity), ranges.as_deref())
            } {
                visibility.set_visible();
            }
        });
        counts.entity_time = start.elapsed() - counts.occluder_time;
        stats.cameras.insert(camera.entity, counts);
    }
}

impl Occlusion {
    /// A box that is not turned is no tighter than the one that was tested already.
    #[inline]
    fn hides_turned(&self, aabb: &Aabb, transform: &Affine3A) -> bool {
        let linear = &transform.matrix3;
        let is_turned = linear.x_axis.y != 0.0 || linear.x_axis.z != 0.0 || linear.y_axis.z != 0.0;
        is_turned && self.hides_oriented(aabb.center, aabb.half_extents, transform)
    }
}

/// Fills a camera's lists, looking a class up only when it differs from the last one.
struct ClassLists<'a> {
    visible: &'a mut VisibleEntities,
    class: std::any::TypeId,
    list: Vec<Entity>,
}

impl<'a> ClassLists<'a> {
    fn new(visible: &'a mut VisibleEntities) -> Self {
        let class = std::any::TypeId::of::<Mesh3d>();
        Self { list: std::mem::take(visible.get_mut(class)), visible, class }
    }

    #[inline]
    fn push(&mut self, class: std::any::TypeId, entity: Entity) {
        if class == self.class { self.list.push(entity) } else { self.visible.push(entity, class) }
    }

    /// Bevy's renderer relies on sorted lists.
    fn finish(self) {
        *self.visible.get_mut(self.class) = self.list;
        for list in self.visible.entities.values_mut() {
            list.sort_unstable();
        }
    }
}
