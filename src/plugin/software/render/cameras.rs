//! Draws the cameras in their order, each into its part of its target.

use bevy::{
    ecs::system::{NonSendMarker, SystemParam},
    platform::time::Instant,
    prelude::*,
};

use super::{
    camera_renderer::{CameraContent, CameraRenderer, CanvasLoadOp},
    queue::{CameraQueue, QueuedCamera},
};
#[cfg(feature = "debug_ui")]
use crate::plugin::software::extract::ui::egui::EguiPainter;
use crate::{
    parallel,
    plugin::software::{
        extract::{instance::instances::InstanceExtractor, ui::nodes::UiPainter},
        output::{
            composite::{self, CompositePlan, MainTextureKey},
            targets::{RenderTargetId, TargetFramebuffer, TargetFramebuffers},
        },
        stats::{SoftwareFrame, SoftwareStats},
    },
    raster::{Canvas, encode_pixel, methods::RenderWork},
};

/// Draws one frame of every camera that is ours.
///
/// It runs on the main thread, which would otherwise sleep while the pool draws. Whatever components its parameters
/// read count as supported, and get no warning from [`unsupported`](crate::plugin::software::extract::unsupported).
pub fn draw_cameras(
    _: NonSendMarker,
    queue: CameraQueue,
    mut painter: CameraPainter,
    mut stats: ResMut<SoftwareStats>,
) {
    painter.renderer.refresh();
    // Beside Bevy's renderer, only the entities that our cameras meet are checked, since Bevy draws the rest.
    if queue.scope.draws_all_cameras {
        painter.instances().unsupported.check_all_entities();
    }

    let cameras = queue.sorted_cameras(&painter.instances().images.assets);
    // A target that no camera draws to in this frame gives its memory back.
    painter.targets.retain(|target| cameras.iter().any(|camera| camera.target == target));

    stats.cameras.clear();
    let mut previous_canvas = None;
    for (index, camera) in cameras.iter().enumerate() {
        let start = Instant::now();
        let parallel_time_before = parallel::time_in_parallel();

        let plan = queue.composite_plan(&cameras, index);
        // There is one renderer for all cameras, so only the very next one can go on from its HDR image.
        let canvas = Some(CanvasId::of(camera));
        let load_op =
            CanvasLoadOp { clear_color: plan.main_clear_color, continues_hdr_image: previous_canvas == canvas };
        previous_canvas = canvas;
        let work = painter.draw_camera(camera, &plan, load_op);

        let time = start.elapsed();
        // The time in parallel is a running total, so this camera's part is the difference.
        let serial_time = time.saturating_sub(parallel::time_in_parallel() - parallel_time_before);
        let render_scale = camera.data.settings().effective_render_scale(painter.renderer.dynamic_resolution.scale());
        stats.cameras.insert(camera.entity(), SoftwareFrame { time, serial_time, render_scale, work });
    }

    // Beside Bevy's renderer, assets are prepared only while a camera may need them.
    if queue.scope.draws_all_cameras || !cameras.is_empty() {
        painter.instances().prepare_in_background();
    }
    painter.renderer.dynamic_resolution.record_busy_time();
}

/// Names the pixels that a camera draws its scene into.
#[derive(Clone, Copy, PartialEq)]
struct CanvasId {
    target: RenderTargetId,
    main_texture: MainTextureKey,
    viewport: URect,
}

impl CanvasId {
    fn of(camera: &QueuedCamera) -> Self {
        Self { target: camera.target, main_texture: camera.main_texture_key(), viewport: camera.viewport() }
    }
}

/// All that is needed to draw a camera's scene and user interface into its target.
#[derive(SystemParam)]
pub struct CameraPainter<'w, 's> {
    renderer: CameraRenderer<'w, 's>,
    targets: ResMut<'w, TargetFramebuffers>,
    overlays: OverlayPainters<'w, 's>,
}

