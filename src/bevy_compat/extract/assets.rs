//! What the software renderer must know of the asset server, and of the shaders that Bevy embeds.

use bevy::asset::AssetServer;

/// The extension of an embedded shader. `embedded_path!` in `bevy_asset/src/io/embedded/mod.rs` puts the name of the
/// shader's crate at the start of its path.
pub const SHADER_EXTENSION: &str = "wgsl";

/// The crates that embed the shaders on which a 3D, 2D or UI material falls back. Bevy loads some of those only when
/// they are first used.
#[cfg(all(feature = "shaders", not(target_family = "wasm")))]
pub const MATERIAL_SHADER_CRATES: [&str; 3] = ["bevy_pbr", "bevy_sprite_render", "bevy_ui_render"];

/// Whether any asset is loading. The server has no list of them apart from its `Debug` text, which prints each
/// `AssetInfo` of `bevy_asset/src/server/info.rs`.
pub fn is_any_asset_loading(server: &AssetServer) -> bool {
    format!("{server:?}").contains(", load_state: Loading")
}

#[cfg(test)]
mod tests {
    use bevy::prelude::*;

    use super::*;

    #[test]
    fn the_servers_debug_text_shows_an_asset_that_is_loading() {
        let mut app = App::new();
        app.add_plugins((TaskPoolPlugin::default(), AssetPlugin::default())).init_asset::<Image>();
        let server = app.world().resource::<AssetServer>();
        assert!(!is_any_asset_loading(server));

        let _never_loads = server.add_async(std::future::pending::<Result<Image, std::io::Error>>());
        assert!(is_any_asset_loading(server));
    }

    #[cfg(all(feature = "shaders", not(target_family = "wasm")))]
    #[test]
    fn default_material_shaders_are_embedded_under_their_crates_names() {
        use bevy::{shader::ShaderRef, sprite_render::Material2d};

        use crate::bevy_compat::source::BevyFile;

        let [crate_3d, crate_2d, crate_ui] = MATERIAL_SHADER_CRATES;
        let shaders = [(StandardMaterial::fragment_shader(), crate_3d), (ColorMaterial::fragment_shader(), crate_2d)];
        for (shader, crate_name) in shaders {
            let ShaderRef::Path(path) = shader else { panic!("the shader of {crate_name} has no path") };
            assert_eq!(path.source().as_str(), Some(bevy::asset::io::embedded::EMBEDDED));
            assert!(path.path().starts_with(crate_name), "{path}");
            assert_eq!(path.path().extension().unwrap(), SHADER_EXTENSION);
        }
        BevyFile::open(&format!("{crate_ui}/src/ui_material_pipeline.rs"))
            .assert_contains(r#"embedded_asset!(app, "ui_material.wgsl")"#);
    }
}
