//! The order of a `Frustum`'s planes, and which of them Bevy's visibility checks test.

/// The indices of the four side planes in `half_spaces`. Bevy names only those of the near and far planes.
/// From `bevy_math/src/primitives/view_frustum.rs`.
pub const SIDE_PLANE_INDICES: [usize; 4] = [0, 1, 2, 3];

#[cfg(test)]
mod tests {
    use bevy::math::primitives::ViewFrustum;

    use super::*;
    use crate::bevy_compat::source::BevyFile;

    #[test]
    fn the_sides_come_before_the_near_and_far_planes() {
        let mut indices = SIDE_PLANE_INDICES.to_vec();
        indices.extend([ViewFrustum::NEAR_PLANE_IDX, ViewFrustum::FAR_PLANE_IDX]);
        assert_eq!(indices, Vec::from_iter(0..ViewFrustum::default().half_spaces.len()));
    }

    /// `plugin/culling/camera/visibility_check.rs` makes the same calls.
    #[test]
    fn a_camera_tests_its_near_plane_and_not_its_far_plane() {
        let check = BevyFile::open("bevy_camera/src/visibility/mod.rs").item("fn check_visibility_cpu_culling");
        check.assert_contains("intersects_sphere(&model_sphere, false)");
        check.assert_contains("intersects_obb(model_aabb, &world_from_local, true, false)");
    }

    /// `plugin/culling/shadows/casters.rs` makes the same calls.
    #[test]
    fn a_shadow_map_tests_its_far_plane_and_only_a_local_light_its_near_plane() {
        let lights = BevyFile::open("bevy_light/src/lib.rs");
        let directional = lights.item("fn check_dir_light_mesh_visibility");
        directional.assert_contains("intersects_obb(aabb, &transform.affine(), false, true)");

        let local = lights.item("fn check_point_light_mesh_visibility");
        local.assert_contains("light_sphere.intersects_obb(aabb, &model_to_world)");
        local.assert_contains("intersects_obb(aabb, &model_to_world, true, true)");
    }
}
