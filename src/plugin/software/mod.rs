//! Draws Bevy's cameras with the software renderer. This folder knows the ECS; `crate::raster` does the drawing.
//!
//! | Module | Job |
//! |---|---|
//! | [`settings`], [`stats`], [`choice`], [`capture`] | What a game uses: settings, figures, choosing the renderer, image tests |
//! | [`render`] | Takes the cameras in their order, and has each one extracted, rasterized and composited |
//! | [`extract`] | Reads cameras, meshes, materials, lights, sprites and UI from the ECS |
//! | [`output`] | Holds each render target's pixels, and delivers them to windows, images and screenshots |
//! | [`device`] | A wgpu device that draws nothing, on which Bevy's render app is built and then left idle |
//! | `custom_materials` | Has that idle app prepare a game's own materials, and compiles their shaders |
//! | [`scope`] | Which cameras are ours, and how they are kept from Bevy's renderer |
//! | [`sample_grids`] | Tells culling which samples of a viewport are drawn |
//! | [`dynamic_resolution`] | Lowers the render scale to hold a frame rate |
//! | [`embedded_shaders`] | Lists the shaders that plugins embed, and waits for them at start-up |
//! | [`trenchbroom`] | Does the work of bevy_trenchbroom's compute shader for lightmaps |
//!
//! # The order of a frame
//!
//! 1. In `First`, [`dynamic_resolution::start_frame`] picks this frame's scale from the times of the last few.
//! 2. In `PostUpdate`, [`sample_grids::update_sample_grids`] runs before the cameras are culled, and [`trenchbroom`]
//!    adds up its lightmaps.
//! 3. The rest is in `Last`, in [`SightlineSystems::SoftwareRender`]. First, culling is made again if the game has
//!    changed an occluder or a camera since.
//! 4. `custom_materials::update_materials` brings the game's own materials up to date.
//! 5. [`render::cameras::draw_cameras`] draws every camera into its target.
//! 6. [`output`] answers screenshots and readbacks, and presents the windows.
//!
//! Beside Bevy's renderer only cameras with an `Image` target are drawn. Lightmaps, readbacks and windows are then left
//! to Bevy.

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
use render::cameras::draw_cameras;
use scope::SoftwareScope;
pub use settings::{HiddenLineCamera, SoftwareCamera};
pub use stats::{SoftwareFrame, SoftwareStats};

use super::{
    common::{no_gpu::NoGpu, sets::SightlineSystems},
    culling::late::changes::handle_late_changes,
};

/// Draws cameras on the CPU.
///
/// Most games need not name it, since [`WithRenderer::with_renderer`] adds it. Add it by hand, after `DefaultPlugins`,
/// to keep Bevy's renderer and draw only the cameras that have a [`SoftwareCamera`] and an `Image` target.
///
/// It works without [`SightlinePlugin`](crate::SightlinePlugin), and is faster with it. What it cannot draw, such as
/// depth of field, is left out with a warning.
///
/// ```no_run
/// use bevy::{camera::RenderTarget, prelude::*, render::render_resource::TextureFormat};
/// use bevy_sightline::prelude::*;
///
/// fn spawn_monitor_camera(mut commands: Commands, mut images: ResMut<Assets<Image>>) {
///     let image = images.add(Image::new_target_texture(320, 240, TextureFormat::Rgba8UnormSrgb, None));
///     commands.spawn((Camera3d::default(), SoftwareCamera::default(), RenderTarget::from(image)));
/// }
///
/// App::new()
///     .add_plugins((DefaultPlugins, SoftwareRenderPlugin::default()))
///     .add_systems(Startup, spawn_monitor_camera)
///     .run();
/// ```
#[doc(alias = "software rasterizer", alias = "CPU renderer", alias = "CPU rendering")]
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct SoftwareRenderPlugin {}

