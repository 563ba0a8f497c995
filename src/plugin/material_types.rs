//! The game's material types other than `StandardMaterial`, found in its type registry.

use bevy::{
    ecs::{archetype::Archetype, component::ComponentId},
    prelude::*,
    reflect::TypePath,
};

#[derive(Resource, Default)]
pub struct MaterialTypes(Vec<(ComponentId, ReflectComponent)>);

impl MaterialTypes {
    /// Call it once every plugin has been added. `MaterialPlugin` registers its component.
    pub fn find(world: &mut World) -> Self {
        type Standard = MeshMaterial3d<StandardMaterial>;
        let Some(registry) = world.get_resource::<AppTypeRegistry>().cloned() else { return default() };
        let registry = registry.read();
        let others = registry.iter_with_data::<ReflectComponent>().filter(|(registration, _)| {
            let path = registration.type_info().type_path_table();
            (path.module_path(), path.ident()) == (Standard::module_path(), Standard::type_ident())
                && !registration.type_info().is::<Standard>()
        });
        Self(others.map(|(_, component)| (component.register_component(world), component.clone())).collect())
    }

    #[cfg(feature = "shaders")]
    pub fn iter(&self) -> impl Iterator<Item = (ComponentId, &ReflectComponent)> {
        self.0.iter().map(|(id, component)| (*id, component))
    }

    /// How many custom materials these entities have.
    #[inline]
    pub fn count_in(&self, archetype: &Archetype) -> usize {
        self.0.iter().filter(|&&(id, _)| archetype.contains(id)).count()
    }

    /// A number that stands for the entity's custom material, if it has one.
    pub fn fingerprint(&self, entity: EntityRef) -> Option<u64> {
        let (_, component) = self.0.iter().find(|&&(id, _)| entity.contains_id(id))?;
        component.reflect(entity)?.reflect_ref().as_tuple_struct().ok()?.field(0)?.reflect_hash()
    }
}

/// Whether Bevy draws it after the opaque meshes, in the order of their centres, and writes no depth.
pub fn is_blended(material: &StandardMaterial) -> bool {
    !matches!(material.alpha_mode, AlphaMode::Opaque | AlphaMode::Mask(_) | AlphaMode::AlphaToCoverage)
}
