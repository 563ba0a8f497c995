//! The names by which the software renderer sorts the components that it does not read. Each is a crate's name or a
//! short type path, as `TypePath` gives them.

/// The crates whose components are all for drawing. From `bevy_internal/Cargo.toml`.
pub const RENDERING_CRATES: [&str; 8] = [
    "bevy_anti_alias",
    "bevy_core_pipeline",
    "bevy_light",
    "bevy_pbr",
    "bevy_post_process",
    "bevy_solari",
    "bevy_sprite_render",
    "bevy_ui_render",
];

/// These change no image, or change it only through a component that is read. The test imports each from its module.
pub const IGNORED_COMPONENTS: [&str; 24] = [
    "AlphaMode",
    "CameraMainTextureUsages",
    "CascadesFrusta",
    "ClusterConfig",
    "Clusters",
    "DeferredPrepass",
    "DepthPrepass",
    "MeshMaterial2d<SpriteMaterial>",
    "MeshMaterial2d<TilemapChunkMaterial>",
    "MotionVectorPrepass",
    "NoWireframe",
    "NoWireframe2d",
    "NormalPrepass",
    "OcclusionCulling",
    "OrderIndependentTransparencySettings",
    "PreviousGlobalTransform",
    "Readback",
    "SunDisk",
    "Wireframe",
    "Wireframe2d",
    "Wireframe2dColor",
    "WireframeColor",
    "WireframeLineWidth",
    "WireframeTopology",
];

/// A component that gives an entity a material. Each is generic over the material, so only its name shows what it is.
#[derive(Debug, PartialEq)]
pub enum MaterialComponent<'a> {
    /// `MeshMaterial3d`, of `bevy_pbr/src/mesh_material.rs`, with the name of its material.
    Mesh3d(&'a str),
    /// `MeshMaterial2d`, of `bevy_sprite_render/src/mesh2d/material.rs`.
    Mesh2d,
    /// `MaterialNode`, of `bevy_ui_render/src/ui_material.rs`.
    UiNode,
}

impl<'a> MaterialComponent<'a> {
    /// Returns `None` for any other component.
    pub fn from_short_path(short_path: &'a str) -> Option<Self> {
        let (component, rest) = short_path.split_once('<')?;
        match component {
            "MeshMaterial3d" => rest.strip_suffix('>').map(Self::Mesh3d),
            "MeshMaterial2d" => Some(Self::Mesh2d),
            "MaterialNode" => Some(Self::UiNode),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use bevy::{
        camera::{CameraMainTextureUsages, primitives::CascadesFrusta},
        core_pipeline::{
            oit::OrderIndependentTransparencySettings,
            prepass::{DeferredPrepass, DepthPrepass, MotionVectorPrepass, NormalPrepass},
        },
        light::{
            SunDisk,
            cluster::{ClusterConfig, Clusters},
        },
        pbr::{
            PreviousGlobalTransform,
            wireframe::{NoWireframe, Wireframe, WireframeColor, WireframeLineWidth, WireframeTopology},
        },
        prelude::*,
        render::{gpu_readback::Readback, occlusion_culling::OcclusionCulling},
        sprite_render::{NoWireframe2d, SpriteMaterial, TilemapChunkMaterial, Wireframe2d, Wireframe2dColor},
    };

    use super::*;
    use crate::bevy_compat::source::BevyFile;

    #[test]
    fn the_rendering_crates_are_bevys() {
        let manifest = BevyFile::open("bevy_internal/Cargo.toml");
        for name in RENDERING_CRATES {
            manifest.assert_contains(&format!("[dependencies.{name}]"));
        }
        assert_eq!(DistanceFog::crate_name(), Some("bevy_pbr"));
    }

    #[test]
    fn the_ignored_components_have_these_names() {
        // Some have no `TypePath` in this version of Bevy.
        let names = [
            AlphaMode::short_type_path(),
            CameraMainTextureUsages::short_type_path(),
            CascadesFrusta::short_type_path(),
            ClusterConfig::short_type_path(),
            &ShortName::of::<Clusters>().to_string(),
            DeferredPrepass::short_type_path(),
            DepthPrepass::short_type_path(),
            MeshMaterial2d::<SpriteMaterial>::short_type_path(),
            MeshMaterial2d::<TilemapChunkMaterial>::short_type_path(),
            MotionVectorPrepass::short_type_path(),
            NoWireframe::short_type_path(),
            NoWireframe2d::short_type_path(),
            NormalPrepass::short_type_path(),
            OcclusionCulling::short_type_path(),
            OrderIndependentTransparencySettings::short_type_path(),
            &ShortName::of::<PreviousGlobalTransform>().to_string(),
            &ShortName::of::<Readback>().to_string(),
            &ShortName::of::<SunDisk>().to_string(),
            Wireframe::short_type_path(),
            Wireframe2d::short_type_path(),
            Wireframe2dColor::short_type_path(),
            WireframeColor::short_type_path(),
            WireframeLineWidth::short_type_path(),
            WireframeTopology::short_type_path(),
        ];
        assert_eq!(names, IGNORED_COMPONENTS);
    }

    #[test]
    fn material_components_are_recognised_by_name() {
        let parse = MaterialComponent::from_short_path;
        assert_eq!(
            parse(MeshMaterial3d::<StandardMaterial>::short_type_path()),
            Some(MaterialComponent::Mesh3d("StandardMaterial"))
        );
        assert_eq!(parse(MeshMaterial2d::<ColorMaterial>::short_type_path()), Some(MaterialComponent::Mesh2d));
        assert_eq!(parse(Mesh3d::short_type_path()), None);

        // Bevy has no `UiMaterial` of its own to name.
        BevyFile::open("bevy_ui_render/src/ui_material.rs").assert_contains("pub struct MaterialNode<M: UiMaterial>");
        assert_eq!(parse("MaterialNode<Glow>"), Some(MaterialComponent::UiNode));
    }
}