/// Which renderer draws the windows. [`SoftwareRenderPlugin`] inserts it; changing it has no effect.
///
/// Read it to learn what [`RendererChoice::Auto`] chose, and to pick cheaper settings for the CPU:
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::ActiveRenderer;
///
/// fn spawn_camera(mut commands: Commands, renderer: Res<ActiveRenderer>) {
///     let msaa = if *renderer == ActiveRenderer::Software { Msaa::Off } else { Msaa::Sample4 };
///     commands.spawn((Camera3d::default(), msaa));
/// }
/// ```
#[doc(alias = "backend", alias = "GraphicsDeviceType")]
#[derive(Resource, Reflect, Clone, Copy, Debug, PartialEq, Eq)]
#[reflect(Resource)]
#[type_path = "bevy_sightline::plugin::software"]
#[non_exhaustive]
pub enum ActiveRenderer {
    /// Bevy's own renderer.
    Gpu,
    /// The software renderer.
    Software,
}

impl Plugin for SoftwareRenderPlugin {
    fn build(&self, app: &mut App) {
        super::saved_scenes::register(app);
        let has_meshes = app.world().contains_resource::<Assets<Mesh>>();
        let has_materials = app.world().contains_resource::<Assets<StandardMaterial>>();
        if !has_meshes || !has_materials {
            // `finish` reports this, since there may be no logger yet.
            return;
        }

        // Bevy's renderer is either absent, or built on the device that draws nothing.
        let draws_all_cameras = app.get_sub_app(RenderApp).is_none() || app.world().contains_resource::<NoGpu>();
        super::assets::default_sampler::build(app);
        app.insert_resource(SoftwareScope { draws_all_cameras }).insert_resource(if draws_all_cameras {
            ActiveRenderer::Software
        } else {
            ActiveRenderer::Gpu
        });

        add_drawing_systems(app);
        if draws_all_cameras {
            add_sole_renderer_systems(app);
        } else {
            scope::skip_software_cameras_in_extract(app);
        }
    }

    fn finish(&self, app: &mut App) {
        super::diagnostics::slow_build::warn_if_slow();
        if !app.world().contains_resource::<SoftwareScope>() {
            error!(
                "SoftwareRenderPlugin is off: it needs Bevy's MeshPlugin and PbrPlugin first. Add it after DefaultPlugins."
            );
            return;
        }

        // A component counts as supported if the system that draws reads it.
        let access = IntoSystem::into_system(draw_cameras).initialize(app.world_mut());
        app.insert_resource(SupportedComponents(access.combined_access().clone()));
    }
}

/// Adds what is needed to draw any camera, with or without Bevy's renderer.
fn add_drawing_systems(app: &mut App) {
    app.init_resource::<SoftwareStats>()
        .init_resource::<SupportedComponents>()
        .init_resource::<dynamic_resolution::DynamicResolution>()
        .init_resource::<output::targets::TargetFramebuffers>()
        .add_systems(First, dynamic_resolution::start_frame)
        // This frame's gizmos can be drawn only once Bevy has gathered them into assets.
        .configure_sets(Last, SightlineSystems::SoftwareRender.after(GizmoMeshSystems))
        .add_systems(
            PostUpdate,
            sample_grids::update_sample_grids.after(CameraUpdateSystems).before(SightlineSystems::CullCameras),
        )
        .add_systems(
            Last,
            (handle_late_changes, draw_cameras, output::screenshots::take_screenshots)
                .chain()
                .in_set(SightlineSystems::SoftwareRender),
        );

    #[cfg(feature = "shaders")]
    app.init_resource::<custom_materials::CustomMaterials>().add_systems(
        Last,
        custom_materials::update_materials
            .after(handle_late_changes)
            .before(draw_cameras)
            .in_set(SightlineSystems::SoftwareRender),
    );
}

/// Adds the work that Bevy's renderer does when it is there.
fn add_sole_renderer_systems(app: &mut App) {
    #[cfg(all(feature = "shaders", not(target_family = "wasm")))]
    app.add_systems(PreStartup, embedded_shaders::wait_for_shaders);

    let lightmaps = (trenchbroom::find_atlases, trenchbroom::composite_atlases.run_if(trenchbroom::has_atlases));
    // The images are written before asset events are sent, so that this frame's drawing sees the change.
    app.init_resource::<trenchbroom::LightmapAtlases>()
        .add_systems(PostUpdate, lightmaps.chain().before(AssetEventSystems));

    let deliver = (output::screenshots::complete_readbacks, output::present::present_windows);
    app.init_non_send::<output::present::Presenter>()
        .add_systems(Last, deliver.chain().after(draw_cameras).in_set(SightlineSystems::SoftwareRender));
}
