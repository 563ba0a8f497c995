//! Draws Bevy's cameras with the software renderer.

mod choice;
mod draw;
#[cfg(feature = "debug_ui")]
mod egui;
mod extract;
mod gizmos;
mod images;
mod lights;
mod materials;
mod meshes;
mod present;
mod stamps;
mod targets;
mod ui;
mod unsupported;
mod viewpoint;

use std::time::Duration;

use bevy::{
    camera::{CameraUpdateSystems, RenderTarget},
    ecs::entity::EntityHashMap,
    gizmos::GizmoMeshSystems,
    prelude::*,
    render::RenderApp,
};
pub use choice::{RendererChoice, WithRenderer, has_display};

use super::{
    culling::{late, view::RendererSamples},
    sets::SightlineSystems,
};
use crate::{DebugView, HiddenLines, LineDrawing, Method, RenderWork, hiz::SampleGrid};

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
#[non_exhaustive]
pub enum ActiveRenderer {
    /// Bevy's own.
    Gpu,
    /// The software renderer.
    Software,
}

/// A camera's settings for the software renderer.
///
/// While Bevy's renderer is active, it also hands a camera with an `Image` target over to the
/// software one.
#[derive(Component, Reflect, Clone, Copy, Debug, PartialEq)]
#[reflect(Component, Default)]
#[non_exhaustive]
pub struct SoftwareCamera {
    /// The hidden-surface method.
    pub method: Method,
    /// The scene is drawn at this multiple of the viewport's size, from 0.1 to 2, and then scaled
    /// to fit. The user interface stays sharp.
    pub render_scale: f32,
    /// Takes at least four samples a pixel, whatever the camera's `Msaa`. The methods other than the default ignore
    /// `Msaa`, and with this they draw four times the pixels.
    pub anti_aliasing: bool,
    /// Tests each pixel against the casters, in place of Bevy's shadow maps. Edges are then hard and exact at any
    /// distance, and a frame takes several times as long.
    pub exact_shadows: bool,
    /// A view of the renderer's own work.
    pub debug_view: DebugView,
    /// The most threads to use. The picture does not depend on it.
    pub max_threads: usize,
}

impl Default for SoftwareCamera {
    fn default() -> Self {
        Self {
            method: default(),
            render_scale: 1.0,
            anti_aliasing: false,
            exact_shadows: false,
            debug_view: default(),
            max_threads: usize::MAX,
        }
    }
}

impl SoftwareCamera {
    /// Sets [`method`](Self::method).
    #[must_use]
    pub fn with_method(self, method: Method) -> Self {
        Self { method, ..self }
    }

    /// Sets [`render_scale`](Self::render_scale).
    #[must_use]
    pub fn with_render_scale(self, render_scale: f32) -> Self {
        Self { render_scale, ..self }
    }

    /// Turns [`anti_aliasing`](Self::anti_aliasing) on.
    #[must_use]
    pub fn with_anti_aliasing(self) -> Self {
        Self { anti_aliasing: true, ..self }
    }

    /// Turns [`exact_shadows`](Self::exact_shadows) on.
    #[must_use]
    pub fn with_exact_shadows(self) -> Self {
        Self { exact_shadows: true, ..self }
    }

    /// The size at which the scene is drawn, and the samples in each of those pixels.
    fn render_grid(&self, viewport: UVec2, msaa: Option<&Msaa>) -> SampleGrid {
        let has_samples = self.method == Method::HierarchicalZ && self.debug_view == DebugView::Shaded;
        let samples = msaa.map_or(1, Msaa::samples).max(if self.anti_aliasing { 4 } else { 1 });
        let scale = if self.render_scale.is_nan() { 1.0 } else { self.render_scale }
            * if self.anti_aliasing && !has_samples { 2.0 } else { 1.0 };
        let pixels = (viewport.as_vec2() * scale.clamp(0.1, 2.0))
            .round()
            .as_uvec2()
            .clamp(UVec2::ONE, UVec2::splat(SampleGrid::MAX_SIDE));
        SampleGrid { pixels, samples: if has_samples { samples } else { 1 } }
    }
}

/// Makes the software renderer draw this camera as a line drawing: the boundary, crease and
/// silhouette edges of its meshes, cut exactly where they pass behind faces.
///
/// The camera's [`LineDrawing`] holds the latest frame, and exports SVG.
#[derive(Component, Reflect, Clone, Copy, Debug, PartialEq)]
#[reflect(Component, Default)]
#[require(SoftwareCamera, LineDrawing)]
#[non_exhaustive]
pub struct HiddenLineCamera {
    /// What becomes of hidden parts. Unless they are removed, occlusion culling is off for the camera.
    pub hidden: HiddenLines,
    /// Faces whose normals differ by more than this, in radians, meet in a line.
    pub crease_angle: f32,
}

