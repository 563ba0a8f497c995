//! Tells culling which samples the software renderer takes of each camera's viewport.
//!
//! The occlusion buffer must have a bit for every sample that is drawn. A render scale or another hidden-surface method
//! makes those differ from what the camera's viewport and `Msaa` say.

use bevy::{camera::RenderTarget, ecs::query::QueryData, prelude::*};

use super::{HiddenLineCamera, SoftwareCamera, dynamic_resolution::DynamicResolution, scope::SoftwareScope};
use crate::{
    hiz::SampleGrid,
    lines::HiddenLines,
    plugin::{culling::view::SampleGridOverride, warmup::software_states::SoftwareRasterStates},
};

/// The components that decide a camera's samples.
#[derive(QueryData)]
pub struct SampledCamera {
    entity: Entity,
    camera: &'static Camera,
    target: &'static RenderTarget,
    settings: Option<&'static SoftwareCamera>,
    hidden_lines: Option<&'static HiddenLineCamera>,
    msaa: Option<&'static Msaa>,
    current_override: Option<&'static SampleGridOverride>,
}

impl SampledCameraItem<'_, '_> {
    /// The samples that the software renderer takes, or `None` if occlusion culling must be off.
    fn sample_grid(&self, dynamic_scale: f32) -> Option<SampleGrid> {
        // A drawing that shows hidden lines needs the meshes that are occluded too.
        if self.hidden_lines.is_some_and(|lines| lines.hidden != HiddenLines::Removed) {
            return None;
        }
        let settings = self.settings.copied().unwrap_or_default();
        let grid = settings.sample_grid(self.camera.physical_viewport_size()?, self.msaa, dynamic_scale);
        // The a-buffer takes a square of samples in each pixel, which culling treats as that many more pixels.
        Some(SampleGrid { size: grid.size * settings.method.samples_per_side(), ..grid })
    }
}

/// Keeps a [`SampleGridOverride`] on each camera that is drawn in software, and on no other.
pub fn update_sample_grids(
    mut commands: Commands,
    scope: Res<SoftwareScope>,
    resolution: Res<DynamicResolution>,
    cameras: Query<SampledCamera>,
    raster_states: Option<ResMut<SoftwareRasterStates>>,
) {
    let is_drawn = |camera: &SampledCameraItem| scope.draws_camera(camera.settings, camera.target);
    if let Some(mut raster_states) = raster_states {
        raster_states.is_in_use = cameras.iter().any(|camera| is_drawn(&camera));
    }

    for camera in &cameras {
        // No override leaves the camera to its own `Msaa`. One that holds `None` turns occlusion culling off.
        let wanted = is_drawn(&camera).then(|| SampleGridOverride(camera.sample_grid(resolution.scale())));
        if wanted.as_ref() == camera.current_override {
            continue;
        }
        match wanted {
            Some(wanted) => commands.entity(camera.entity).try_insert(wanted),
            None => commands.entity(camera.entity).try_remove::<SampleGridOverride>(),
        };
    }
}
