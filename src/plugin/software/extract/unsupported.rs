//! Gives one warning for each thing that the software renderer does not draw.
//!
//! A component is such a thing if Bevy's renderer has a use for it and the system that draws here does not read it. So
//! one that Bevy or a plugin adds needs no entry in a list. Components are checked once for each archetype.

use bevy::{
    ecs::{
        archetype::{ArchetypeId, Archetypes},
        component::{ComponentId, ComponentInfo, Components},
        entity::Entities,
        query::Access,
        resource::IsResource,
        system::SystemParam,
    },
    platform::collections::{HashMap, HashSet},
    prelude::*,
    reflect::TypePathTable,
    render::sync_world::SyncToRenderWorld,
};

use crate::bevy_compat::extract::{
    components::{IGNORED_COMPONENTS, MaterialComponent, RENDERING_CRATES},
    type_paths::rendering_component_path,
};
#[cfg(feature = "shaders")]
use crate::plugin::software::custom_materials::CustomMaterials;

/// The components that the system that draws has access to.
#[derive(Resource, Default)]
pub struct SupportedComponents(pub Access);

/// What has been checked and warned of so far.
#[derive(Default)]
pub struct ReportedFeatures {
    features: HashSet<String>,
    /// The archetypes that have been checked, and whether each needs the fallback material.
    archetypes: HashMap<ArchetypeId, bool>,
    /// How many of the world's archetypes have been scanned. The world only ever adds to them.
    scanned_archetypes: usize,
    /// The scanned archetypes that have had no entity yet. They are checked once they have one.
    empty_archetypes: Vec<ArchetypeId>,
}

/// Finds what is not drawn, and warns of it.
#[derive(SystemParam)]
pub struct UnsupportedFeatures<'w, 's> {
    entities: &'w Entities,
    archetypes: &'w Archetypes,
    components: &'w Components,
    registry: Res<'w, AppTypeRegistry>,
    supported: Res<'w, SupportedComponents>,
    #[cfg(feature = "shaders")]
    custom_materials: Res<'w, CustomMaterials>,
    reported: Local<'s, ReportedFeatures>,
}

impl UnsupportedFeatures<'_, '_> {
    /// Warns of a feature, the first time that it is met. `outcome` is a clause that says what is drawn in its place.
    pub fn warn(&mut self, feature: &str, outcome: &str) {
        if !self.reported.features.contains(feature) {
            self.reported.features.insert(feature.to_owned());
            warn!("The software renderer cannot draw {feature}: {outcome}.");
        }
    }

    /// Warns of the components of every entity in the world.
    pub fn check_all_entities(&mut self) {
        // Only new archetypes, and those that were empty so far, can have anything left to report.
        let mut unchecked = std::mem::take(&mut self.reported.empty_archetypes);
        unchecked.extend((self.reported.scanned_archetypes..self.archetypes.len()).map(ArchetypeId::new));
        self.reported.scanned_archetypes = self.archetypes.len();

        for id in unchecked.extract_if(.., |id| !self.archetypes[*id].is_empty()) {
            // Resources are entities too, but are not drawn.
            let resource_marker = self.components.component_id::<IsResource>();
            let is_resource = resource_marker.is_some_and(|marker| self.archetypes[id].contains(marker));
            if !is_resource {
                self.check_archetype(id);
            }
        }
        self.reported.empty_archetypes = unchecked;
    }

    /// Warns of one entity's components. Returns whether it needs the fallback material: whether it has a custom 3D
    /// material whose shaders cannot be reached.
    pub fn check_entity(&mut self, entity: Entity) -> bool {
        self.entities.get_spawned(entity).is_ok_and(|location| self.check_archetype(location.archetype_id))
    }

    /// Does the work of [`check_entity`](Self::check_entity), once for each archetype.
    fn check_archetype(&mut self, id: ArchetypeId) -> bool {
        if let Some(&needs_fallback_material) = self.reported.archetypes.get(&id) {
            return needs_fallback_material;
        }

        let mut needs_fallback_material = false;
        let archetypes = self.archetypes;
        for &component in archetypes[id].components() {
            let Some(name) = self.name_if_unsupported(component) else { continue };
            match MaterialComponent::from_short_path(name) {
                Some(MaterialComponent::Mesh3d(material)) => {
                    needs_fallback_material = true;
                    self.warn(&format!("the custom material {material}"), "its meshes are plain grey");
                }
                Some(MaterialComponent::Mesh2d) => self.warn(name, "it is left out without a SoftwareMaterial2dPlugin"),
                Some(MaterialComponent::UiNode) => self.warn(name, "it is left out without a SoftwareUiMaterialPlugin"),
                None => self.warn(name, "it is left out"),
            }
        }
        self.reported.archetypes.insert(id, needs_fallback_material);
        needs_fallback_material
    }

    /// The short type path of a component that Bevy would draw and the software renderer does not.
    fn name_if_unsupported(&self, id: ComponentId) -> Option<&'static str> {
        #[cfg(feature = "shaders")]
        if self.custom_materials.component_ids.contains(&id) {
            return None;
        }
        let info = self.components.get_info(id)?;
        let path = self.type_path_of(info)?;

        let is_for_drawing =
            RENDERING_CRATES.contains(&path.crate_name().unwrap_or_default()) || self.is_extracted_for_itself(info);
        // A component that is only tested with `Has` counts as read too.
        let is_read = self.supported.0.has_read(id) || self.supported.0.has_archetypal(id);
        let is_ignored = IGNORED_COMPONENTS.contains(&path.short_path());
        (is_for_drawing && !is_read && !is_ignored).then_some(path.short_path())
    }

    /// Bevy's own rendering components always have a name. Any other has one only if its type is registered.
    fn type_path_of(&self, info: &ComponentInfo) -> Option<TypePathTable> {
        let type_id = info.type_id()?;
        match self.registry.read().get(type_id) {
            Some(registration) => Some(*registration.type_info().type_path_table()),
            None => rendering_component_path(type_id),
        }
    }

    /// Whether a component brings its entity into the render world. One that requires a camera or a light does so only
    /// because those do, and does not count.
    fn is_extracted_for_itself(&self, info: &ComponentInfo) -> bool {
        let Some(sync_marker) = self.components.component_id::<SyncToRenderWorld>() else { return false };
        let is_extracted = |info: &ComponentInfo| info.required_components().iter_ids().any(|id| id == sync_marker);

        let mut required = info.required_components().iter_ids().filter_map(|id| self.components.get_info(id));
        is_extracted(info) && !required.any(is_extracted)
    }
}
