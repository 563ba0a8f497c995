//! Keeps Bevy's light clusters as deep and as large as they would be with no lamp culled.
//!
//! Bevy sizes them by the farthest lamp of an earlier frame, so a lamp that came out from behind a wall
//! would lie past them, and stay dark until they had caught up.

use std::any::TypeId;

use bevy::{
    camera::{primitives::Sphere, visibility::VisibleEntities},
    ecs::{
        entity::{EntityHashMap, EntityHashSet},
        system::SystemParam,
    },
    light::{
        ClusteredDecal,
        cluster::{
            ClusterConfig, ClusterVisibilityClass, ClusterableObjects, Clusters, GlobalClusterSettings,
            ObjectsInClusterCpu,
        },
    },
    prelude::*,
};

use super::cluster_capacity::{ClusterCapacity, ClusterGrid};
use crate::plugin::{
    common::no_gpu::NoGpu,
    culling::view::{CameraView, CameraViews},
};

#[derive(SystemParam)]
pub struct LightClusters<'w, 's> {
    settings: Option<Res<'w, GlobalClusterSettings>>,
    no_gpu: Option<Res<'w, NoGpu>>,
    clusters: Query<'w, 's, &'static mut Clusters>,
    configs: Query<'w, 's, (&'static Camera, Option<&'static ClusterConfig>)>,
    probes_and_decals: Query<'w, 's, &'static GlobalTransform, Or<(With<LightProbe>, With<ClusteredDecal>)>>,
    capacities: Local<'s, EntityHashMap<ClusterCapacity>>,
    /// For each camera, the depth that its lamps reached in the last frame and in the one before.
    farthest_z_history: Local<'s, EntityHashMap<[f32; 2]>>,
}

impl LightClusters<'_, '_> {
    /// The GPU clusters every visible lamp for every camera, whatever their layers.
    pub fn uses_gpu_clustering(&self) -> bool {
        self.no_gpu.is_none() && self.settings.as_ref().is_some_and(|settings| settings.gpu_clustering.is_some())
    }

    /// `lamps_of` gives the ranges of the lamps that stock Bevy would cluster for a camera in this frame.
    pub fn restore_farthest_z<I: Iterator<Item = Sphere>>(
        &mut self,
        views: &CameraViews,
        lamps_of: impl Fn(&CameraView) -> I,
    ) {
        self.farthest_z_history.retain(|camera, _| views.cameras.contains_key(camera));
        // The GPU's answer is read back a frame later at the soonest.
        let age = usize::from(self.uses_gpu_clustering());
        for view in views.cameras.values() {
            let Ok(mut clusters) = self.clusters.get_mut(view.entity) else { continue };
            let reached = self.farthest_z_history.entry(view.entity).or_insert([f32::MIN; 2]);
            if let Some(depth) = &mut clusters.last_frame_farthest_z {
                *depth = depth.max(reached[age]);
            }
            let plane = view.pose.depth_plane();
            let far_end = |lamp: Sphere| plane.dot(lamp.center.extend(1.0)) + lamp.radius * plane.truncate().length();
            let depth = lamps_of(view).map(far_end).reduce(f32::max);
            // The GPU's idle threads count as a lamp at the origin.
            let depth = depth.map_or(f32::MIN, |depth| if age == 1 { depth.max(plane.w) } else { depth });
            *reached = [depth, reached[0]];
        }
    }

    /// Whether every camera's clusters are sure to hold those lamps. Call it after [`Self::restore`].
    pub fn fit_all_lights<I: Iterator<Item = Sphere>>(
        &mut self,
        views: &CameraViews,
        lamps_of: impl Fn(&CameraView) -> I,
        lists: &Query<&mut VisibleEntities>,
    ) -> bool {
        // Bevy starts afresh for a camera that was switched off.
        self.capacities.retain(|camera, _| views.cameras.contains_key(camera));
        let Some(settings) = self.settings.as_deref().filter(|_| self.no_gpu.is_none()) else { return true };
        let mut have_room = true;
        for view in views.cameras.values().filter(|view| view.is_3d && view.pass.is_some()) {
            let (Ok(clusters), Ok((camera, config))) = (self.clusters.get(view.entity), self.configs.get(view.entity))
            else {
                continue;
            };
            let viewport = camera.physical_viewport_size().unwrap_or_default().max(UVec2::ONE);
            let Some(grid) = ClusterGrid::new(config.copied().unwrap_or_default(), clusters, &view.pose, viewport)
            else {
                continue;
            };
            let listed =
                lists.get(view.entity).map_or(&[][..], |lists| lists.get(TypeId::of::<ClusterVisibilityClass>()));
            let others = self.probes_and_decals.iter_many(listed).map(|transform| Sphere {
                center: transform.translation_vec3a(),
                radius: transform.radius_vec3a(Vec3A::ONE),
            });
            let capacity = self.capacities.entry(view.entity).or_default();
            have_room &= capacity.update_and_check_fit(
                grid.estimate_load(lamps_of(view)),
                grid.estimate_load(others),
                clusters,
                settings,
            );
        }
        have_room
    }
}

/// Bevy's clustering on the CPU cannot be run again. One cluster with everything in it gives the same picture.
pub fn collapse_to_single_cluster(
    mut cameras: Query<(&mut Clusters, &VisibleEntities)>,
    points: Query<Entity, With<PointLight>>,
    spots: Query<Entity, With<SpotLight>>,
) {
    for (clusters, lists) in &mut cameras {
        let Clusters { tile_size, dimensions, clusterable_objects: ClusterableObjects::Cpu(clusters), .. } =
            clusters.into_inner()
        else {
            continue;
        };
        if clusters.is_empty() {
            continue;
        }
        let mut all = ObjectsInClusterCpu::default();
        let listed = lists.get(TypeId::of::<ClusterVisibilityClass>());
        let clustered: EntityHashSet = clusters.iter().flat_map(ObjectsInClusterCpu::iter).copied().collect();
        let is_lit = |lamp: &Entity| clustered.contains(lamp) || listed.binary_search(lamp).is_ok();
        points.iter().filter(is_lit).for_each(|lamp| all.add_point_light(lamp));
        spots.iter().filter(is_lit).for_each(|lamp| all.add_spot_light(lamp));
        let adders = [
            ObjectsInClusterCpu::add_reflection_probe,
            ObjectsInClusterCpu::add_irradiance_volume,
            ObjectsInClusterCpu::add_decal,
        ];
        for (class, add) in adders.into_iter().enumerate() {
            for cluster in &*clusters {
                let counts = cluster.counts;
                let sizes = [
                    counts.point_lights + counts.spot_lights,
                    counts.reflection_probes,
                    counts.irradiance_volumes,
                    counts.decals,
                ];
                let own =
                    cluster.iter().skip(sizes[..=class].iter().sum::<u32>() as usize).take(sizes[class + 1] as usize);
                for &entity in own {
                    if all.iter().all(|&other| other != entity) {
                        add(&mut all, entity);
                    }
                }
            }
        }
        (*tile_size, *dimensions, *clusters) = (*tile_size * dimensions.xy(), UVec3::ONE, vec![all]);
    }
}
