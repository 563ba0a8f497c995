//! The replacement for Bevy's per-entity check: the octree finds the candidates, and they get
//! Bevy's own tests, so that without occlusion the result is exactly Bevy's.

use bevy::{
    camera::{
        primitives::{Aabb, Frustum, Sphere},
        visibility::{
            NoCpuCulling, NoFrustumCulling, RenderLayers, SetViewVisibility, VisibilityClass, VisibilityRange, VisibleEntities,
            VisibleEntityRanges,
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
    occlusion::{Occluders, Occlusion},
    volume_of,
};
use crate::{
    geometry::{Bounds, ConvexVolume, Overlap},
    hiz::{SampleGrid, View},
    plugin::{
        level::Viewer,
        stats::{CameraStats, SightlineStats},
    },
};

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
    inherited: &'static InheritedVisibility,
    view_visibility: &'static mut ViewVisibility,
    transform: &'static GlobalTransform,
    classes: Option<&'static VisibilityClass>,
    layers: Option<&'static RenderLayers>,
    aabb: Option<&'static Aabb>,
    sphere: Option<&'static Sphere>,
    no_frustum_culling: Has<NoFrustumCulling>,
    has_range: Has<VisibilityRange>,
}

/// An entity that its box could not cull.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    entity: Entity,
    /// Its box crosses the frustum's edge.
    test_frustum: bool,
    /// Its own, oriented box may still be hidden.
    test_occlusion: bool,
}

impl CulledCameraItem<'_, '_> {
    fn settings(&self) -> CullingSettings {
        let settings = self.settings.copied().unwrap_or_default();
        let culls = !self.no_cpu_culling;
        CullingSettings { frustum: settings.frustum && culls, occlusion: settings.occlusion && culls && self.is_3d, ..settings }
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
                frustum.intersects_sphere(&Sphere { center, radius: self.transform.radius_vec3a(aabb.half_extents) }, false)
                    && frustum.intersects_obb(aabb, &transform, true, false)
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
    mut entities: Query<CulledEntity, Without<NoCpuCulling>>,
    mut occluders: Occluders,
    mut candidates: Local<Vec<Candidate>>,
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
        if let Some(grid) = grids.get(&camera.entity).copied().unwrap_or(camera.sample_grid()).filter(|_| settings.occlusion) {
            if let Some(buffer_view) = View::new(pose.clip_from_view, pose.world_from_view, grid) {
                view.occlusion.draw(&buffer_view, &volume, &viewer, &mut occluders);
            } else if grid.pixels.max_element() > SampleGrid::MAX_SIDE {
                warn_once!("A viewport of {} is past the limit of {} pixels a side, so it gets frustum culling only.", grid.pixels, SampleGrid::MAX_SIDE);
            }
        }
        let work = &view.occlusion.work;
        let mut counts = CameraStats { nodes_tested: work.nodes_tested, occluder_polygons: work.polygons_drawn, occluder_time: start.elapsed(), ..default() };

        find_candidates(&index, view, settings, &viewer, &mut occluders, &mut counts, &mut candidates);
        camera.visible.clear_all();
        let mut lists = ClassLists::new(&mut camera.visible);
        for &Candidate { entity, test_frustum, test_occlusion } in &*candidates {
            let Ok(mut item) = entities.get_mut(entity) else { continue };
            let is_out_of_range = item.has_range && ranges.as_ref().is_some_and(|ranges| !ranges.entity_is_in_range_of_view(entity, viewer.entity));
            if !item.inherited.get() || !viewer.layers.intersects(item.layers.unwrap_or_default()) || is_out_of_range {
                continue;
            }
            if test_frustum && !item.is_in_frustum(&pose.frustum) {
                counts.outside_frustum += 1;
            } else if test_occlusion && item.aabb.is_some_and(|aabb| view.occlusion.hides_turned(aabb, &item.transform.affine())) {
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

fn find_candidates(
    index: &EntityIndex,
    view: &CameraView,
    settings: CullingSettings,
    viewer: &Viewer,
    occluders: &mut Occluders,
    counts: &mut CameraStats,
    candidates: &mut Vec<Candidate>,
) {
    candidates.clear();
    let overlap_of = |bounds: &Bounds, inherited| if inherited == Overlap::Partial { view.volume.overlap(bounds) } else { inherited };
    for (tree, occlusion) in [(&index.occludable, view.occlusion.buffer().is_some()), (&index.frustum_only, false)] {
        candidates.extend(tree.unbounded().map(|entity| Candidate { entity, test_frustum: settings.frustum, test_occlusion: false }));
        let mut cells = CameraStats::default();
        let enter = |bounds: &Bounds, population: usize, inherited| {
            if !settings.octree {
                return Some(inherited);
            }
            let overlap = overlap_of(bounds, inherited);
            if overlap == Overlap::Outside && settings.frustum {
                cells.outside_frustum += population;
                return None;
            }
            // The buffer also rejects what is off screen, which must stay if the frustum stage is off.
            if occlusion && (settings.frustum || overlap == Overlap::Inside) && view.occlusion.hides(bounds) {
                cells.occluded += population;
                return None;
            }
            Some(overlap)
        };
        tree.walk(Overlap::Partial, enter, |entity, bounds, inherited| {
            let overlap = overlap_of(bounds, inherited);
            if overlap == Overlap::Outside && settings.frustum {
                counts.outside_frustum += 1;
                return;
            }
            let mut test_occlusion = false;
            if occlusion && overlap != Overlap::Outside {
                let by_polygons = view.occlusion.hides_polygons(entity, viewer, occluders);
                if by_polygons.unwrap_or_else(|| view.occlusion.hides(bounds)) {
                    counts.occluded += 1;
                    return;
                }
                test_occlusion = by_polygons.is_none();
            }
            candidates.push(Candidate { entity, test_frustum: settings.frustum && overlap == Overlap::Partial, test_occlusion });
        });
        counts.outside_frustum += cells.outside_frustum;
        counts.occluded += cells.occluded;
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
