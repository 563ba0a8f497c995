//! The game's material types other than `StandardMaterial`, found in its type registry.

use std::any::TypeId;

use bevy::{
    asset::UntypedAssetId,
    ecs::{archetype::Archetype, change_detection::Tick, component::ComponentId},
    prelude::*,
};

use crate::{
    bevy_compat::app::materials::{material_id_in, material_type_of},
    plugin::common::change_detection::TickRange,
};

/// One custom material type, `M`.
#[derive(Clone)]
pub struct CustomMaterialType {
    /// The name of `M`, without its modules.
    pub name: &'static str,
    /// The type id of `M`.
    pub asset_type_id: TypeId,
    /// The id of `MeshMaterial3d<M>`.
    pub component_id: ComponentId,
    /// Reads that component from an entity.
    reflect: ReflectComponent,
}

impl CustomMaterialType {
    /// When the entity's material of this type was last set. `None` if it has none.
    fn last_changed(&self, entity: EntityRef) -> Option<Tick> {
        Some(entity.get_change_ticks_by_id(self.component_id)?.changed)
    }

    /// Whether the entity's material of this type was set after its `Mesh3d` last changed. Bevy marks that as changed
    /// for a new material only in the next `PostUpdate`.
    #[cfg(feature = "shaders")]
    pub fn is_newer_than_mesh(&self, entity: EntityRef, now: Tick) -> bool {
        let Some(mesh_ticks) = entity.get_change_ticks::<Mesh3d>() else { return false };
        self.last_changed(entity).is_some_and(|tick| tick.is_newer_than(mesh_ticks.changed, now))
    }

    /// The entity's material of this type.
    pub fn material_id(&self, entity: EntityRef) -> Option<UntypedAssetId> {
        material_id_in(self.reflect.reflect(entity)?, self.asset_type_id)
    }
}

/// All of the game's custom material types. It is empty until the first frame starts.
#[derive(Resource, Default)]
pub struct CustomMaterialTypes(Vec<CustomMaterialType>);

impl CustomMaterialTypes {
    /// Finds the types by the components that their `MaterialPlugin`s register. Call it once every plugin has been
    /// added.
    pub fn from_type_registry(world: &mut World) -> Self {
        // The registry's handle is cloned, so that the world can be borrowed to register components.
        let Some(registry) = world.get_resource::<AppTypeRegistry>().cloned() else { return default() };

        let mut types = Vec::new();
        for (registration, reflect) in registry.read().iter_with_data::<ReflectComponent>() {
            if let Some(material) = material_type_of(registration)
                && !material.is::<StandardMaterial>()
            {
                types.push(CustomMaterialType {
                    name: material.short_path(),
                    asset_type_id: material.id(),
                    component_id: reflect.register_component(world),
                    reflect: reflect.clone(),
                });
            }
        }
        Self(types)
    }

    pub fn iter(&self) -> impl Iterator<Item = &CustomMaterialType> {
        self.0.iter()
    }

    /// The custom material types that the entities of an archetype have.
    #[inline]
    pub fn types_in(&self, archetype: &Archetype) -> impl Iterator<Item = &CustomMaterialType> {
        self.iter().filter(|material| archetype.contains(material.component_id))
    }

    /// How many custom materials each entity of an archetype has.
    #[inline]
    pub fn count_in(&self, archetype: &Archetype) -> usize {
        self.types_in(archetype).count()
    }

    /// The name of an archetype's first custom material type.
    pub fn name_in(&self, archetype: &Archetype) -> Option<&'static str> {
        Some(self.types_in(archetype).next()?.name)
    }

    /// Whether the entity has been given a custom material within `since`.
    pub fn has_changed(&self, entity: EntityRef, since: TickRange) -> bool {
        self.iter().filter_map(|material| material.last_changed(entity)).any(|tick| since.contains(tick))
    }

    /// The entity's custom material, if it has one.
    pub fn material_id(&self, entity: EntityRef) -> Option<UntypedAssetId> {
        self.types_in(entity.archetype()).next()?.material_id(entity)
    }
}

/// Whether Bevy draws a material after the opaque meshes, in the order of their centres, and writes no depth.
///
/// This mirrors the choice of a `RenderPhaseType` in `prepare_asset`, in `bevy_pbr/src/material.rs`.
pub fn is_blended(material: &StandardMaterial) -> bool {
    !matches!(material.alpha_mode, AlphaMode::Opaque | AlphaMode::Mask(_) | AlphaMode::AlphaToCoverage)
}
