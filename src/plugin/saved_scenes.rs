//! Lets scenes that were saved with any release load.
//!
//! A scene names a component by its type path and its fields. So each reflected type pins its path with `#[type_path]`,
//! wherever its file is. The first release had other paths for some. For each of those a *stand-in* is registered, with
//! that release's path and fields, and Bevy converts what it reads into the current type.

use std::time::Duration;

use bevy::{
    prelude::*,
    reflect::{FromType, GetTypeRegistration, ReflectFromReflect, TypePath},
};

/// Declares a stand-in. Its short path is its whole path, which leaves the short one to the current type.
macro_rules! stand_in {
    ($module:literal, $name:ident $($fields:tt)*) => {
        #[derive(Reflect)]
        #[reflect(type_path = false, no_auto_register)]
        struct $name $($fields)*

        impl TypePath for $name {
            fn type_path() -> &'static str {
                concat!($module, "::", stringify!($name))
            }

            fn short_type_path() -> &'static str {
                Self::type_path()
            }

            fn type_ident() -> Option<&'static str> {
                Some(stringify!($name))
            }
        }
    };
}

stand_in!("bevy_sightline::plugin::culling", CullingSettings { frustum: bool, octree: bool, occlusion: bool });
stand_in!("bevy_sightline::plugin::culling", NeverOccluded;);
stand_in!("bevy_sightline::plugin::level", StaticLevel;);
stand_in!("bevy_sightline::plugin::level", Occluder;);
stand_in!("bevy_sightline::plugin::level", NeverOccludes;);
stand_in!(
    "bevy_sightline::plugin::level",
    LevelStatus {
        ready: bool,
        progress: f32,
        meshes: usize,
        tree_meshes: usize,
        triangles: usize,
        polygons: usize,
        nodes: usize,
        depth: usize,
        bytes: usize,
        build_time: Duration,
        builds: u64,
    }
);
#[cfg(feature = "software")]
stand_in!(
    "bevy_sightline::plugin::software",
    SoftwareCamera {
        method: crate::Method,
        render_scale: f32,
        anti_aliasing: bool,
        debug_view: crate::DebugView,
        max_threads: usize,
    }
);
#[cfg(feature = "software")]
stand_in!("bevy_sightline::plugin::software", HiddenLineCamera { hidden: crate::HiddenLines, crease_angle: f32 });

/// Registers every reflected type of the crate, whether or not the game has `reflect_auto_register`. Any plugin may
/// call it.
pub fn register(app: &mut App) {
    register_scene_types(app);
    register_other_types(app);
}

/// Registers the components and resources that a scene may hold. Bevy registers the types of their fields with them.
fn register_scene_types(app: &mut App) {
    register_with_legacy_type::<crate::CullingSettings, CullingSettings>(app);
    register_with_legacy_type::<crate::NeverOccluded, NeverOccluded>(app);
    register_with_legacy_type::<crate::StaticLevel, StaticLevel>(app);
    register_with_legacy_type::<crate::Occluder, Occluder>(app);
    register_with_legacy_type::<crate::NeverOccludes, NeverOccludes>(app);
    register_with_legacy_type::<crate::LevelStatus, LevelStatus>(app);
    app.register_type::<crate::SolidMaterial>().register_type::<crate::SightlineStats>();
    #[cfg(feature = "software")]
    {
        register_with_legacy_type::<crate::SoftwareCamera, SoftwareCamera>(app);
        register_with_legacy_type::<crate::HiddenLineCamera, HiddenLineCamera>(app);
        app.register_type::<crate::ActiveRenderer>();
    }
    #[cfg(feature = "debug_ui")]
    app.register_type::<crate::SightlineDebug>();
}

/// Registers the types that are in no reflected field of those. A game may still inspect them.
fn register_other_types(app: &mut App) {
    app.register_type::<crate::ShadowMapCaching>().register_type::<crate::ShadowMapStats>();
    app.register_type::<crate::CameraStats>().register_type::<crate::RayHit>();
    #[cfg(feature = "software")]
    app.register_type::<crate::RendererChoice>()
        .register_type::<crate::SoftwareFrame>()
        .register_type::<crate::RenderWork>()
        .register_type::<crate::SoftwareStats>()
        .register_type::<crate::CaptureError>()
        .register_type::<crate::LineDrawing>()
        .register_type::<crate::FloatingHorizon>();
    #[cfg(feature = "debug_ui")]
    app.register_type::<crate::Explanation>().register_type::<crate::Fate>();
}

/// Registers a component and its stand-in. A scene that names the stand-in gets the component, with defaults for the
/// fields that the stand-in lacks.
fn register_with_legacy_type<Current, StandIn>(app: &mut App)
where
    Current: Component + FromReflect + TypePath + GetTypeRegistration,
    StandIn: GetTypeRegistration,
{
    app.register_type::<Current>().register_type::<StandIn>();

    // Bevy builds what it has read through `ReflectFromReflect`, so the stand-in gets that of the current type.
    let mut registration = StandIn::get_type_registration();
    registration.insert(<ReflectFromReflect as FromType<Current>>::from_type());
    app.world().resource::<AppTypeRegistry>().write().overwrite_registration(registration);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_reflected_type_is_registered_without_auto_registration() {
        // The tests are built with `reflect_auto_register`, so a new app knows every type that derives `Reflect`.
        let mut app = App::new();
        let automatic = app.world().resource::<AppTypeRegistry>().clone();
        let automatic = automatic.read();
        let all_paths = automatic.iter().map(|registration| registration.type_info().type_path());
        // The panel's gizmo groups and the probe for that feature are private, and are never saved.
        let is_private = |path: &str| path.contains("::debug::overlays::") || path.contains("::bevy_compat::");
        let our_paths: Vec<_> =
            all_paths.filter(|path| path.starts_with("bevy_sightline::") && !is_private(path)).collect();
        assert!(our_paths.contains(&crate::StaticLevel::type_path()));

        // This is the registry that an app starts with when the feature is off.
        app.insert_resource(AppTypeRegistry::default());
        register(&mut app);
        let by_hand = app.world().resource::<AppTypeRegistry>().read();
        let missing: Vec<_> = our_paths.iter().filter(|path| by_hand.get_with_type_path(path).is_none()).collect();
        assert!(missing.is_empty(), "add these to saved_scenes.rs: {missing:#?}");
    }
}
