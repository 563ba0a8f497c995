//! Which layer of its shadow arrays Bevy gives each map, from `bevy_pbr/src/render/light.rs`.
//!
//! A camera's cascades take the first layers of the flat array, in the order of its `ViewLightEntities`. The spot lights
//! take the last ones, in the order of `GlobalClusterableObjectMeta::entity_to_index`.

pub const CUBE_FACES: u32 = 6;

/// What a map is cleared to. Depth is reversed, so this is infinitely far.
pub const CLEAR_DEPTH: f32 = 0.0;

/// The layer of a face of the point light that has this place in `entity_to_index`.
pub fn cube_face_layer(light_index: u32, face: u32) -> u32 {
    light_index * CUBE_FACES + face
}

#[cfg(test)]
mod tests {
    use crate::bevy_compat::source::BevyFile;

    #[test]
    fn layers_are_handed_out_in_this_order() {
        let file = BevyFile::open("bevy_pbr/src/render/light.rs");
        let point = file.item("fn create_point_shadow_maps");
        point.assert_contains("base_array_layer = (light_index * 6 + face_index)");
        point.assert_contains("DepthAttachment::new(depth_texture_view, Some(0.0))");
        file.item("fn create_spot_shadow_map").assert_contains("(num_directional_cascades_enabled + light_index)");

        let prepare = file.item("pub fn prepare_lights");
        prepare.assert_contains("(num_directional_cascades_enabled + spot_light_shadow_maps_count).max(1)");
        prepare.assert_contains("base_array_layer: directional_depth_texture_array_index");
    }

    /// The plugin hands `prepare_lights` false sizes, and then corrects each of these uses.
    #[test]
    fn a_maps_size_is_used_only_for_its_array_its_viewport_and_gpu_occlusion_culling() {
        let prepare = BevyFile::open("bevy_pbr/src/render/light.rs").item("pub fn prepare_lights");
        assert_eq!(prepare.text().matches("point_light_shadow_map.size").count(), 4);
        assert_eq!(prepare.text().matches("directional_light_shadow_map.size").count(), 7);
    }
}
