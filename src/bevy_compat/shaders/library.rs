//! The functions of Bevy's shader library that native code replaces, and how they are recognised in a composed module.
//!
//! Bevy composes shaders with naga_oil, which renames each imported item to its own name, then a marker, and then the
//! path of its module in base 32. From `src/compose/mod.rs` in naga_oil.

const IMPORT_MARKER: &str = "X_naga_oil_mod_X";
/// How `bevy_pbr::` and `bevy_core_` begin in base 32.
const BEVY_MODULE_PREFIXES: [&str; 2] = ["MJSXM6K7OBRHEOR2", "MJSXM6K7MNXXEZK7"];

/// The name of an item of a composed module, as its source spells it.
pub fn source_name(composed_name: &str) -> &str {
    composed_name.split_once(IMPORT_MARKER).map_or(composed_name, |(name, _)| name)
}

/// A function of Bevy's that the software renderer has native code for.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Intrinsic {
    /// Takes a `PbrInput`. From `bevy_pbr/src/render/pbr_functions.wgsl`.
    PbrLighting,
    /// Takes a colour with its alpha first. From `bevy_core_pipeline/src/tonemapping/tonemapping_shared.wgsl`.
    Tonemap,
    /// Takes texture coordinates, an exposure and an instance. From `bevy_pbr/src/lightmap/lightmap.wgsl`.
    Lightmap,
    /// Takes the light's index, a position and a normal first. From `bevy_pbr/src/render/shadows.wgsl`.
    DirectionalShadow,
    /// The shadow of a point or spot light, with the same first arguments as a directional light's.
    LocalShadow,
}

impl Intrinsic {
    /// Recognises a function of a composed module. A game's own function of the same name is no intrinsic.
    pub fn from_composed_name(composed_name: &str) -> Option<Self> {
        let (name, module_path) = composed_name.split_once(IMPORT_MARKER)?;
        if !BEVY_MODULE_PREFIXES.iter().any(|prefix| module_path.starts_with(prefix)) {
            return None;
        }
        match name {
            "apply_pbr_lighting" => Some(Self::PbrLighting),
            "tone_mapping" => Some(Self::Tonemap),
            "lightmap" => Some(Self::Lightmap),
            "fetch_directional_shadow" => Some(Self::DirectionalShadow),
            "fetch_point_shadow" | "fetch_spot_shadow" => Some(Self::LocalShadow),
            _ => None,
        }
    }
}

