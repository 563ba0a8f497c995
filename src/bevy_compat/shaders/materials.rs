//! The shader defs and target formats of Bevy's material pipelines, and how its own materials and shaders are told
//! from a game's.

use bevy::{asset::AssetPath, render::render_resource::TextureFormat};

/// The index of the material's bind group. From `MaterialPipelineSpecializer` in `bevy_pbr/src/material.rs`.
pub const MATERIAL_BIND_GROUP_DEF: &str = "MATERIAL_BIND_GROUP";

/// Set if the vertex shader is to skin the mesh. From `bevy_pbr/src/render/mesh.rs`.
pub const SKINNED_DEF: &str = "SKINNED";

/// Set if the mesh has a lightmap. From `bevy_pbr/src/render/mesh.rs`.
pub const LIGHTMAP_DEF: &str = "LIGHTMAP";

/// Set if a `StandardMaterial` has a clearcoat. From `bevy_pbr/src/pbr_material.rs`.
pub const CLEARCOAT_DEF: &str = "STANDARD_MATERIAL_CLEARCOAT";

/// Set if a `StandardMaterial` transmits light. From `bevy_pbr/src/pbr_material.rs`.
pub const TRANSMISSION_DEF: &str = "STANDARD_MATERIAL_DIFFUSE_OR_SPECULAR_TRANSMISSION";

/// How many storage buffers a shader may bind. Bevy adds it to every shader, in
/// `bevy_render/src/render_resource/pipeline_cache.rs`.
pub const STORAGE_BUFFER_BINDINGS_DEF: &str = "AVAILABLE_STORAGE_BUFFER_BINDINGS";

/// Enough for Bevy's shaders to keep their lights in storage buffers.
/// From `bevy_pbr/src/render/mesh_view_bindings.wgsl`.
pub const STORAGE_BUFFER_BINDINGS: u32 = 16;

/// The usual format of a camera's main texture. From `extract_cameras` in `bevy_render/src/camera.rs`.
pub fn main_texture_format(is_hdr: bool) -> TextureFormat {
    if is_hdr { TextureFormat::Rgba16Float } else { TextureFormat::Rgba8UnormSrgb }
}

/// Whether a material with this short type path is an `ExtendedMaterial` whose innermost base is a `StandardMaterial`.
/// The path is the type's own, so it does not depend on what the type registry holds.
/// From `bevy_pbr/src/extended_material.rs`.
pub fn extends_standard_material(short_type_path: &str) -> bool {
    short_type_path.trim_start_matches("ExtendedMaterial<").starts_with("StandardMaterial,")
}

/// Whether this is a shader that `bevy_pbr` embeds. The path of an embedded asset begins with the name of its crate.
pub fn is_bevy_pbr_shader(path: &AssetPath) -> bool {
    path.path().starts_with("bevy_pbr")
}

#[cfg(test)]
mod tests {
    use bevy::{
        pbr::{ExtendedMaterial, MaterialExtension},
        prelude::*,
        reflect::TypeRegistry,
        render::render_resource::AsBindGroup,
        shader::ShaderRef,
    };

    use super::*;
    use crate::bevy_compat::source::BevyFile;

    #[derive(Asset, AsBindGroup, TypePath, Clone)]
    struct Glow {}

    impl Material for Glow {}
    impl MaterialExtension for Glow {}

    /// A material's name, from a registry that holds only what its `MaterialPlugin` registers by hand. A game that is
    /// built without Bevy's `reflect_auto_register` feature has no more.
    fn registered_name<M: Material>() -> &'static str {
        let mut registry = TypeRegistry::empty();
        registry.register::<MeshMaterial3d<M>>();
        let (component, _) = registry.iter_with_data::<ReflectComponent>().next().expect("it is a component");
        component.type_info().generics()[0].ty().short_path()
    }

    #[test]
    fn bevy_sets_these_shader_defs() {
        for (path, def) in [
            ("bevy_pbr/src/material.rs", MATERIAL_BIND_GROUP_DEF),
            ("bevy_pbr/src/render/mesh.rs", SKINNED_DEF),
            ("bevy_pbr/src/render/mesh.rs", LIGHTMAP_DEF),
            ("bevy_pbr/src/pbr_material.rs", CLEARCOAT_DEF),
            ("bevy_pbr/src/pbr_material.rs", TRANSMISSION_DEF),
            ("bevy_render/src/render_resource/pipeline_cache.rs", STORAGE_BUFFER_BINDINGS_DEF),
        ] {
            BevyFile::open(path).assert_contains(&format!("\"{def}\""));
        }
    }

    #[test]
    fn there_are_enough_storage_buffers_for_every_view_binding() {
        let bindings = BevyFile::open("bevy_pbr/src/render/mesh_view_bindings.wgsl");
        let condition = format!("#if {STORAGE_BUFFER_BINDINGS_DEF} >=");
        let thresholds = bindings.text().lines().filter_map(|line| line.strip_prefix(&condition));
        let most_needed = thresholds.map(|number| number.trim().parse::<u32>().unwrap()).max();
        assert!(most_needed.is_some_and(|needed| needed <= STORAGE_BUFFER_BINDINGS), "{most_needed:?}");
    }

    #[test]
    fn a_camera_has_these_formats() {
        let extract = BevyFile::open("bevy_render/src/camera.rs").item("fn extract_cameras");
        extract.assert_contains(&format!("if hdr {{ TextureFormat::{:?} }}", main_texture_format(true)));
        extract.assert_contains(&format!("unwrap_or(TextureFormat::{:?})", main_texture_format(false)));
    }

    #[test]
    fn extensions_of_the_standard_material_are_known_by_name() {
        BevyFile::open("bevy_pbr/src/material.rs").assert_contains(".register_type::<MeshMaterial3d<M>>()");

        type Extended = ExtendedMaterial<StandardMaterial, Glow>;
        assert!(extends_standard_material(registered_name::<Extended>()));
        assert!(extends_standard_material(registered_name::<ExtendedMaterial<Extended, Glow>>()));
        assert!(!extends_standard_material(registered_name::<ExtendedMaterial<Glow, Glow>>()));
        assert!(!extends_standard_material(registered_name::<Glow>()));
    }

    #[test]
    fn bevys_prepass_shader_is_known_by_its_path() {
        let ShaderRef::Path(path) = StandardMaterial::prepass_fragment_shader() else { panic!("it has no path") };
        assert!(is_bevy_pbr_shader(&path), "{path}");
    }
}