impl HiddenLineCamera {
    /// With a crease angle of 30 degrees.
    pub fn new(hidden: HiddenLines) -> Self {
        Self { hidden, crease_angle: 30f32.to_radians() }
    }
}

impl Default for HiddenLineCamera {
    fn default() -> Self {
        Self::new(default())
    }
}

/// What the software renderer did in the latest frame.
#[derive(Resource, Clone, Debug, Default)]
pub struct SoftwareStats {
    cameras: EntityHashMap<SoftwareFrame>,
}

impl SoftwareStats {
    /// The figures of a camera that it drew.
    pub fn camera(&self, camera: Entity) -> Option<&SoftwareFrame> {
        self.cameras.get(&camera)
    }
}

/// One camera's frame.
#[derive(Reflect, Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct SoftwareFrame {
    /// From reading the scene to the end of the user interface.
    pub time: Duration,
    /// The hidden-surface method's counts.
    pub work: RenderWork,
}

/// Whether Bevy's renderer is there, as it was when the app was built.
#[derive(Resource, Clone, Copy)]
struct Scope {
    draws_everything: bool,
}

impl Scope {
    fn includes(self, settings: Option<&SoftwareCamera>, target: &RenderTarget) -> bool {
        self.draws_everything || (settings.is_some() && target.as_image().is_some())
    }
}

impl Plugin for SoftwareRenderPlugin {
    fn build(&self, app: &mut App) {
        if !app.world().contains_resource::<Assets<Mesh>>()
            || !app.world().contains_resource::<Assets<StandardMaterial>>()
        {
            return;
        }
        let draws_everything = app.get_sub_app(RenderApp).is_none();
        let sampler = app.get_added_plugins::<ImagePlugin>().first().map(|plugin| plugin.default_sampler.clone());
        app.insert_resource(images::DefaultSampler(sampler.unwrap_or_default()))
            .insert_resource(Scope { draws_everything })
            .insert_resource(if draws_everything { ActiveRenderer::Software } else { ActiveRenderer::Gpu })
            .init_resource::<SoftwareStats>()
            .init_resource::<targets::Targets>()
            .configure_sets(Last, SightlineSystems::SoftwareRender.after(GizmoMeshSystems))
            .add_systems(
                PostUpdate,
                tell_culling_the_samples.after(CameraUpdateSystems).before(SightlineSystems::CullCameras),
            )
            .add_systems(
                Last,
                (late::revise, draw::draw_cameras, targets::take_screenshots)
                    .chain()
                    .in_set(SightlineSystems::SoftwareRender),
            );
        if draws_everything {
            let present = present::present.after(draw::draw_cameras);
            app.init_non_send::<present::Presenter>()
                .add_systems(Last, present.in_set(SightlineSystems::SoftwareRender));
        } else {
            hide_cameras_from_the_gpu(app);
        }
    }

    // In `build` there may be no logger yet.
    fn finish(&self, app: &mut App) {
        if !app.world().contains_resource::<Scope>() {
            error!(
                "SoftwareRenderPlugin is off: it needs Bevy's MeshPlugin and PbrPlugin first. Add it after DefaultPlugins."
            );
        }
    }
}

/// Every part of Bevy's renderer skips an inactive camera, so ours are inactive while it reads them.
fn hide_cameras_from_the_gpu(app: &mut App) {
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

fn tell_culling_the_samples(
    mut commands: Commands,
    scope: Res<Scope>,
    cameras: Query<(Entity, &Camera, &RenderTarget, Option<&SoftwareCamera>, Option<&HiddenLineCamera>, Option<&Msaa>)>,
    told: Query<&RendererSamples>,
) {
    for (entity, camera, target, settings, lines, msaa) in &cameras {
        let samples = scope.includes(settings, target).then(|| {
            let settings = settings.copied().unwrap_or_default();
            let viewport = camera
                .physical_viewport_size()
                .filter(|_| lines.is_none_or(|lines| lines.hidden == HiddenLines::Removed));
            let grid = viewport.map(|viewport| settings.render_grid(viewport, msaa));
            RendererSamples(
                grid.map(|grid| SampleGrid { pixels: grid.pixels * settings.method.samples_per_side(), ..grid }),
            )
        });
        if samples.as_ref() != told.get(entity).ok() {
            match samples {
                Some(samples) => commands.entity(entity).try_insert(samples),
                None => commands.entity(entity).try_remove::<RendererSamples>(),
            };
        }
    }
}