/// A member of a WGSL struct that is made of `N` scalars, by its name.
#[derive(Clone, Copy)]
pub struct Member<const N: usize>(pub &'static str);

/// Defines members of one struct in `bevy_pbr/src/render/pbr_types.wgsl`, and a test that it has them all.
macro_rules! pbr_members {
    ($struct_name:literal: $($constant:ident: $scalars:literal = $name:literal,)*) => {
        $(pub const $constant: super::Member<$scalars> = super::Member($name);)*

        #[test]
        fn bevy_declares_these_members() {
            let structs = super::tests::pbr_structs();
            $(assert_eq!(structs.bytes_of($struct_name, $name).len(), $scalars * size_of::<u32>(), $name);)*
        }
    };
}

/// The members of `PbrInput` that lighting reads.
pub mod pbr_input {
    /// The member that is a `StandardMaterial`.
    pub const MATERIAL: &str = "material";

    pbr_members! { "PbrInput":
        WORLD_POSITION: 4 = "world_position",
        WORLD_NORMAL: 3 = "world_normal",
        MESH_FLAGS: 1 = "flags",
        NORMAL: 3 = "N",
        VIEW: 3 = "V",
        DIFFUSE_OCCLUSION: 3 = "diffuse_occlusion",
        CLEARCOAT_NORMAL: 3 = "clearcoat_N",
        LIGHTMAP_LIGHT: 3 = "lightmap_light",
    }
}

/// The members of `StandardMaterial` that lighting reads.
pub mod pbr_material {
    pbr_members! { "StandardMaterial":
        BASE_COLOR: 4 = "base_color",
        EMISSIVE: 4 = "emissive",
        METALLIC: 1 = "metallic",
        PERCEPTUAL_ROUGHNESS: 1 = "perceptual_roughness",
        REFLECTANCE: 3 = "reflectance",
        CLEARCOAT: 1 = "clearcoat",
        CLEARCOAT_PERCEPTUAL_ROUGHNESS: 1 = "clearcoat_perceptual_roughness",
        DIFFUSE_TRANSMISSION: 1 = "diffuse_transmission",
        SPECULAR_TRANSMISSION: 1 = "specular_transmission",
        THICKNESS: 1 = "thickness",
        IOR: 1 = "ior",
        ATTENUATION_DISTANCE: 1 = "attenuation_distance",
        ATTENUATION_COLOR: 4 = "attenuation_color",
        FLAGS: 1 = "flags",
    }
}

#[cfg(test)]
mod tests {
    use bevy::{
        asset::{AssetId, uuid::Uuid},
        render::render_resource::{DownlevelFlags, WgpuFeatures},
        shader::{Shader, ShaderCache, ShaderCacheSource},
    };

    use super::*;
    use crate::bevy_compat::{
        shaders::wgsl::{WgslStructs, assert_signature},
        source::BevyFile,
    };

    const PBR_TYPES: &str = "bevy_pbr/src/render/pbr_types.wgsl";

    pub fn pbr_structs() -> WgslStructs {
        WgslStructs::parse(PBR_TYPES, &["StandardMaterial", "PbrInput"])
    }

    /// The name that Bevy's shader cache gives to a function that is imported from this module.
    fn composed_name(module_path: &str, function: &str) -> String {
        let mut cache = ShaderCache::new((), WgpuFeatures::all(), DownlevelFlags::all(), |_, source, _| match source {
            ShaderCacheSource::Naga(module) => Ok(module),
            _ => panic!("WGSL is composed into a naga module"),
        });
        let library = format!("#define_import_path {module_path}\nfn {function}() -> f32 {{ return 0.0; }}");
        let user = format!(
            "#import {module_path}::{function}\n@fragment fn main() -> @location(0) f32 {{ return {function}(); }}"
        );
        let [library_id, user_id] = [1, 2].map(|number| AssetId::Uuid { uuid: Uuid::from_u128(number) });
        cache.set_shader(library_id, Shader::from_wgsl(library, "library.wgsl"));
        cache.set_shader(user_id, Shader::from_wgsl(user, "user.wgsl"));

        let module = cache.get(0, user_id, &[]).expect("the shader composes");
        module.functions.iter().find_map(|(_, function)| function.name.clone()).expect("the function is imported")
    }

    #[track_caller]
    fn assert_intrinsic(path: &str, function: &str, first_parameters: &str, result: &str, expected: Intrinsic) {
        assert_signature(path, function, first_parameters, result);

        let file = BevyFile::open(path);
        let module_path = file.text().lines().find_map(|line| line.strip_prefix("#define_import_path ")).unwrap();
        assert_eq!(Intrinsic::from_composed_name(&composed_name(module_path, function)), Some(expected));
    }

    #[test]
    fn bevys_functions_are_recognised() {
        let lighting = "bevy_pbr/src/render/pbr_functions.wgsl";
        let parameters = "in: pbr_types::PbrInput,)";
        assert_intrinsic(lighting, "apply_pbr_lighting", parameters, "vec4<f32>", Intrinsic::PbrLighting);

        let tonemapping = "bevy_core_pipeline/src/tonemapping/tonemapping_shared.wgsl";
        assert_intrinsic(tonemapping, "tone_mapping", "in: vec4<f32>,", "vec4<f32>", Intrinsic::Tonemap);

        let lightmap = "bevy_pbr/src/lightmap/lightmap.wgsl";
        let parameters = "uv: vec2<f32>, exposure: f32, instance_index: u32)";
        assert_intrinsic(lightmap, "lightmap", parameters, "vec3<f32>", Intrinsic::Lightmap);

        let shadows = "bevy_pbr/src/render/shadows.wgsl";
        let parameters = "light_id: u32, frag_position: vec4<f32>, surface_normal: vec3<f32>,";
        assert_intrinsic(shadows, "fetch_directional_shadow", parameters, "f32", Intrinsic::DirectionalShadow);
        assert_intrinsic(shadows, "fetch_point_shadow", parameters, "f32", Intrinsic::LocalShadow);
        assert_intrinsic(shadows, "fetch_spot_shadow", parameters, "f32", Intrinsic::LocalShadow);
    }

    #[test]
    fn a_games_function_of_the_same_name_is_not() {
        let name = composed_name("game::lighting", "lightmap");
        assert_ne!(name, "lightmap");
        assert_eq!(source_name(&name), "lightmap");
        assert_eq!(Intrinsic::from_composed_name(&name), None);
    }

    #[test]
    fn the_lighting_input_holds_a_standard_material() {
        let input = BevyFile::open(PBR_TYPES).item("struct PbrInput ");
        input.assert_contains(&format!("{}: StandardMaterial,", pbr_input::MATERIAL));
    }
}
