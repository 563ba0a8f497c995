//! How a shader gets at the point and spot lights, from `bevy_pbr/src/render/mesh_view_bindings.wgsl`.

/// The module that declares the view's bind group.
pub const VIEW_BINDINGS_MODULE: &str = "bevy_pbr::mesh_view_bindings";

/// The one binding that holds the point and spot lights.
pub const LOCAL_LIGHTS_BINDING: &str = "clustered_lights";

/// Whether this import path is in a crate of Bevy's, none of which binds the lights under another name.
pub fn is_bevys_module(path: &str) -> bool {
    ["bevy_pbr::", "bevy_render::", "bevy_core_pipeline::"].iter().any(|prefix| path.starts_with(prefix))
}

/// Whether the text after an `@group` may name the lights' group, which is 0. The mesh's is 2, and the material's 3.
pub fn may_be_view_group(after_attribute: &str) -> bool {
    let others = ["(2)", "(3)", "(#{MATERIAL_BIND_GROUP})"];
    !others.iter().any(|group| after_attribute.starts_with(group))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bevy_compat::source::BevyFile;

    #[test]
    fn the_lights_are_declared_in_the_first_group_under_one_name() {
        let bindings = BevyFile::open("bevy_pbr/src/render/mesh_view_bindings.wgsl");
        bindings.assert_contains(&format!("#define_import_path {VIEW_BINDINGS_MODULE}"));

        let declarations: Vec<_> =
            bindings.text().lines().filter(|line| line.ends_with("::ClusteredLights;")).collect();
        assert!(!declarations.is_empty());
        for line in declarations {
            assert!(line.trim().starts_with("@group(0)") && line.contains(LOCAL_LIGHTS_BINDING), "{line}");
        }
        // The module is passed over in the search, so it must have no code that reads them.
        assert!(!bindings.text().contains("fn "));
    }
}
