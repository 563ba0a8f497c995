//! The bits that Bevy's private specialization systems put into a `MeshPipelineKey`.
//!
//! `plugin/warmup/specialize.rs` puts the keys together from these.

use bevy::{
    material::MaterialProperties,
    pbr::{MeshPipelineKey, PrepassFragmentShader, PrepassVertexShader},
    prelude::AlphaMode,
};

/// A cascade's part of a key. From `check_views_lights_need_specialization` in `bevy_pbr/src/render/light.rs`.
pub const DIRECTIONAL_SHADOW_VIEW_KEY: MeshPipelineKey = MeshPipelineKey::DEPTH_PREPASS
    .union(MeshPipelineKey::VIEW_PROJECTION_ORTHOGRAPHIC)
    .union(MeshPipelineKey::UNCLIPPED_DEPTH_ORTHO);

/// The part of a key that a cube face or a spot light's map gives, from the same function.
pub const LOCAL_SHADOW_VIEW_KEY: MeshPipelineKey =
    MeshPipelineKey::DEPTH_PREPASS.union(MeshPipelineKey::VIEW_PROJECTION_PERSPECTIVE);

/// The bits of a camera's key that its prepass has too, besides the count of samples.
/// From `check_prepass_views_need_specialization` in `bevy_pbr/src/prepass/mod.rs`.
pub const PREPASS_OUTPUTS: MeshPipelineKey =
    MeshPipelineKey::DEPTH_PREPASS.union(MeshPipelineKey::NORMAL_PREPASS).union(MeshPipelineKey::MOTION_VECTOR_PREPASS);

/// Whether a shadow pipeline gets `MAY_DISCARD`. From `specialize_shadows` in `bevy_pbr/src/render/light.rs`.
pub fn shadow_may_discard(alpha_mode: AlphaMode) -> bool {
    !matches!(alpha_mode, AlphaMode::Opaque | AlphaMode::Multiply)
}

/// Whether a prepass or shadow pipeline gets `PREPASS_READS_MATERIAL`. From `bevy_pbr/src/material.rs`.
pub fn has_prepass_shader(material: &MaterialProperties) -> bool {
    material.get_shader(PrepassVertexShader).is_some() || material.get_shader(PrepassFragmentShader).is_some()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::bevy_compat::source::BevyFile;

    const LIGHT: &str = "bevy_pbr/src/render/light.rs";
    const MATERIAL: &str = "bevy_pbr/src/material.rs";
    const PREPASS: &str = "bevy_pbr/src/prepass/mod.rs";

    /// The names that follow `prefix` in a function and start with a capital.
    fn names_after(prefix: &str, path: &str, function: &str) -> BTreeSet<String> {
        let body = BevyFile::open(path).item(&format!("fn {function}("));
        let mentions = body.text().split(prefix).skip(1);
        let names = mentions.filter_map(|rest| rest.split(|c: char| !c.is_alphanumeric() && c != '_').next());
        names.filter(|name| name.starts_with(char::is_uppercase)).map(String::from).collect()
    }

    /// Every bit that a function names.
    fn bits_named_in(path: &str, function: &str) -> MeshPipelineKey {
        let names = names_after("MeshPipelineKey::", path, function);
        names.iter().map(|name| MeshPipelineKey::from_name(name).unwrap()).collect()
    }

    #[test]
    fn views_give_these_bits() {
        let shadow_bits = bits_named_in(LIGHT, "check_views_lights_need_specialization");
        assert_eq!(shadow_bits, DIRECTIONAL_SHADOW_VIEW_KEY | LOCAL_SHADOW_VIEW_KEY);
        BevyFile::open(LIGHT).assert_contains("UNCLIPPED_DEPTH_ORTHO, is_directional_light");
        BevyFile::open(LIGHT).assert_contains("VIEW_PROJECTION_PERSPECTIVE, !is_directional_light");
        assert_eq!(bits_named_in(PREPASS, "check_prepass_views_need_specialization"), PREPASS_OUTPUTS);
    }

    /// A bit that is new here may have to be set in `plugin/warmup/specialize.rs`.
    #[test]
    fn specialization_names_no_other_bits() {
        type Key = MeshPipelineKey;
        let shared = Key::LIGHTMAPPED
            | Key::LIGHTMAP_BICUBIC_SAMPLING
            | Key::VISIBILITY_RANGE_DITHER
            | Key::HAS_PREVIOUS_SKIN
            | Key::HAS_PREVIOUS_MORPH;
        let depth_only = Key::PREPASS_READS_MATERIAL | Key::UNCLIPPED_DEPTH_ORTHO;
        assert_eq!(bits_named_in(MATERIAL, "specialize_material_meshes"), shared | Key::MOTION_VECTOR_PREPASS);
        assert_eq!(
            bits_named_in(PREPASS, "specialize_prepass_material_meshes"),
            shared | depth_only | Key::DEFERRED_PREPASS
        );
        assert_eq!(bits_named_in(LIGHT, "specialize_shadows"), depth_only | Key::LIGHTMAPPED | Key::MAY_DISCARD);
    }

    #[test]
    fn shadows_discard_in_the_alpha_modes_that_bevy_lists() {
        let listed = names_after("AlphaMode::", LIGHT, "specialize_shadows");
        for (name, mode) in [
            ("Opaque", AlphaMode::Opaque),
            ("Mask", AlphaMode::Mask(0.5)),
            ("Blend", AlphaMode::Blend),
            ("Premultiplied", AlphaMode::Premultiplied),
            ("AlphaToCoverage", AlphaMode::AlphaToCoverage),
            ("Add", AlphaMode::Add),
            ("Multiply", AlphaMode::Multiply),
        ] {
            assert_eq!(shadow_may_discard(mode), listed.contains(name), "{name}");
        }
    }

    #[test]
    fn a_prepass_reads_a_material_that_has_a_prepass_shader() {
        let extension = BevyFile::open(MATERIAL).item("impl MaterialPropertiesExt for MaterialProperties");
        extension
            .assert_contains("(PrepassVertexShader).is_some() || self.get_shader(PrepassFragmentShader).is_some()");
    }
}
