//! Runs `Core3d` on one thread for a shadow view.
//!
//! Bevy runs all of `Core3d` for each cube face and spot light. Nearly all of its systems then find no camera and return,
//! so waking threads for them costs more than the pass itself. Every system still runs, other plugins' too.

use bevy::{
    core_pipeline::schedule::Core3d,
    ecs::{
        error::{BevyError, ErrorContext},
        schedule::{FixedBitSet, SingleThreadedExecutor, SystemExecutor, SystemSchedule, default_executor},
    },
    pbr::ShadowView,
    prelude::*,
    render::renderer::CurrentView,
};

pub(super) fn build(render_app: &mut SubApp) {
    render_app.edit_schedule(Core3d, |schedule| {
        schedule.set_executor(Core3dExecutor::default());
    });
}

struct Core3dExecutor {
    for_cameras: Box<dyn SystemExecutor>,
    for_shadow_views: SingleThreadedExecutor,
}

impl Default for Core3dExecutor {
    fn default() -> Self {
        Self { for_cameras: default_executor(), for_shadow_views: SingleThreadedExecutor::new() }
    }
}

impl SystemExecutor for Core3dExecutor {
    fn init(&mut self, schedule: &SystemSchedule) {
        self.for_cameras.init(schedule);
        self.for_shadow_views.init(schedule);
    }

    fn run(
        &mut self,
        schedule: &mut SystemSchedule,
        world: &mut World,
        skip_systems: Option<&FixedBitSet>,
        error_handler: fn(BevyError, ErrorContext),
    ) {
        let view = world.get_resource::<CurrentView>();
        if view.is_some_and(|view| world.get::<ShadowView>(view.0).is_some()) {
            self.for_shadow_views.run(schedule, world, skip_systems, error_handler);
        } else {
            self.for_cameras.run(schedule, world, skip_systems, error_handler);
        }
    }

    fn set_apply_final_deferred(&mut self, value: bool) {
        self.for_cameras.set_apply_final_deferred(value);
        self.for_shadow_views.set_apply_final_deferred(value);
    }
}
