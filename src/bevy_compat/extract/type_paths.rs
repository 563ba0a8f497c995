//! Names Bevy's rendering components in a game that has not registered them.
//!
//! Without its `reflect_auto_register` feature, Bevy registers almost none of its components: only the generic ones,
//! such as `MeshMaterial3d`, and a few others. They are named here and not registered, since registering a component
//! would also put it into the game's saved scenes.

use std::any::TypeId;

use bevy::{
    anti_alias, core_pipeline, light, pbr, post_process,
    reflect::{TypePath, TypePathTable},
    sprite_render,
};

/// Expands to the type path of whichever of the types has this id.
macro_rules! find_type_path {
    ($type_id:expr; $($(#[$condition:meta])* $component:ty),* $(,)?) => {
        [$($(#[$condition])* type_path_if::<$component>($type_id)),*].into_iter().flatten().next()
    };
}

fn type_path_if<T: TypePath>(type_id: TypeId) -> Option<TypePathTable> {
    (type_id == TypeId::of::<T>()).then(TypePathTable::of::<T>)
}

/// The type path of a reflected component of the [`RENDERING_CRATES`](super::components::RENDERING_CRATES).
///
/// It leaves out the [`IGNORED_COMPONENTS`](super::components::IGNORED_COMPONENTS), and those behind a feature of
/// Bevy's that ours do not turn on, such as `meshlet`.
pub fn rendering_component_path(type_id: TypeId) -> Option<TypePathTable> {
    find_type_path!(
        type_id;
        anti_alias::contrast_adaptive_sharpening::ContrastAdaptiveSharpening,
        anti_alias::contrast_adaptive_sharpening::DenoiseCas,
        anti_alias::fxaa::Fxaa,
        anti_alias::smaa::Smaa,
        anti_alias::taa::TemporalAntiAliasing,
        core_pipeline::prepass::DeferredPrepassDoubleBuffer,
        core_pipeline::prepass::DepthPrepassDoubleBuffer,
        core_pipeline::prepass::NoBackgroundMotionVectors,
        core_pipeline::schedule::RootNonCameraView,
        core_pipeline::tonemapping::DebandDither,
        core_pipeline::tonemapping::Tonemapping,
        light::AmbientLight,
        light::CascadeShadowConfig,
        light::Cascades,
        light::ClusteredDecal,
        light::DirectionalLight,
        light::DirectionalLightTexture,
        light::EnvironmentMapLight,
        light::FogVolume,
        light::GeneratedEnvironmentMapLight,
        light::IrradianceVolume,
        light::LightProbe,
        light::NotShadowCaster,
        light::NotShadowReceiver,
        light::ParallaxCorrection,
        light::PointLight,
        light::PointLightTexture,
        light::RectLight,
        light::ShadowFilteringMethod,
        light::Skybox,
        light::SpotLight,
        light::SpotLightTexture,
        light::TransmittedShadowReceiver,
        light::VolumetricFog,
        light::VolumetricLight,
        light::gizmos::ShowLightGizmo,
        pbr::AtmosphereSettings,
        pbr::ContactShadows,
        pbr::DistanceFog,
        pbr::GpuAtmosphereSettings,
        pbr::Lightmap,
        pbr::ScreenSpaceAmbientOcclusion,
        pbr::ScreenSpaceReflections,
        pbr::ScreenSpaceTransmission,
        pbr::decal::ForwardDecal,
        pbr::wireframe::Mesh3dWireframe,
        post_process::auto_exposure::AutoExposure,
        post_process::bloom::Bloom,
        post_process::dof::DepthOfField,
        post_process::effect_stack::ChromaticAberration,
        post_process::effect_stack::LensDistortion,
        post_process::effect_stack::Vignette,
        post_process::motion_blur::MotionBlur,
        sprite_render::Mesh2dWireframe,
        sprite_render::TilemapChunk,
        sprite_render::TilemapChunkTileData,
        #[cfg(feature = "shaders")]
        bevy::ui_render::BoxShadowSamples,
        #[cfg(feature = "shaders")]
        bevy::ui_render::UiAntiAlias,
    )
}

// Without `shaders` the build's registry has components of `bevy_ui_render` that the list cannot name.
#[cfg(all(test, feature = "shaders"))]
mod tests {
    use bevy::prelude::*;

    use super::*;
    use crate::bevy_compat::extract::components::{IGNORED_COMPONENTS, RENDERING_CRATES};

    /// These are behind features that the tests' build has, and a game's may lack.
    const BEHIND_OTHER_FEATURES: [&str; 1] = ["UiDebugOptions"];

    /// Tests are built with `reflect_auto_register`, so the registry knows every reflected type that is not generic.
    #[test]
    fn every_rendering_component_that_bevy_would_register_has_a_name() {
        let registry = AppTypeRegistry::new_with_derived_types();
        let registry = registry.read();
        assert!(registry.contains(TypeId::of::<light::VolumetricLight>()));

        let mut unnamed = Vec::new();
        for (registration, _) in registry.iter_with_data::<ReflectComponent>() {
            let path = registration.type_info().type_path_table();
            // Resources are components too, but get no warning.
            let needs_name = RENDERING_CRATES.contains(&path.crate_name().unwrap_or_default())
                && !IGNORED_COMPONENTS.contains(&path.short_path())
                && !BEHIND_OTHER_FEATURES.contains(&path.short_path())
                && !registration.contains::<ReflectResource>();
            if needs_name && rendering_component_path(registration.type_id()).is_none() {
                unnamed.push(path.path());
            }
        }
        assert_eq!(unnamed, [""; 0]);
    }
}
