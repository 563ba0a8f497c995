//! One warning for each thing that the CPU does not draw. A component is such a thing if Bevy's renderer has a use for
//! it and the system that draws here does not read it, so one that Bevy or a plugin adds needs no entry in a list.

use bevy::{
    ecs::{
        archetype::{ArchetypeId, Archetypes},
        component::{ComponentId, Components},
        entity::Entities,
        query::Access,
        resource::IsResource,
        system::SystemParam,
    },
    platform::collections::{HashMap, HashSet},
    prelude::*,
    render::sync_world::SyncToRenderWorld,
};

/// Their components are all for drawing.
const RENDERING_CRATES: [&str; 8] = [
    "bevy_anti_alias",
    "bevy_core_pipeline",
    "bevy_light",
    "bevy_pbr",
    "bevy_post_process",
    "bevy_solari",
    "bevy_sprite_render",
    "bevy_ui_render",
];

/// These change no picture, or only through a component that is read.
const IGNORED_COMPONENTS: [&str; 24] = [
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

/// What the system that draws reads.
#[derive(Resource, Default)]
pub struct SupportedComponents(pub Access);

#[derive(Default)]
pub struct ReportedFeatures {
    features: HashSet<String>,
    /// Whether each archetype met so far has a custom material.
    archetypes: HashMap<ArchetypeId, bool>,
    /// Those that have had no entity yet, of the first `seen`.
    empty_archetypes: Vec<ArchetypeId>,
    scanned_archetypes: usize,
}

#[derive(SystemParam)]
pub struct UnsupportedFeatures<'w, 's> {
    entities: &'w Entities,
    archetypes: &'w Archetypes,
    components: &'w Components,
    registry: Res<'w, AppTypeRegistry>,
    supported: Res<'w, SupportedComponents>,
    #[cfg(feature = "shaders")]
    custom_materials: Res<'w, crate::plugin::software::custom_materials::CustomMaterials>,
    reported: Local<'s, ReportedFeatures>,
}

impl UnsupportedFeatures<'_, '_> {
    pub fn warn(&mut self, feature: &str, stand_in: &str) {
        if !self.reported.features.contains(feature) {
            self.reported.features.insert(feature.to_owned());
            warn!("The software renderer cannot draw {feature}: {stand_in}.");
        }
    }

    /// Warns of every entity's components.
    pub fn check_all_entities(&mut self) {
        let mut due = std::mem::take(&mut self.reported.empty_archetypes);
        due.extend((self.reported.scanned_archetypes..self.archetypes.len()).map(ArchetypeId::new));
        self.reported.scanned_archetypes = self.archetypes.len();
        for id in due.extract_if(.., |id| !self.archetypes[*id].is_empty()) {
            if self.components.component_id::<IsResource>().is_none_or(|marker| !self.archetypes[id].contains(marker)) {
                self.check_archetype(id);
            }
        }
        self.reported.empty_archetypes = due;
    }

    /// Warns of the entity's components. Returns whether one of them is a custom material whose shaders cannot be reached.
    pub fn check_entity(&mut self, entity: Entity) -> bool {
        self.entities.get_spawned(entity).is_ok_and(|location| self.check_archetype(location.archetype_id))
    }

    fn check_archetype(&mut self, id: ArchetypeId) -> bool {
        if let Some(&has_custom_material) = self.reported.archetypes.get(&id) {
            return has_custom_material;
        }
        let mut has_custom_material = false;
        for name in
            self.archetypes[id].components().iter().filter_map(|&id| self.name_if_unsupported(id)).collect::<Vec<_>>()
        {
            match name.strip_prefix("MeshMaterial3d<").and_then(|rest| rest.strip_suffix('>')) {
                Some(material) => {
                    has_custom_material = true;
                    self.warn(&format!("the custom material {material}"), "its meshes are plain grey");
                }
                None if name.starts_with("MeshMaterial2d<") => {
                    self.warn(name, "it is left out without a SoftwareMaterial2dPlugin")
                }
                None if name.starts_with("MaterialNode<") => {
                    self.warn(name, "it is left out without a SoftwareUiMaterialPlugin")
                }
                None => self.warn(name, "it is left out"),
            }
        }
        self.reported.archetypes.insert(id, has_custom_material);
        has_custom_material
    }

    /// Only a registered type has a name.
    fn name_if_unsupported(&self, id: ComponentId) -> Option<&'static str> {
        #[cfg(feature = "shaders")]
        if self.custom_materials.component_ids.contains(&id) {
            return None;
        }
        let (info, read) = (self.components.get_info(id)?, &self.supported.0);
        let path = self.registry.read().get(info.type_id()?)?.type_info().type_path_table();
        let (owner, sync) =
            (path.crate_name().unwrap_or_default(), self.components.component_id::<SyncToRenderWorld>());
        let is_extracted = info.required_components().iter_ids().any(|required| Some(required) == sync);
        let needs_one = |required| {
            self.components
                .get_info(required)
                .is_some_and(|info| info.required_components().iter_ids().any(|id| Some(id) == sync))
        };
        // One that requires a camera or a light is extracted only because those are.
        let is_drawn = RENDERING_CRATES.contains(&owner)
            || (is_extracted && !info.required_components().iter_ids().any(needs_one));
        (is_drawn && !read.has_read(id) && !read.has_archetypal(id) && !IGNORED_COMPONENTS.contains(&path.short_path()))
            .then_some(path.short_path())
    }
}
