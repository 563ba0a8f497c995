//! The fields of `StandardMaterial` that are read by name, and the alpha cutoffs that Bevy keeps to itself.

/// The textures of `StandardMaterial` that are not drawn. Each exists only with a feature of Bevy's, so they are found
/// by reflection. From `bevy_pbr/src/pbr_material.rs`.
pub const UNSUPPORTED_TEXTURE_FIELDS: [&str; 8] = [
    "clearcoat_texture",
    "clearcoat_roughness_texture",
    "clearcoat_normal_texture",
    "diffuse_transmission_texture",
    "specular_transmission_texture",
    "thickness_texture",
    "specular_texture",
    "specular_tint_texture",
];

/// The cutoff of a `StandardMaterial` whose alpha mode has none of its own, such as `AlphaToCoverage`. From the same
/// file.
pub const DEFAULT_ALPHA_CUTOFF: f32 = 0.5;

/// A tilemap discards what is wholly clear, and nothing else, whatever its alpha mode.
/// From `bevy_sprite_render/src/tilemap_chunk/tilemap_chunk_material.wgsl`.
pub const TILEMAP_ALPHA_CUTOFF: f32 = 0.001;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bevy_compat::source::BevyFile;

    #[test]
    fn the_unsupported_textures_are_optional_image_handles() {
        let material = BevyFile::open("bevy_pbr/src/pbr_material.rs").item("pub struct StandardMaterial ");
        for field in UNSUPPORTED_TEXTURE_FIELDS {
            material.assert_contains(&format!("pub {field}: Option<Handle<Image>>"));
        }
    }

    #[test]
    fn alpha_cutoffs_are_bevys() {
        BevyFile::open("bevy_pbr/src/pbr_material.rs")
            .assert_contains(&format!("let mut alpha_cutoff = {DEFAULT_ALPHA_CUTOFF};"));
        BevyFile::open("bevy_sprite_render/src/tilemap_chunk/tilemap_chunk_material.wgsl")
            .assert_contains(&format!("(final_color.a < {TILEMAP_ALPHA_CUTOFF})"));
    }
}
