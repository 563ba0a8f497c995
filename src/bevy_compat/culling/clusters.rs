//! How deep Bevy makes a camera's light clusters, how their buffers grow, and what one cluster holds.

use bevy::{
    camera::primitives::Sphere,
    light::cluster::ObjectsInClusterCpu,
    math::{Mat4, Vec3A},
    prelude::{Entity, GlobalTransform},
};

/// The depth of the clusters before Bevy has seen a light. From `bevy_light/src/cluster/assign.rs`.
pub const DEFAULT_FAR_DEPTH: f32 = 1000.0;

/// An object's box is clamped to this depth before it is projected. From `bevy_pbr/src/cluster/cluster.wgsl`.
pub const MIN_OBJECT_DEPTH: f32 = 1e-5;

/// Whether Bevy slices the clusters' depth evenly. From `bevy_light/src/cluster/assign.rs`.
pub fn is_orthographic(clip_from_view: &Mat4) -> bool {
    clip_from_view.w_axis.w == 1.0
}

/// The sphere by which a light probe is clustered, which a decal's is no larger than.
/// From `bevy_light/src/cluster/assign.rs`.
pub fn probe_sphere(transform: &GlobalTransform) -> Sphere {
    Sphere { center: transform.translation_vec3a(), radius: transform.radius_vec3a(Vec3A::ONE) }
}

/// The capacity of one of the GPU's lists, once Bevy has learnt that it was given `peak` entries.
/// From `bevy_pbr/src/cluster/gpu.rs`.
pub fn grown_capacity(initial: usize, peak: usize) -> usize {
    if peak > initial { peak.next_power_of_two() } else { initial }
}

/// What a cluster holds besides lights.
#[derive(Clone, Copy)]
pub enum ClusteredKind {
    ReflectionProbe,
    IrradianceVolume,
    Decal,
}

impl ClusteredKind {
    /// The order in which a cluster lists them, after its point lights and then its spot lights.
    /// From `bevy_pbr/src/render/clustered_forward.wgsl`.
    pub const IN_ORDER: [Self; 3] = [Self::ReflectionProbe, Self::IrradianceVolume, Self::Decal];

    /// The cluster's objects of this kind.
    pub fn objects_in(self, cluster: &ObjectsInClusterCpu) -> impl Iterator<Item = &Entity> {
        let counts = cluster.counts;
        let lights = counts.point_lights + counts.spot_lights;
        let (start, count) = match self {
            Self::ReflectionProbe => (lights, counts.reflection_probes),
            Self::IrradianceVolume => (lights + counts.reflection_probes, counts.irradiance_volumes),
            Self::Decal => (lights + counts.reflection_probes + counts.irradiance_volumes, counts.decals),
        };
        cluster.iter().skip(start as usize).take(count as usize)
    }

    /// Appends an object of this kind. The caller keeps to [`Self::IN_ORDER`].
    pub fn add_to(self, cluster: &mut ObjectsInClusterCpu, entity: Entity) {
        match self {
            Self::ReflectionProbe => cluster.add_reflection_probe(entity),
            Self::IrradianceVolume => cluster.add_irradiance_volume(entity),
            Self::Decal => cluster.add_decal(entity),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bevy_compat::source::BevyFile;

    #[test]
    fn the_grid_is_set_up_as_bevy_does_it() {
        let assign = BevyFile::open("bevy_light/src/cluster/assign.rs");
        assert_eq!(assign.constant("DEFAULT_FAR_DEPTH") as f32, DEFAULT_FAR_DEPTH);
        assign.assert_contains("last_frame_farthest_z.unwrap_or(DEFAULT_FAR_DEPTH)");
        assign.assert_contains("is_orthographic = camera.clip_from_view().w_axis.w == 1.0");
        assign.assert_contains("range: transform.radius_vec3a(Vec3A::ONE)");

        let shader = BevyFile::open("bevy_pbr/src/cluster/cluster.wgsl");
        shader.assert_contains(&format!("min(view_max.z, -{MIN_OBJECT_DEPTH})"));
    }

    #[test]
    fn the_lists_on_the_gpu_grow_to_a_power_of_two() {
        let gpu = BevyFile::open("bevy_pbr/src/cluster/gpu.rs");
        gpu.assert_contains("instance_count.next_power_of_two()");
        gpu.assert_contains("index_list_capacity.next_power_of_two()");
    }

    #[test]
    fn the_shader_reads_the_kinds_in_this_order() {
        let shader = BevyFile::open("bevy_pbr/src/render/clustered_forward.wgsl");
        shader.assert_contains("spot_light_offset = point_light_offset +");
        shader.assert_contains("reflection_probe_offset = spot_light_offset +");
        shader.assert_contains("irradiance_volume_offset = reflection_probe_offset +");
        shader.assert_contains("decal_offset = irradiance_volume_offset +");
    }

    #[test]
    fn each_kind_is_found_where_it_was_added() {
        let entity = |index| Entity::from_raw_u32(index).unwrap();
        let mut cluster = ObjectsInClusterCpu::default();
        cluster.add_point_light(entity(10));
        cluster.add_spot_light(entity(11));
        for kind in ClusteredKind::IN_ORDER {
            kind.add_to(&mut cluster, entity(kind as u32));
        }
        for kind in ClusteredKind::IN_ORDER {
            assert_eq!(Vec::from_iter(kind.objects_in(&cluster)), [&entity(kind as u32)]);
        }
    }
}
