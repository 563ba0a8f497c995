//! Draws Bevy's cameras with the software renderer.

mod capture;
mod choice;
#[cfg(feature = "shaders")]
mod custom_materials;
mod device;
mod dynamic_resolution;
mod embedded_shaders;
mod extract;
mod output;
mod render;
mod scope;
mod settings;
mod stats;
mod trenchbroom;

use bevy::{
    asset::AssetEventSystems,
    camera::{CameraUpdateSystems, RenderTarget},
    gizmos::GizmoMeshSystems,
    prelude::*,
    render::RenderApp,
};
pub use capture::{CaptureError, capture_after};
pub use choice::{RendererChoice, WithRenderer, has_display};
#[cfg(feature = "shaders")]
pub use custom_materials::{SoftwareMaterial2dPlugin, SoftwareUiMaterialPlugin};
use extract::unsupported::SupportedComponents;
use scope::SoftwareScope;
pub use settings::{HiddenLineCamera, SoftwareCamera};
pub use stats::{SoftwareFrame, SoftwareStats};

use super::{
    common::{no_gpu::NoGpu, sets::SightlineSystems},
    culling::{late, view::SampleGridOverride},
    warmup::software_states::SoftwareRasterStates,
};
use crate::{hiz::SampleGrid, lines::HiddenLines};

/// Draws cameras on the CPU.
///
/// [`WithRenderer::with_renderer`] adds it. Add it by hand, after `DefaultPlugins`, to keep Bevy's
/// renderer and draw only the cameras that have a [`SoftwareCamera`] and an `Image` target.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct SoftwareRenderPlugin {}

/// Which renderer draws the windows. [`SoftwareRenderPlugin`] inserts it; changing it has no effect.
#[derive(Resource, Reflect, Clone, Copy, Debug, PartialEq, Eq)]
#[reflect(Resource)]
#[type_path = "bevy_sightline::plugin::software"]
#[non_exhaustive]
pub enum ActiveRenderer {
    /// Bevy's own.
    Gpu,
    /// The software renderer.
    Software,
}

impl Plugin for SoftwareRenderPlugin {
    fn build(&self, app: &mut App) {
        super::saved_scenes::register(app);
        if !app.world().contains_resource::<Assets<Mesh>>()
            || !app.world().contains_resource::<Assets<StandardMaterial>>()
        {
            return;
        }
        let draws_everything = app.get_sub_app(RenderApp).is_none() || app.world().contains_resource::<NoGpu>();
        super::assets::default_sampler::build(app);
        app.insert_resource(SoftwareScope { draws_all_cameras: draws_everything })
            .insert_resource(if draws_everything { ActiveRenderer::Software } else { ActiveRenderer::Gpu })
            .init_resource::<SoftwareStats>()
            .init_resource::<SupportedComponents>()
            .init_resource::<dynamic_resolution::DynamicResolution>()
            .init_resource::<output::targets::TargetFramebuffers>()
            .add_systems(First, dynamic_resolution::start_frame)
            .configure_sets(Last, SightlineSystems::SoftwareRender.after(GizmoMeshSystems))
            .add_systems(
                PostUpdate,
                update_renderer_samples.after(CameraUpdateSystems).before(SightlineSystems::CullCameras),
            )
            .add_systems(
                Last,
                (
                    late::changes::handle_late_changes,
                    render::cameras::draw_cameras,
                    output::screenshots::take_screenshots,
                )
                    .chain()
                    .in_set(SightlineSystems::SoftwareRender),
            );
        #[cfg(feature = "shaders")]
        app.init_resource::<custom_materials::CustomMaterials>().add_systems(
            Last,
            custom_materials::update_materials
                .after(late::changes::handle_late_changes)
                .before(render::cameras::draw_cameras)
                .in_set(SightlineSystems::SoftwareRender),
        );
        if draws_everything {
            #[cfg(all(feature = "shaders", not(target_family = "wasm")))]
            app.add_systems(PreStartup, embedded_shaders::wait_for_shaders);
            let present = (output::screenshots::complete_readbacks, output::present::present_windows)
                .chain()
                .after(render::cameras::draw_cameras);
            let lightmaps =
                (trenchbroom::find_atlases, trenchbroom::composite_atlases.run_if(trenchbroom::has_atlases));
            app.init_resource::<trenchbroom::LightmapAtlases>()
                .add_systems(PostUpdate, lightmaps.chain().before(AssetEventSystems));
            app.init_non_send::<output::present::Presenter>()
                .add_systems(Last, present.in_set(SightlineSystems::SoftwareRender));
        } else {
            skip_software_cameras_in_extract(app);
        }
    }

    // In `build` there may be no logger yet.
    fn finish(&self, app: &mut App) {
        super::diagnostics::slow_build::warn_if_slow();
        if !app.world().contains_resource::<SoftwareScope>() {
            error!(
                "SoftwareRenderPlugin is off: it needs Bevy's MeshPlugin and PbrPlugin first. Add it after DefaultPlugins."
            );
            return;
        }
        let access = IntoSystem::into_system(render::cameras::draw_cameras).initialize(app.world_mut());
        app.insert_resource(SupportedComponents(access.combined_access().clone()));
    }
}

/// Every part of Bevy's renderer skips an inactive camera, so ours are inactive while it reads them.
fn skip_software_cameras_in_extract(app: &mut App) {
    let Some(render_app) = app.get_sub_app_mut(RenderApp) else { return };
    let Some(mut extract) = render_app.take_extract() else { return };
    render_app.set_extract(move |main, render| {
        let mut hidden = Vec::new();
        for (entity, mut camera, target) in
            main.query_filtered::<(Entity, &mut Camera, &RenderTarget), With<SoftwareCamera>>().iter_mut(main)
        {
            if target.as_image().is_none() {
                warn_once!("Camera {entity} has a SoftwareCamera but no Image target, so Bevy's renderer draws it.");
            } else if std::mem::take(&mut camera.bypass_change_detection().is_active) {
                hidden.push(entity);
            }
        }
        extract(main, render);
        for entity in hidden {
            if let Some(mut camera) = main.get_mut::<Camera>(entity) {
                camera.bypass_change_detection().is_active = true;
            }
        }
    });
}

fn update_renderer_samples(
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
