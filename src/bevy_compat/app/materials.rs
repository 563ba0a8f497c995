//! Reaches materials whose types we do not know, and Bevy's private settings for them, by reflection.
//!
//! None of this needs Bevy's `reflect_auto_register` feature. `MaterialPlugin<M>` registers `MeshMaterial3d<M>` by
//! hand, in `bevy_pbr/src/material.rs`, and the other functions read values without the registry.

use std::{any::TypeId, sync::Arc};

use bevy::{
    asset::{StrongHandle, UntypedAssetId, uuid::Uuid},
    material::OpaqueRendererMethod,
    pbr::DefaultOpaqueRendererMethod,
    prelude::*,
    reflect::{Type, TypePath, TypeRegistration, tuple_struct::GetTupleStructField},
};

/// A `depth_bias` of a smaller magnitude than this leaves depth as it is, since it is truncated to an integer.
/// From `StandardMaterialKey` in `bevy_pbr/src/pbr_material.rs`.
pub const MIN_EFFECTIVE_DEPTH_BIAS: f32 = 1.0;

/// `M`, if the registered type is `MeshMaterial3d<M>`. From `bevy_pbr/src/mesh_material.rs`.
pub fn material_type_of(registration: &TypeRegistration) -> Option<&'static Type> {
    // All instances of a generic type have the same module and identifier.
    type AnyInstance = MeshMaterial3d<StandardMaterial>;
    let info = registration.type_info();
    let path = info.type_path_table();
    if path.module_path() != AnyInstance::module_path() || path.ident() != AnyInstance::type_ident() {
        return None;
    }
    Some(info.generics().first()?.ty())
}

/// The asset that a `MeshMaterial3d<M>` names, given the type id of `M`.
///
/// A material need not be reflected, but its handle is. The component's only field is the handle, and the first field
/// of each of the handle's variants identifies the asset. From `bevy_asset/src/handle.rs`.
pub fn material_id_in(component: &dyn Reflect, material_type: TypeId) -> Option<UntypedAssetId> {
    let handle = component.reflect_ref().as_tuple_struct().ok()?.field(0)?;
    let identifier = handle.reflect_ref().as_enum().ok()?.field_at(0)?;
    if let Some(strong) = identifier.try_downcast_ref::<Arc<StrongHandle>>() {
        return Some(UntypedHandle::Strong(strong.clone()).id());
    }
    let uuid = *identifier.try_downcast_ref::<Uuid>()?;
    Some(UntypedAssetId::Uuid { type_id: material_type, uuid })
}

/// Whether materials whose method is `Auto` are deferred. The resource has no getter for its one private field.
/// From `bevy_pbr/src/material.rs`.
pub fn is_deferred_by_default(method: &DefaultOpaqueRendererMethod) -> bool {
    method.get_field::<OpaqueRendererMethod>(0) == Some(&OpaqueRendererMethod::Deferred)
}

#[cfg(test)]
mod tests {
    use bevy::{pbr::StandardMaterialKey, reflect::TypeRegistry, render::render_resource::AsBindGroup};

    use super::*;
    use crate::bevy_compat::source::BevyFile;

    #[derive(Asset, AsBindGroup, TypePath, Clone)]
    struct Toon {}

    impl Material for Toon {}

    #[test]
    fn material_plugins_register_their_components_without_auto_registration() {
        let mut app = App::new();
        // This is the registry that an app starts with when the feature is off.
        app.insert_resource(AppTypeRegistry::default());
        app.add_plugins((AssetPlugin::default(), MaterialPlugin::<Toon>::default()));

        let registry = app.world().resource::<AppTypeRegistry>().read();
        let components = registry.iter_with_data::<ReflectComponent>();
        let found: Vec<_> = components.filter_map(|(registration, _)| material_type_of(registration)).collect();
        assert!(matches!(found[..], [only] if only.is::<Toon>() && only.short_path() == "Toon"));
    }

    #[test]
    fn another_generic_type_is_no_material_component() {
        let mut registry = TypeRegistry::empty();
        registry.register::<Handle<Toon>>();
        assert!(registry.iter().all(|registration| material_type_of(registration).is_none()));
    }

    #[test]
    fn both_kinds_of_handle_give_their_ids() {
        let mut materials = Assets::<Toon>::default();
        for handle in [materials.add(Toon {}), Handle::from(Uuid::from_u128(7))] {
            let expected = handle.id().untyped();
            assert_eq!(material_id_in(&MeshMaterial3d(handle), TypeId::of::<Toon>()), Some(expected));
        }
    }

    #[test]
    fn the_default_method_is_read_from_its_private_field() {
        assert!(is_deferred_by_default(&DefaultOpaqueRendererMethod::deferred()));
        assert!(!is_deferred_by_default(&DefaultOpaqueRendererMethod::forward()));
    }

    #[test]
    fn a_small_depth_bias_does_not_reach_the_pipeline() {
        let key = |depth_bias| StandardMaterialKey::from(&StandardMaterial { depth_bias, ..default() }).bits();
        for sign in [-1.0, 1.0] {
            assert_eq!(key(sign * MIN_EFFECTIVE_DEPTH_BIAS.next_down()), key(0.0));
            assert_ne!(key(sign * MIN_EFFECTIVE_DEPTH_BIAS), key(0.0));
        }
    }

    /// `is_blended` in `plugin/materials/custom_types.rs` mirrors this.
    #[test]
    fn four_alpha_modes_are_drawn_in_the_transparent_phase() {
        BevyFile::open("bevy_pbr/src/material.rs").assert_contains(
            "AlphaMode::Blend | AlphaMode::Premultiplied | AlphaMode::Add | AlphaMode::Multiply => {
                RenderPhaseType::Transparent",
        );
    }
}
