//! Tells whether Bevy's light clusters are sure to hold every light that stock Bevy would give them.
//!
//! If they may not, no light is culled. On the GPU, the buffers grow only after a frame in which they overflowed, so
//! they must overflow when stock Bevy's do, and not when a door opens. Uniform buffers, as on WebGL2, never grow, and
//! which lights are left out depends on all of them.

use bevy::{
    camera::primitives::Sphere,
    light::cluster::{ClusterConfig, ClusterFarZMode, Clusters, GlobalClusterSettings},
    prelude::*,
};

use crate::{
    bevy_compat::culling::clusters::{DEFAULT_FAR_DEPTH, MIN_OBJECT_DEPTH, grown_capacity, is_orthographic},
    plugin::culling::view::CameraPose,
};

/// A camera's clusters in this frame, before Bevy's dynamic resizing makes them fewer.
pub struct ClusterGrid {
    /// The count of depth slices is exact, and the other two may be a little high.
    dimensions: Vec3,
    near: f32,
    far: f32,
    view_from_world: Mat4,
    /// The length in view space of a unit in the world, along each axis.
    view_scale: Vec3,
    clip_from_view: Mat4,
}

/// What objects take of the clusters' buffers.
#[derive(Clone, Copy, Default)]
pub struct ClusterLoad {
    objects: usize,
    /// One for each object in each depth slice.
    z_slices: usize,
    /// One for each object in each cluster that its box on screen touches, which is more than Bevy needs.
    indices: usize,
}

impl ClusterGrid {
    /// `None` if the camera has no clusters. It mirrors `assign_objects_to_clusters` in
    /// `bevy_light/src/cluster/assign.rs`.
    pub fn new(config: ClusterConfig, clusters: &Clusters, pose: &CameraPose, viewport: UVec2) -> Option<Self> {
        let (dimensions, z_config) = match config {
            ClusterConfig::None => return None,
            ClusterConfig::Single => (Vec3::ONE, default()),
            ClusterConfig::XYZ { dimensions, z_config, .. } => (dimensions.as_vec3(), z_config),
            ClusterConfig::FixedZ { total, z_slices, z_config, .. } => {
                // Each slice's share of the clusters is laid out in tiles that are about square.
                let z_slices = z_slices.min(total) as f32;
                let aspect_ratio = viewport.x as f32 / viewport.y as f32;
                let rows = (total as f32 / z_slices / aspect_ratio).sqrt();
                (vec3(rows * aspect_ratio, rows, z_slices).floor(), z_config)
            }
        };

        // An orthographic camera's slices start at its near plane.
        let clip_from_view = pose.clip_from_view;
        let first_slice_depth = if is_orthographic(&clip_from_view) {
            // This solves the projection for the depth at which the reversed z is 1.
            (clip_from_view.w_axis.z - 1.0) / clip_from_view.z_axis.z
        } else {
            z_config.first_slice_depth
        };
        let (camera_scale, _, _) = pose.world_from_view.to_scale_rotation_translation();
        // The slices are in view space, whose units differ from the world's if the camera is scaled.
        let view_scale = camera_scale.recip();
        let near = first_slice_depth * view_scale.z;
        let far = match z_config.far_z_mode {
            ClusterFarZMode::MaxClusterableObjectRange => clusters.last_frame_farthest_z.unwrap_or(DEFAULT_FAR_DEPTH),
            ClusterFarZMode::Constant(far) => far,
        };

        Some(Self {
            dimensions: dimensions.max(Vec3::ONE),
            near,
            far: far.max(near),
            view_from_world: pose.world_from_view.inverse().into(),
            view_scale: view_scale.abs(),
            clip_from_view,
        })
    }

    /// What these objects would take. It mirrors `calculate_sphere_cluster_bounds` in
    /// `bevy_pbr/src/cluster/cluster.wgsl`.
    pub fn estimate_load(&self, objects: impl IntoIterator<Item = Sphere>) -> ClusterLoad {
        let mut load = ClusterLoad::default();
        for sphere in objects {
            // The view looks down -z, so a depth is a negated z.
            let center = self.view_from_world.transform_point3(sphere.center.into());
            let half_size = self.view_scale * sphere.radius;
            let nearest = (-half_size.z - center.z).max(MIN_OBJECT_DEPTH);
            let farthest = (half_size.z - center.z).max(MIN_OBJECT_DEPTH);

            let slices = self.z_slice_at(nearest).abs_diff(self.z_slice_at(farthest)) + 1;
            let tiles = self.count_covered_tiles(center.xy(), half_size.xy(), [nearest, farthest]);
            load.objects += 1;
            load.z_slices += slices;
            load.indices += slices * tiles;
        }
        load
    }

