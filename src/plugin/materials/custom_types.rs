//! The game's material types other than `StandardMaterial`, found in its type registry.

use std::{any::TypeId, sync::Arc};

use bevy::{
    asset::{StrongHandle, UntypedAssetId, uuid::Uuid},
    ecs::{archetype::Archetype, component::ComponentId},
    prelude::*,
    reflect::{TypePath, TypeRegistration},
};

use crate::plugin::common::change_detection::TickRange;

/// One custom material type, `M`.
#[derive(Clone)]
pub struct CustomMaterialType {
    /// Of `M`, without its modules.
    pub name: &'static str,
    pub asset_type_id: TypeId,
    /// Of `MeshMaterial3d<M>`.
    pub component_id: ComponentId,
    reflect: ReflectComponent,
}

impl CustomMaterialType {
    fn new(registration: &TypeRegistration, reflect: &ReflectComponent, world: &mut World) -> Option<Self> {
        let asset = registration.type_info().generics().first()?.ty();
        let component = reflect.register_component(world);
        Some(Self {
            name: asset.short_path(),
            asset_type_id: asset.id(),
            component_id: component,
            reflect: reflect.clone(),
        })
    }

    /// Whether the entity's material of this type was set after its `Mesh3d` last changed. Bevy marks that as changed
    /// for a new material only in the next `PostUpdate`.
    #[cfg(feature = "shaders")]
    pub fn is_newer_than_mesh(&self, entity: EntityRef, now: bevy::ecs::change_detection::Tick) -> bool {
        let ticks = entity.get_change_ticks_by_id(self.component_id).zip(entity.get_change_ticks::<Mesh3d>());
        ticks.is_some_and(|(material, mesh)| material.is_changed(mesh.changed, now))
    }

    /// The entity's material of this type. Reflection does not reach a material, but it does reach into its handle.
    pub fn material_id(&self, entity: EntityRef) -> Option<UntypedAssetId> {
        let handle = self.reflect.reflect(entity)?.reflect_ref().as_tuple_struct().ok()?.field(0)?;
        let inside = handle.reflect_ref().as_enum().ok()?.field_at(0)?;
        match inside.try_downcast_ref::<Arc<StrongHandle>>() {
            Some(strong) => Some(UntypedHandle::Strong(strong.clone()).id()),
            None => {
                Some(UntypedAssetId::Uuid { type_id: self.asset_type_id, uuid: *inside.try_downcast_ref::<Uuid>()? })
            }
        }
    }
}

#[derive(Resource, Default)]
pub struct CustomMaterialTypes(Vec<CustomMaterialType>);

impl CustomMaterialTypes {
    /// Call it once every plugin has been added. `MaterialPlugin` registers its component.
    pub fn from_type_registry(world: &mut World) -> Self {
        type Standard = MeshMaterial3d<StandardMaterial>;
        let Some(registry) = world.get_resource::<AppTypeRegistry>().cloned() else { return default() };
        let registry = registry.read();
        let others = registry.iter_with_data::<ReflectComponent>().filter(|(registration, _)| {
            let path = registration.type_info().type_path_table();
            (path.module_path(), path.ident()) == (Standard::module_path(), Standard::type_ident())
                && !registration.type_info().is::<Standard>()
        });
        Self(
            others
                .filter_map(|(registration, reflect)| CustomMaterialType::new(registration, reflect, world))
                .collect(),
        )
    }

    pub fn iter(&self) -> impl Iterator<Item = &CustomMaterialType> {
        self.0.iter()
    }

    /// The custom materials that these entities have.
    #[inline]
    pub fn types_in(&self, archetype: &Archetype) -> impl Iterator<Item = &CustomMaterialType> {
        self.iter().filter(|material| archetype.contains(material.component_id))
    }

    #[inline]
    pub fn count_in(&self, archetype: &Archetype) -> usize {
        self.types_in(archetype).count()
    }

    /// The name of these entities' custom material type.
    pub fn name_in(&self, archetype: &Archetype) -> Option<&'static str> {
        Some(self.types_in(archetype).next()?.name)
    }

    /// Whether the entity has been given a custom material since then.
    pub fn has_changed(&self, entity: EntityRef, since: TickRange) -> bool {
        let mut ticks = self.iter().filter_map(|material| entity.get_change_ticks_by_id(material.component_id));
        ticks.any(|ticks| since.contains(ticks.changed))
    }

    /// The entity's custom material, if it has one.
    pub fn material_id(&self, entity: EntityRef) -> Option<UntypedAssetId> {
        self.types_in(entity.archetype()).next()?.material_id(entity)
    }
}

/// Whether Bevy draws it after the opaque meshes, in the order of their centres, and writes no depth.
pub fn is_blended(material: &StandardMaterial) -> bool {
    !matches!(material.alpha_mode, AlphaMode::Opaque | AlphaMode::Mask(_) | AlphaMode::AlphaToCoverage)
}
