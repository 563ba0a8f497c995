//! The schedule that ends a frame of culling, once the game can change nothing more.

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

/// Runs after all of the main world's other schedules.
#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
struct BeforeExtraction;

pub fn build(app: &mut App) {
    let systems = (handle_late_changes.run_if(needs_check), store_raster_states, reset_culling_stage);
    let mut schedule = Schedule::new(BeforeExtraction);
    schedule.set_executor(SingleThreadedExecutor::new()).add_systems(systems.chain());
    app.init_resource::<SoftwareRasterStates>().add_schedule(schedule);
}

/// Puts the schedule last. This waits for `Plugin::finish`, when every plugin has added its own schedules.
pub fn finish(app: &mut App) {
    if let Some(mut order) = app.world_mut().get_resource_mut::<MainScheduleOrder>() {
        order.labels.push(BeforeExtraction.intern());
    }
}

/// The software renderer makes its own check just before it draws. After that, only Bevy's renderer needs another.
fn needs_check(views: Res<CameraViews>, warmup: Res<PipelineWarmup>) -> bool {
    warmup.has_gpu_renderer || !views.late_changes_checked
}

fn reset_culling_stage(mut snapshot: ResMut<VisibilitySnapshot>) {
    snapshot.stage = CullingStage::BeforeCulling;
}
