//! How Bevy's render world identifies its views, and the text of its shader that is patched for lavapipe.

use bevy::render::{sync_world::MainEntity, view::RetainedViewEntity};

/// The end of the path of the shader that tests meshes against the depth pyramid.
/// From `bevy_pbr/src/render/mesh.rs`, which embeds it.
pub const OCCLUSION_SHADER_PATH: &str = "bevy_pbr/render/occlusion_culling.wgsl";

/// That shader's query for the size of a mip level.
pub const ORIGINAL_MIP_SIZE: &str = "textureDimensions(depth_pyramid, depth_level)";

/// The same size, worked out from that of the first level.
pub const PATCHED_MIP_SIZE: &str = "max(textureDimensions(depth_pyramid, 0) >> vec2(u32(depth_level)), vec2(1u))";

/// The key of a camera's main view. From `extract_cameras` in `bevy_render/src/camera.rs`.
pub fn camera_view_id(camera: MainEntity) -> RetainedViewEntity {
    RetainedViewEntity::new(camera, None, 0)
}

/// The key of a cube face's view, or with a `map` of 0 that of a spot light's.
/// From `prepare_lights` in `bevy_pbr/src/render/light.rs`.
pub fn local_shadow_view_id(light: MainEntity, map: u32) -> RetainedViewEntity {
    RetainedViewEntity::new(light, None, map)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bevy_compat::source::BevyFile;

    #[test]
    fn the_shader_has_the_text_that_is_patched() {
        BevyFile::open("bevy_pbr/src/render/mesh.rs").assert_contains(r#"library!(app, "occlusion_culling.wgsl")"#);

        // An embedded asset's path is that of its file, without `src`. The patch must match the spacing too.
        let shader = BevyFile::open(&OCCLUSION_SHADER_PATH.replacen('/', "/src/", 1));
        assert_eq!(shader.text().matches(ORIGINAL_MIP_SIZE).count(), 1);
    }

    #[test]
    fn views_have_these_keys() {
        BevyFile::open("bevy_render/src/camera.rs")
            .assert_contains("RetainedViewEntity::new(main_entity.into(), None, 0)");

        let lights = BevyFile::open("bevy_pbr/src/render/light.rs").item("fn prepare_lights");
        lights.assert_contains("RetainedViewEntity::new(*light_main_entity, None, face_index)");
        lights.assert_contains("RetainedViewEntity::new(*light_main_entity, None, 0)");
    }
}
