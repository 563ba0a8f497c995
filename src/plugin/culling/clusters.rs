//! Keeps Bevy's light clusters as deep as they would be with no lamp culled.
//!
//! Bevy sizes them by the farthest lamp of an earlier frame, so a lamp that came out from behind a wall
//! would lie past them, and stay dark until they had caught up.

use bevy::{
    camera::primitives::Sphere,
    ecs::{entity::EntityHashMap, system::SystemParam},
    light::cluster::{Clusters, GlobalClusterSettings},
    prelude::*,
};

use super::view::{CameraView, Views};

#[derive(SystemParam)]
pub struct ClusterDepths<'w, 's> {
    settings: Option<Res<'w, GlobalClusterSettings>>,
    clusters: Query<'w, 's, &'static mut Clusters>,
    /// For each camera, the depth that its lamps reached in the last frame and in the one before.
    reached: Local<'s, EntityHashMap<[f32; 2]>>,
}

impl ClusterDepths<'_, '_> {
    /// The GPU clusters every visible lamp for every camera, whatever their layers.
    pub fn are_on_the_gpu(&self) -> bool {
        self.settings.as_ref().is_some_and(|settings| settings.gpu_clustering.is_some())
    }

    /// `lamps_of` gives the ranges of the lamps that stock Bevy would cluster for a camera in this frame.
    pub fn restore<I: Iterator<Item = Sphere>>(&mut self, views: &Views, lamps_of: impl Fn(&CameraView) -> I) {
        self.reached.retain(|camera, _| views.cameras.contains_key(camera));
        // The GPU's answer is read back a frame later at the soonest.
        let age = usize::from(self.are_on_the_gpu());
        for view in views.cameras.values() {
            let Ok(mut clusters) = self.clusters.get_mut(view.entity) else { continue };
            let reached = self.reached.entry(view.entity).or_insert([f32::MIN; 2]);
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
}
