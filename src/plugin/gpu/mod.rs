//! The plugin's part in Bevy's render world.

mod answers;
mod shadow_passes;

use bevy::{prelude::*, render::RenderApp};

use super::{drawn::assets::GpuAssets, no_gpu::NoGpu};

pub(super) fn finish(app: &mut App) {
    if !app.world().contains_resource::<NoGpu>()
        && let Some(render_app) = app.get_sub_app_mut(RenderApp)
    {
        shadow_passes::build(render_app);
        render_app.add_systems(
            ExtractSchedule,
            (answers::report_assets, answers::report_pipelines, answers::report_resolutions),
        );
        app.world_mut().resource_mut::<GpuAssets>().has_renderer = true;
    }
}
