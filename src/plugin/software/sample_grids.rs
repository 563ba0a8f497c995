//! Tells culling which samples the software renderer takes.

use bevy::{camera::RenderTarget, prelude::*};

use super::{HiddenLineCamera, SoftwareCamera, dynamic_resolution, scope::SoftwareScope};
use crate::{
    hiz::SampleGrid,
    lines::HiddenLines,
    plugin::{culling::view::SampleGridOverride, warmup::software_states::SoftwareRasterStates},
};

pub fn update_renderer_samples(
    mut commands: Commands,
    scope: Res<SoftwareScope>,
    pace: Res<dynamic_resolution::DynamicResolution>,
    cameras: Query<(Entity, &Camera, &RenderTarget, Option<&SoftwareCamera>, Option<&HiddenLineCamera>, Option<&Msaa>)>,
    told: Query<&SampleGridOverride>,
    draws: Option<ResMut<SoftwareRasterStates>>,
) {
    if let Some(mut draws) = draws {
        draws.is_in_use = cameras.iter().any(|(_, _, target, settings, ..)| scope.draws_camera(settings, target));
    }
    for (entity, camera, target, settings, lines, msaa) in &cameras {
        let samples = scope.draws_camera(settings, target).then(|| {
            let settings = settings.copied().unwrap_or_default();
            let viewport = camera
                .physical_viewport_size()
                .filter(|_| lines.is_none_or(|lines| lines.hidden == HiddenLines::Removed));
            let grid = viewport.map(|viewport| settings.sample_grid(viewport, msaa, pace.scale()));
            SampleGridOverride(
                grid.map(|grid| SampleGrid { size: grid.size * settings.method.samples_per_side(), ..grid }),
            )
        });
        if samples.as_ref() != told.get(entity).ok() {
            match samples {
                Some(samples) => commands.entity(entity).try_insert(samples),
                None => commands.entity(entity).try_remove::<SampleGridOverride>(),
            };
        }
    }
}
