//! Runs the check for late changes after `Last`.

use bevy::{
    app::MainScheduleOrder,
    ecs::schedule::{ScheduleLabel, SingleThreadedExecutor},
    prelude::*,
};

use super::changes::handle_late_changes;
use crate::plugin::{
    culling::{
        view::CameraViews,
        visibility_snapshot::{CullingStage, VisibilitySnapshot},
    },
    warmup::{
        PipelineWarmup,
        software_states::{SoftwareRasterStates, store_raster_states},
    },
};

/// It runs after `Last`.
#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
struct BeforeExtraction;

pub fn build(app: &mut App) {
    let mut schedule = Schedule::new(BeforeExtraction);
    // The software renderer makes its own check, just before it draws.
    let is_due =
        |views: Res<CameraViews>, warmup: Res<PipelineWarmup>| warmup.has_gpu_renderer || !views.late_changes_checked;
    schedule
        .set_executor(SingleThreadedExecutor::new())
        .add_systems((handle_late_changes.run_if(is_due), store_raster_states, reset_culling_stage).chain());
    app.init_resource::<SoftwareRasterStates>().add_schedule(schedule);
}

/// After every plugin has added its own schedules.
pub fn finish(app: &mut App) {
    if let Some(mut order) = app.world_mut().get_resource_mut::<MainScheduleOrder>() {
        order.labels.push(BeforeExtraction.intern());
    }
}

fn reset_culling_stage(mut earlier: ResMut<VisibilitySnapshot>) {
    earlier.stage = CullingStage::BeforeCulling;
}