    /// The slice that holds a depth. In perspective, the first slice ends at `near` and the rest grow exponentially.
    fn z_slice_at(&self, depth: f32) -> usize {
        let count = self.dimensions.z;
        let slice = if is_orthographic(&self.clip_from_view) {
            (depth - self.near) * count / (self.far - self.near)
        } else {
            (depth / self.near).ln() * (count - 1.0) / (self.far / self.near).ln() + 1.0
        };
        // The cast saturates, so a depth before the first slice, or a NaN, gives zero.
        (slice as usize).min(count as usize - 1)
    }

    /// How many tiles of the screen a box in view space may cover.
    fn count_covered_tiles(&self, center: Vec2, half_size: Vec2, depths: [f32; 2]) -> usize {
        // Two opposite corners at each of the two depths reach the box's extremes on screen.
        let mut ndc_min = Vec2::MAX;
        let mut ndc_max = Vec2::MIN;
        for corner in [center - half_size, center + half_size] {
            for depth in depths {
                let ndc = self.clip_from_view.project_point3(corner.extend(-depth)).xy();
                ndc_min = ndc_min.min(ndc);
                ndc_max = ndc_max.max(ndc);
            }
        }
        // Only the part on screen counts. The screen is two units wide and high in these coordinates.
        let ndc_size = ndc_max.min(Vec2::ONE) - ndc_min.max(Vec2::NEG_ONE);
        let size_in_tiles = ndc_size.max(Vec2::ZERO) * 0.5 * self.dimensions.xy();

        // Wherever the tiles' edges fall, the box reaches into at most one more along each axis.
        let tiles = (size_in_tiles.ceil() + 1.0).min(self.dimensions.xy());
        tiles.element_product() as usize
    }
}

/// The most that a camera's clusters on the GPU have been given, from which the size of their buffers follows.
#[derive(Default)]
pub struct ClusterCapacity {
    peak_z_slices: usize,
    peak_indices: usize,
    /// Frames until Bevy has read the latest overflow back.
    frames_until_grown: u8,
}

impl ClusterCapacity {
    /// A read-back takes a frame or two, and pipelined rendering adds one.
    const READBACK_FRAMES: u8 = 4;

    /// Whether the lights, and the probes and decals beside them, fit. If not, the caller must cull none.
    pub fn update_and_check_fit(
        &mut self,
        lights: ClusterLoad,
        others: ClusterLoad,
        clusters: &Clusters,
        settings: &GlobalClusterSettings,
    ) -> bool {
        let indices = lights.indices + others.indices;
        let Some(gpu) = settings.gpu_clustering else {
            // The CPU sizes storage buffers to fit in every frame.
            let fits_uniform_buffers = lights.objects + others.objects
                <= settings.max_uniform_buffer_clusterable_objects
                && indices <= settings.view_cluster_bindings_max_indices;
            return settings.supports_storage_buffers || fits_uniform_buffers;
        };

        // Bevy reports the count of indices, but that of slices has to be estimated.
        self.peak_indices = self.peak_indices.max(clusters.last_frame_total_cluster_index_count.unwrap_or(0));
        let slice_capacity = grown_capacity(gpu.initial_z_slice_list_capacity, self.peak_z_slices);
        let index_capacity = grown_capacity(gpu.initial_index_list_capacity, self.peak_indices);

        self.frames_until_grown = self.frames_until_grown.saturating_sub(1);
        if lights.z_slices + others.z_slices > slice_capacity {
            // The others' load may be overestimated, and the capacity must not be, so only the lights count.
            self.peak_z_slices = self.peak_z_slices.max(lights.z_slices);
            self.frames_until_grown = Self::READBACK_FRAMES;
        }
        // Until Bevy has grown its buffers, they must go on overflowing as stock Bevy's would.
        self.frames_until_grown == 0 && indices <= index_capacity
    }
}
