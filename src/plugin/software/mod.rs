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
mod sample_grids;
mod scope;
mod settings;
mod stats;
mod trenchbroom;

use bevy::{
    asset::AssetEventSystems, camera::CameraUpdateSystems, gizmos::GizmoMeshSystems, prelude::*, render::RenderApp,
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
    culling::late,
};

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
                sample_grids::update_renderer_samples.after(CameraUpdateSystems).before(SightlineSystems::CullCameras),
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
            scope::skip_software_cameras_in_extract(app);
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
