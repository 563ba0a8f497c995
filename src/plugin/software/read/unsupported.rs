//! One warning for each thing that the CPU does not draw. Components are known by their reflected
//! names, so that no dependency is needed on the crates that define them.

use bevy::{
    ecs::{
        archetype::{ArchetypeId, Archetypes},
        component::Components,
        entity::Entities,
        system::SystemParam,
    },
    platform::collections::{HashMap, HashSet},
    prelude::*,
};

/// Components of cameras, meshes and lights that are left out.
const LEFT_OUT: &[&str] = &[
    "AtmosphereSettings",
    "AutoExposure",
    "Bloom",
    "ChromaticAberration",
    "ContactShadows",
    "ContrastAdaptiveSharpening",
    "DepthOfField",
    "EnvironmentMapLight",
    "Fxaa",
    "GeneratedEnvironmentMapLight",
    "IrradianceVolume",
    "Lightmap",
    "Mesh2d",
    "MotionBlur",
    "RectLight",
    "ScreenSpaceAmbientOcclusion",
    "ScreenSpaceReflections",
    "Skybox",
    "Smaa",
    "Sprite",
    "TemporalAntiAliasing",
    "Text2d",
    "VolumetricFog",
    "Wireframe",
    "BackgroundGradient",
    "BorderGradient",
    "BoxShadow",
    "MaterialNode",
    "ClusteredDecal",
    "Vignette",
];

#[derive(Default)]
pub struct Reported {
    features: HashSet<String>,
    /// Whether each archetype met so far has a custom material.
    archetypes: HashMap<ArchetypeId, bool>,
}

#[derive(SystemParam)]
pub struct Unsupported<'w, 's> {
    entities: &'w Entities,
    archetypes: &'w Archetypes,
    components: &'w Components,
    registry: Res<'w, AppTypeRegistry>,
    reported: Local<'s, Reported>,
}

impl Unsupported<'_, '_> {
    pub fn warn(&mut self, feature: &str, stand_in: &str) {
        if !self.reported.features.contains(feature) {
            self.reported.features.insert(feature.to_owned());
            warn!("The software renderer cannot draw {feature}: {stand_in}.");
        }
    }

    /// Warns of the entity's components. Returns whether one of them is a custom material.
    pub fn check(&mut self, entity: Entity) -> bool {
        let Ok(location) = self.entities.get_spawned(entity) else { return false };
        if let Some(&has_custom_material) = self.reported.archetypes.get(&location.archetype_id) {
            return has_custom_material;
        }
        let names: Vec<&'static str> = {
            let registry = self.registry.read();
            let types = self.archetypes[location.archetype_id]
                .components()
                .iter()
                .filter_map(|&id| self.components.get_info(id)?.type_id());
            types.filter_map(|id| Some(registry.get(id)?.type_info().type_path_table().short_path())).collect()
        };
        let mut has_custom_material = false;
        for name in names {
            match name.strip_prefix("MeshMaterial3d<").and_then(|rest| rest.strip_suffix('>')) {
                Some("StandardMaterial") => {}
                Some(material) => {
                    has_custom_material = true;
                    self.warn(&format!("the custom material {material}"), "its meshes are plain grey");
                }
                None if LEFT_OUT.iter().any(|&left_out| name.split('<').next() == Some(left_out)) => {
                    self.warn(name, "it is left out")
                }
                None => {}
            }
        }
        self.reported.archetypes.insert(location.archetype_id, has_custom_material);
        has_custom_material
    }
}
