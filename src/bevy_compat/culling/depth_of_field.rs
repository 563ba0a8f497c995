//! Finds Bevy's `DepthOfField` component, whose crate a game may do without.

use bevy::{
    ecs::component::{ComponentId, Components},
    reflect::TypeRegistry,
};

/// From `bevy_post_process/src/dof/mod.rs`.
const TYPE_NAME: &str = "DepthOfField";

/// The component's id, if the world has one for it.
pub fn depth_of_field_id(registry: &TypeRegistry, components: &Components) -> Option<ComponentId> {
    let registration = registry.get_with_short_type_path(TYPE_NAME)?;
    components.get_id(registration.type_id())
}

#[cfg(all(test, feature = "software"))]
mod tests {
    use bevy::{post_process::dof::DepthOfField, reflect::TypePath};

    use super::*;

    #[test]
    fn the_name_is_that_of_the_real_type() {
        assert_eq!(DepthOfField::short_type_path(), TYPE_NAME);
    }
}