impl<'w, 's> CameraPainter<'w, 's> {
    fn instances(&mut self) -> &mut InstanceExtractor<'w, 's> {
        &mut self.renderer.extractor.instances
    }

    /// Extracts a camera's scene, and draws it into the camera's target.
    fn draw_camera(&mut self, camera: &QueuedCamera, plan: &CompositePlan, load_op: CanvasLoadOp) -> RenderWork {
        // The scene is read before the target's pixels are taken, since it may show this very target, as it was.
        let content = self.renderer.extract(&camera.data, camera.viewport().size());

        let mut framebuffer = self.targets.take(camera.target, &mut self.renderer.extractor.instances.images.assets);
        let work = self.draw_into(&mut framebuffer, camera, content, plan, load_op);

        let images = &mut self.renderer.extractor.instances.images;
        self.targets.put_back(camera.target, framebuffer, &mut images.assets);
        if let RenderTargetId::Image(image) = camera.target {
            // A later camera of this frame may show the image, before its asset event arrives.
            images.invalidate(image);
        }
        work
    }

    /// Clears, draws the scene and the user interface, and composites, as the plan says.
    fn draw_into(
        &mut self,
        framebuffer: &mut TargetFramebuffer,
        camera: &QueuedCamera,
        content: CameraContent,
        plan: &CompositePlan,
        load_op: CanvasLoadOp,
    ) -> RenderWork {
        let viewport = camera.viewport();
        let mut target = framebuffer.canvas(camera.target_size);
        let mut main_texture = plan
            .main_texture
            .map(|key| self.targets.main_textures.entry((camera.target, key)).or_default().canvas(camera.target_size));
        clear_around_scene(&mut target, main_texture.as_mut(), plan, viewport.size() == camera.target_size);

        // A viewport that reaches past its target gets a smaller canvas, which the scene does not fit.
        let mut canvas = match &mut main_texture {
            Some(main_texture) => main_texture.region(viewport.min, viewport.size()),
            None => target.region(viewport.min, viewport.size()),
        };
        let content = if canvas.size == viewport.size() { content } else { CameraContent::ClearOnly };
        let work = self.renderer.render(&camera.data, content, load_op, &mut canvas);
        self.overlays.paint(camera.entity(), &mut canvas, &mut self.renderer.extractor.instances);

        // A camera that has drawn straight into its target has nothing left to write.
        if let Some(main_texture) = &mut main_texture
            && let Some(blend) = plan.output_blend
        {
            let source = main_texture.region(viewport.min, viewport.size());
            composite::blit(&source, &mut target.region(viewport.min, viewport.size()), blend);
        }
        work
    }
}

/// Does the clears that drawing the scene will not do. A clear covers a whole texture, as in Bevy, while the scene
/// clears only its viewport, and only in the texture that it is drawn into.
fn clear_around_scene(
    target: &mut Canvas,
    main_texture: Option<&mut Canvas>,
    plan: &CompositePlan,
    viewport_fills_target: bool,
) {
    if let Some(color) = plan.target_clear_color
        && (!viewport_fills_target || main_texture.is_some())
    {
        target.fill(encode_pixel(color));
    }
    if let Some(main_texture) = main_texture
        && let Some(color) = plan.main_clear_color
        && !viewport_fills_target
    {
        main_texture.fill(encode_pixel(color));
    }
}

/// The user interfaces that are painted over a camera's scene.
#[derive(SystemParam)]
struct OverlayPainters<'w, 's> {
    ui: UiPainter<'w, 's>,
    #[cfg(feature = "debug_ui")]
    egui: EguiPainter<'w, 's>,
}

impl OverlayPainters<'_, '_> {
    fn paint(&mut self, camera: Entity, canvas: &mut Canvas, instances: &mut InstanceExtractor) {
        self.ui.paint(camera, canvas, instances);
        #[cfg(feature = "debug_ui")]
        self.egui.paint(camera, canvas, instances);
    }
}
