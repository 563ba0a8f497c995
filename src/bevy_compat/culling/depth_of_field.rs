//! Finds Bevy's `DepthOfField` component, whose crate a game may do without.
//!
//! Our feature `software` brings that crate in, and the real type is used. Otherwise the type is looked up by name,
//! which works only if it is in the type registry. Bevy does not register it by hand, so that takes either its feature
//! `reflect_auto_register` or a game that registers it.

#[cfg(any(test, not(feature = "software")))]
use std::any::TypeId;

#[cfg(any(test, not(feature = "software")))]
use bevy::reflect::Reflect;
use bevy::{
    ecs::{
        archetype::Archetype,
        component::{ComponentId, Components},
    },
    reflect::TypeRegistry,
};

/// The whole path, since a game may have a type of its own with the short one.
/// From `bevy_post_process/src/dof/mod.rs`.
#[cfg(any(test, not(feature = "software")))]
const TYPE_PATH: &str = "bevy_post_process::dof::DepthOfField";

/// Nothing registers this type by hand, so it is in a registry only if types are registered automatically.
#[cfg(any(test, not(feature = "software")))]
#[derive(Reflect)]
struct AutoRegistrationProbe;

/// What is known of the `DepthOfField` component in one world.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DepthOfFieldLookup {
    /// No entity has it.
    Unused,
    Found(ComponentId),
    /// It cannot be looked up, so any camera may have it.
    #[cfg(any(test, not(feature = "software")))]
    Unknown,
}

impl DepthOfFieldLookup {
    #[cfg(feature = "software")]
    pub fn new(_registry: &TypeRegistry, components: &Components) -> Self {
        components.component_id::<bevy::post_process::dof::DepthOfField>().map_or(Self::Unused, Self::Found)
    }

    #[cfg(not(feature = "software"))]
    pub fn new(registry: &TypeRegistry, components: &Components) -> Self {
        Self::by_name(registry, components)
    }

    #[cfg(any(test, not(feature = "software")))]
    fn by_name(registry: &TypeRegistry, components: &Components) -> Self {
        match registry.get_with_type_path(TYPE_PATH) {
            Some(registration) => components.get_id(registration.type_id()).map_or(Self::Unused, Self::Found),
            // The type would have been registered too, so the game is built without it.
            None if registry.contains(TypeId::of::<AutoRegistrationProbe>()) => Self::Unused,
            None => Self::Unknown,
        }
    }

    /// Whether a camera with these components may have depth of field.
    pub fn may_be_in(self, camera: &Archetype) -> bool {
        match self {
            Self::Unused => false,
            Self::Found(id) => camera.contains(id),
            #[cfg(any(test, not(feature = "software")))]
            Self::Unknown => true,
        }
    }
}

#[cfg(all(test, feature = "software"))]
mod tests {
    use bevy::{post_process::dof::DepthOfField, prelude::*};

    use super::*;

    /// The tests are built with `reflect_auto_register`.
    #[test]
    fn automatic_registration_takes_in_the_type_and_the_probe() {
        let mut world = World::new();
        let id = world.register_component::<DepthOfField>();
        let registry = AppTypeRegistry::new_with_derived_types();
        assert!(registry.read().contains(TypeId::of::<AutoRegistrationProbe>()));
        assert_eq!(DepthOfFieldLookup::by_name(&registry.read(), world.components()), DepthOfFieldLookup::Found(id));
    }

    #[test]
    fn a_missing_name_proves_nothing_without_automatic_registration() {
        let mut world = World::new();
        let camera = world.spawn_empty().id();
        let mut registry = TypeRegistry::new();
        let may_have_it = |registry: &TypeRegistry| {
            DepthOfFieldLookup::by_name(registry, world.components()).may_be_in(world.entity(camera).archetype())
        };
        assert!(may_have_it(&registry));
        registry.register::<AutoRegistrationProbe>();
        assert!(!may_have_it(&registry));
    }

    #[test]
    fn the_real_type_needs_no_registry() {
        let mut world = World::new();
        let id = world.register_component::<DepthOfField>();
        assert_eq!(DepthOfFieldLookup::new(&TypeRegistry::empty(), world.components()), DepthOfFieldLookup::Found(id));
    }
}
