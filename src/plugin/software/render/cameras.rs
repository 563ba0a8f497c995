//! Draws the cameras in their order, each into its part of its target.

use bevy::{ecs::system::NonSendMarker, platform::time::Instant, prelude::*, window::PrimaryWindow};

use super::camera_renderer::{CameraContent, CameraRenderer, CanvasLoadOp, RenderCameraData, RenderCameraDataItem};
use crate::{
    hiz::SampleGrid,
    parallel,
    plugin::software::{
        extract::ui::nodes::UiPainter,
        output::{
            composite::{self, CompositePlan, MainTextureKey},
            targets::{RenderTargetId, TargetFramebuffers},
        },
        scope::SoftwareScope,
        stats::{SoftwareFrame, SoftwareStats},
    },
    raster::encode_pixel,
};

/// A target's area is limited too, to 256 MB of pixels: twice an 8K screen.
const MAX_TARGET_PIXELS: u64 = 1 << 26;

struct QueuedCamera<'w, 's> {
    camera: RenderCameraDataItem<'w, 's>,
    target: RenderTargetId,
    /// The target's.
    target_size: UVec2,
}

impl QueuedCamera<'_, '_> {
    fn is_target_too_large(&self) -> bool {
        let is_too_large = self.target_size.max_element() > SampleGrid::MAX_SIDE
            || self.target_size.as_u64vec2().element_product() > MAX_TARGET_PIXELS;
        if is_too_large {
            let (size, side) = (self.target_size, SampleGrid::MAX_SIDE);
            warn_once!(
                "The software renderer does not draw a target of {size}: the limits are {side} pixels a side and {MAX_TARGET_PIXELS} in all."
            );
        }
        is_too_large
    }

    fn main_texture_key(&self) -> MainTextureKey {
        MainTextureKey { is_hdr: self.camera.view.is_hdr, samples: self.camera.msaa.map_or(1, Msaa::samples) }
    }
}

fn composite_plan_for(turns: &[QueuedCamera], index: usize, default_clear: Color) -> CompositePlan {
    let shares_target = |turn: &&QueuedCamera| turn.target == turns[index].target;
    let cameras: Vec<_> =
        turns.iter().filter(shares_target).map(|turn| (turn.camera.view.camera, turn.main_texture_key())).collect();
    composite::plan_compositing(&cameras, default_clear)
        .swap_remove(turns[..index].iter().filter(shares_target).count())
}

/// It runs on the main thread, which would otherwise sleep while the pool draws.
pub fn draw_cameras(
    _: NonSendMarker,
    mut painter: CameraRenderer,
    mut targets: ResMut<TargetFramebuffers>,
    mut stats: ResMut<SoftwareStats>,
    #[cfg(feature = "debug_ui")] mut egui: crate::plugin::software::extract::ui::egui::EguiPainter,
    ui: UiPainter,
    scope: Res<SoftwareScope>,
    clear_color: Res<ClearColor>,
    cameras: Query<RenderCameraData>,
    primary_window: Query<Entity, With<PrimaryWindow>>,
) {
    painter.refresh();
    if scope.draws_all_cameras {
        painter.extractor.instances.unsupported.check_all_entities();
    }
    stats.cameras.clear();
    let mut turns: Vec<_> = (cameras.iter())
        .filter(|item| item.view.camera.is_active && scope.draws_camera(item.view.settings, item.target))
        .filter_map(|item| {
            let target = RenderTargetId::new(&item.target.normalize(primary_window.single().ok())?)?;
            // A camera learns of its image's new size up to a frame late.
            let size = match target {
                RenderTargetId::Image(image) => painter.extractor.instances.images.assets.get(image)?.size(),
                RenderTargetId::Window(_) => item.view.camera.physical_target_size()?,
            };
            Some(QueuedCamera { camera: item, target, target_size: size }).filter(|turn| !turn.is_target_too_large())
        })
        .collect();
    // Among equals, images first, since windows may show them.
    turns.sort_by_key(|turn| {
        (
            turn.camera.view.camera.order,
            matches!(turn.target, RenderTargetId::Window(_)),
            turn.camera.view.entity.index_u32(),
        )
    });
    targets.retain(|used| turns.iter().any(|turn| turn.target == used));

    let mut last_canvas = None;
    for (index, turn @ &QueuedCamera { camera: ref item, target, target_size: size }) in turns.iter().enumerate() {
        let (start, shared_before, plan) =
            (Instant::now(), parallel::time_in_parallel(), composite_plan_for(&turns, index, clear_color.0));
        let viewport = item.view.camera.physical_viewport_rect().unwrap_or_default();
        let (is_whole, canvas_id) = (viewport.size() == size, Some((target, turn.main_texture_key(), viewport)));
        let ground = CanvasLoadOp {
            clear_color: plan.main_clear_color,
            continues_hdr_image: std::mem::replace(&mut last_canvas, canvas_id) == canvas_id,
        };

        // The scene is read first: it may show this very target, as it was.
        let mut picturing = painter.extract(item, viewport.size());
        let mut picture = targets.take(target, &mut painter.extractor.instances.images.assets);
        let mut whole = picture.canvas(size);
        if let Some(color) = plan.target_clear_color.filter(|_| !is_whole || plan.main_texture.is_some()) {
            whole.fill(encode_pixel(color));
        }
        let mut main =
            plan.main_texture.map(|key| targets.main_textures.entry((target, key)).or_default().canvas(size));
        if let Some((main, color)) = main.as_mut().zip(plan.main_clear_color).filter(|_| !is_whole) {
            main.fill(encode_pixel(color));
        }
        let mut canvas = match &mut main {
            Some(main) => main.region(viewport.min, viewport.size()),
            None => whole.region(viewport.min, viewport.size()),
        };
        if canvas.size != viewport.size() {
            picturing = CameraContent::ClearOnly;
        }
        let work = painter.render(item, picturing, ground, &mut canvas);

        let objects = &mut painter.extractor.instances;
        ui.paint(item.view.entity, &mut canvas, objects);
        #[cfg(feature = "debug_ui")]
        egui.paint(item.view.entity, &mut canvas, objects);
        if let Some((main, blend)) = main.as_mut().zip(plan.output_blend) {
            composite::blit(
                &main.region(viewport.min, viewport.size()),
                &mut whole.region(viewport.min, viewport.size()),
                blend,
            );
        }
        targets.put_back(target, picture, &mut objects.images.assets);
        if let RenderTargetId::Image(image) = target {
            objects.images.invalidate(image);
        }

        let (time, render_scale) =
            (start.elapsed(), item.settings().effective_render_scale(painter.dynamic_resolution.scale()));
        let serial_time = time.saturating_sub(parallel::time_in_parallel() - shared_before);
        stats.cameras.insert(item.view.entity, SoftwareFrame { time, serial_time, render_scale, work });
    }
    if scope.draws_all_cameras || !turns.is_empty() {
        painter.extractor.instances.prepare_in_background();
    }
    painter.dynamic_resolution.record_busy_time();
}
