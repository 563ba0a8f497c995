//! The plugin's part in Bevy's render world.

mod culled_lights;
mod lavapipe;
mod resolutions;
mod shadow_passes;
mod unseen;

use bevy::{prelude::*, render::RenderApp};

use super::no_gpu::NoGpu;

pub(super) fn finish(app: &mut App) {
    if !app.world().contains_resource::<NoGpu>()
        && let Some(render_app) = app.get_sub_app_mut(RenderApp)
    {
        shadow_passes::build(render_app);
        unseen::build(render_app);
        render_app.add_systems(ExtractSchedule, (culled_lights::add_caster_lists, resolutions::report));
        lavapipe::build(app);
    }
}
