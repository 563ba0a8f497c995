//! Keeps Bevy's light clusters as deep and as large as they would be with no light culled.
//!
//! Bevy sizes them by the farthest light of an earlier frame, so a light that came out from behind an occluder would
//! lie past them, and stay dark until they had caught up.

use bevy::{
    camera::{primitives::Sphere, visibility::VisibleEntities},
    ecs::{
        entity::{EntityHashMap, EntityHashSet},
        system::SystemParam,
    },
    light::{
        ClusteredDecal,
        cluster::{ClusterConfig, ClusterableObjects, Clusters, GlobalClusterSettings, ObjectsInClusterCpu},
    },
    prelude::*,
};

use super::{
    cluster_capacity::{ClusterCapacity, ClusterGrid},
    local_light::visible_clusterables,
};
use crate::{
    bevy_compat::culling::clusters::{ClusteredKind, probe_sphere},
    plugin::{
        common::no_gpu::NoGpu,
        culling::view::{CameraView, CameraViews},
    },
};

/// The depth that a camera's lights reached in the last two frames, culled or not. It is `f32::MIN` with no light.
pub struct FarthestZHistory {
    last_frame: f32,
    frame_before: f32,
}

impl Default for FarthestZHistory {
    fn default() -> Self {
        Self { last_frame: f32::MIN, frame_before: f32::MIN }
    }
}

/// The cameras' clusters, and what they would have held in earlier frames.
#[derive(SystemParam)]
pub struct LightClusters<'w, 's> {
    settings: Option<Res<'w, GlobalClusterSettings>>,
    no_gpu: Option<Res<'w, NoGpu>>,
    clusters: Query<'w, 's, &'static mut Clusters>,
    configs: Query<'w, 's, (&'static Camera, Option<&'static ClusterConfig>)>,
    probes_and_decals: Query<'w, 's, &'static GlobalTransform, Or<(With<LightProbe>, With<ClusteredDecal>)>>,
    /// By camera, as is the history.
    capacities: Local<'s, EntityHashMap<ClusterCapacity>>,
    farthest_z_history: Local<'s, EntityHashMap<FarthestZHistory>>,
}

impl LightClusters<'_, '_> {
    /// Whether the GPU clusters the lights. It takes every visible light for every camera, whatever their layers.
    pub fn uses_gpu_clustering(&self) -> bool {
        self.no_gpu.is_none() && self.settings.as_ref().is_some_and(|settings| settings.gpu_clustering.is_some())
    }

    pub fn has_clusters(&self, view: &CameraView) -> bool {
        self.clusters.contains(view.entity)
    }

    /// Bevy starts afresh for a camera that was switched off, and so does this.
    pub fn forget_inactive_cameras(&mut self, views: &CameraViews) {
        self.farthest_z_history.retain(|camera, _| views.cameras.contains_key(camera));
        self.capacities.retain(|camera, _| views.cameras.contains_key(camera));
    }

    /// Raises the depth that Bevy remembers to what it would remember with no light culled. `light_ranges` are those of
    /// the lights that stock Bevy would cluster for the camera in this frame.
    pub fn restore_farthest_z(&mut self, view: &CameraView, light_ranges: &[Sphere]) {
        let is_on_gpu = self.uses_gpu_clustering();
        let Ok(mut clusters) = self.clusters.get_mut(view.entity) else { return };
        let history = self.farthest_z_history.entry(view.entity).or_default();

        // The GPU's answer is read back a frame later at the soonest.
        let stock_depth = if is_on_gpu { history.frame_before } else { history.last_frame };
        if let Some(depth) = &mut clusters.last_frame_farthest_z {
            *depth = depth.max(stock_depth);
        }

        // Record this frame's depth for the frames to come. A scaled camera's plane has a normal that is not of unit
        // length, which scales the radius too.
        let plane = view.pose.depth_plane();
        let far_end = |range: &Sphere| plane.dot(range.center.extend(1.0)) + range.radius * plane.truncate().length();
        history.frame_before = history.last_frame;
        history.last_frame = match light_ranges.iter().map(far_end).reduce(f32::max) {
            // The GPU's idle threads count as a light at the origin.
            Some(depth) if is_on_gpu => depth.max(plane.w),
            Some(depth) => depth,
            None => f32::MIN,
        };
    }

    /// Whether the camera's clusters are sure to hold those lights, and the probes and decals among its `clusterables`.
    /// Call it once in a frame, after [`Self::restore_farthest_z`].
    pub fn fit_all_lights(&mut self, view: &CameraView, light_ranges: &[Sphere], clusterables: &[Entity]) -> bool {
        // Only Bevy's renderer has buffers that can overflow.
        if self.no_gpu.is_some() || !view.is_3d || view.pass.is_none() {
            return true;
        }
        let Some(settings) = self.settings.as_deref() else { return true };
        let Ok(clusters) = self.clusters.get(view.entity) else { return true };
        let Ok((camera, config)) = self.configs.get(view.entity) else { return true };

        let config = config.copied().unwrap_or_default();
        let viewport = camera.physical_viewport_size().unwrap_or_default().max(UVec2::ONE);
        let Some(grid) = ClusterGrid::new(config, clusters, &view.pose, viewport) else { return true };

        let lights = grid.estimate_load(light_ranges.iter().copied());
        let others = grid.estimate_load(self.probes_and_decals.iter_many(clusterables).map(probe_sphere));
        let capacity = self.capacities.entry(view.entity).or_default();
        capacity.update_and_check_fit(lights, others, clusters, settings)
    }
}

/// Replaces each camera's clusters on the CPU with one that holds everything, and also the lights that it lists.
///
/// This is for lists that were made again: Bevy's clustering cannot be run twice, and one cluster gives the same image.
pub fn collapse_to_single_cluster(
    mut cameras: Query<(&mut Clusters, &VisibleEntities)>,
    point_lights: Query<Entity, With<PointLight>>,
    spot_lights: Query<Entity, With<SpotLight>>,
) {
    for (clusters, lists) in &mut cameras {
        let clusters = clusters.into_inner();
        let ClusterableObjects::Cpu(cells) = &mut clusters.clusterable_objects else { continue };
        // Bevy has made no clusters for this camera, so there are none to repair.
        if cells.is_empty() {
            continue;
        }

        // A cluster lists its objects by kind, and the lights come first.
        let listed = visible_clusterables(lists);
        let clustered: EntityHashSet = cells.iter().flat_map(ObjectsInClusterCpu::iter).copied().collect();
        let is_needed = |light: &Entity| clustered.contains(light) || listed.binary_search(light).is_ok();
        let mut merged = ObjectsInClusterCpu::default();
        for light in point_lights.iter().filter(is_needed) {
            merged.add_point_light(light);
        }
        for light in spot_lights.iter().filter(is_needed) {
            merged.add_spot_light(light);
        }
        merge_probes_and_decals(cells, &mut merged);

        // The one tile covers all that the old ones did.
        *cells = vec![merged];
        clusters.tile_size *= clusters.dimensions.xy();
        clusters.dimensions = UVec3::ONE;
    }
}

/// Appends each light probe and decal of the `cells` to `merged`, once.
fn merge_probes_and_decals(cells: &[ObjectsInClusterCpu], merged: &mut ObjectsInClusterCpu) {
    for kind in ClusteredKind::IN_ORDER {
        for &entity in cells.iter().flat_map(|cell| kind.objects_in(cell)) {
            if merged.iter().all(|&other| other != entity) {
                kind.add_to(merged, entity);
            }
        }
    }
}
