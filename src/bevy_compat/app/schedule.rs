//! The systems of Bevy's that the plugin replaces, or orders itself against.
//!
//! The compiler checks their names, but not that each is added to `PostUpdate` once, in the set where ours goes.

/// Both are in `VisibilitySystems::CheckVisibility`, from `bevy_camera/src/visibility`. The plugin replaces
/// `check_visibility_cpu_culling`, and reads what `check_visibility_ranges` finds.
pub use bevy::camera::visibility::{check_visibility_cpu_culling, check_visibility_ranges};
/// These are all of `SimulationLightSystems::CheckLightVisibility`, from `bevy_light/src/lib.rs`. The plugin replaces
/// both.
pub use bevy::light::{check_dir_light_mesh_visibility, check_point_light_mesh_visibility};

#[cfg(test)]
mod tests {
    use bevy::{
        camera::{CameraPlugin, visibility::VisibilitySystems},
        ecs::schedule::SystemKey,
        light::{LightPlugin, SimulationLightSystems},
        prelude::*,
    };

    use super::*;
    use crate::bevy_compat::source::BevyFile;

    fn post_update() -> Schedule {
        let mut app = App::new();
        app.add_plugins((AssetPlugin::default(), CameraPlugin, LightPlugin));
        let mut schedule = app.world_mut().resource_mut::<Schedules>().remove(PostUpdate).unwrap();
        schedule.initialize(app.world_mut()).unwrap();
        schedule
    }

    fn systems_in<M>(schedule: &Schedule, set: impl IntoSystemSet<M>) -> Vec<SystemKey> {
        let set = set.into_system_set().intern();
        schedule.graph().systems_in_set(set).unwrap().iter().copied().collect()
    }

    #[test]
    fn the_camera_checks_are_in_their_set_once_each() {
        let schedule = post_update();
        let set = systems_in(&schedule, VisibilitySystems::CheckVisibility);
        let is_once_in_set = |systems: Vec<_>| matches!(systems[..], [only] if set.contains(&only));
        assert!(is_once_in_set(systems_in(&schedule, check_visibility_cpu_culling)));
        assert!(is_once_in_set(systems_in(&schedule, check_visibility_ranges)));
        // The third is `check_visibility_gpu_culling`, which stays. A fourth might need replacing.
        assert_eq!(set.len(), 3);
    }

    #[test]
    fn the_shadow_checks_are_all_of_their_set() {
        let schedule = post_update();
        let set = systems_in(&schedule, SimulationLightSystems::CheckLightVisibility);
        let is_once_in_set = |systems: Vec<_>| matches!(systems[..], [only] if set.contains(&only));
        assert!(is_once_in_set(systems_in(&schedule, check_dir_light_mesh_visibility)));
        assert!(is_once_in_set(systems_in(&schedule, check_point_light_mesh_visibility)));
        assert_eq!(set.len(), 2);
    }

    /// Bevy puts these orderings on the systems and not on their set, so `SightlineSystems::CullShadows` repeats them.
    #[test]
    fn the_shadow_checks_run_between_the_camera_checks_and_the_hiding_of_entities() {
        let plugin = BevyFile::open("bevy_light/src/lib.rs").item("impl Plugin for LightPlugin");
        plugin.assert_contains(
            ".after(SimulationLightSystems::UpdateLightFrusta)
            .after(VisibilitySystems::CheckVisibility)
            .before(VisibilitySystems::MarkNewlyHiddenEntitiesInvisible)",
        );
    }
}
