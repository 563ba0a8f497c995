//! Draws the cameras in their order, each into its part of its target.

use bevy::{ecs::system::NonSendMarker, platform::time::Instant, prelude::*, window::PrimaryWindow};

use super::{
    compose::{self, MainKey, Plan},
    painter::{DrawnCamera, DrawnCameraItem, Ground, Painter, Picturing},
    read::ui::Ui,
    scope::Scope,
    stats::{SoftwareFrame, SoftwareStats},
    targets::{Target, Targets},
};
use crate::{hiz::SampleGrid, parallel, raster::encode_pixel};

/// A target's area is limited too, to 256 MB of pixels: twice an 8K screen.
const MAX_PIXELS: u64 = 1 << 26;

struct Turn<'w, 's> {
    item: DrawnCameraItem<'w, 's>,
    target: Target,
    /// The target's.
    size: UVec2,
}

impl Turn<'_, '_> {
    fn is_too_large(&self) -> bool {
        let is_too_large =
            self.size.max_element() > SampleGrid::MAX_SIDE || self.size.as_u64vec2().element_product() > MAX_PIXELS;
        if is_too_large {
            let (size, side) = (self.size, SampleGrid::MAX_SIDE);
            warn_once!(
                "The software renderer does not draw a target of {size}: the limits are {side} pixels a side and {MAX_PIXELS} in all."
            );
        }
        is_too_large
    }

    fn key(&self) -> MainKey {
        MainKey { is_hdr: self.item.view.is_hdr, samples: self.item.msaa.map_or(1, Msaa::samples) }
    }
}

fn plan_for(turns: &[Turn], index: usize, default_clear: Color) -> Plan {
    let shares_target = |turn: &&Turn| turn.target == turns[index].target;
    let cameras: Vec<_> = turns.iter().filter(shares_target).map(|turn| (turn.item.view.camera, turn.key())).collect();
    compose::plan(&cameras, default_clear).swap_remove(turns[..index].iter().filter(shares_target).count())
}

/// It runs on the main thread, which would otherwise sleep while the pool draws.
pub fn draw_cameras(
    _: NonSendMarker,
    mut painter: Painter,
    mut targets: ResMut<Targets>,
    mut stats: ResMut<SoftwareStats>,
    #[cfg(feature = "debug_ui")] mut egui: super::read::egui::Egui,
    ui: Ui,
    scope: Res<Scope>,
    clear_color: Res<ClearColor>,
    cameras: Query<DrawnCamera>,
    primary_window: Query<Entity, With<PrimaryWindow>>,
) {
    painter.refresh();
    if scope.draws_everything {
        painter.reader.objects.unsupported.check_all();
    }
    stats.cameras.clear();
    let mut turns: Vec<_> = (cameras.iter())
        .filter(|item| item.view.camera.is_active && scope.includes(item.view.settings, item.target))
        .filter_map(|item| {
            let target = Target::new(&item.target.normalize(primary_window.single().ok())?)?;
            // A camera learns of its image's new size up to a frame late.
            let size = match target {
                Target::Image(image) => painter.reader.objects.images.assets.get(image)?.size(),
                Target::Window(_) => item.view.camera.physical_target_size()?,
            };
            Some(Turn { item, target, size }).filter(|turn| !turn.is_too_large())
        })
        .collect();
    // Among equals, images first, since windows may show them.
    turns.sort_by_key(|turn| {
        (turn.item.view.camera.order, matches!(turn.target, Target::Window(_)), turn.item.view.entity.index_u32())
    });
    targets.retain(|used| turns.iter().any(|turn| turn.target == used));

    let mut last_canvas = None;
    for (index, turn @ &Turn { ref item, target, size }) in turns.iter().enumerate() {
        let (start, shared_before, plan) =
            (Instant::now(), parallel::shared_time(), plan_for(&turns, index, clear_color.0));
        let viewport = item.view.camera.physical_viewport_rect().unwrap_or_default();
        let (is_whole, canvas_id) = (viewport.size() == size, Some((target, turn.key(), viewport)));
        let ground =
            Ground { clear: plan.clear, follows_hdr: std::mem::replace(&mut last_canvas, canvas_id) == canvas_id };

        // The scene is read first: it may show this very target, as it was.
        let mut picturing = painter.read(item, viewport.size());
        let mut picture = targets.take(target, &mut painter.reader.objects.images.assets);
        let mut whole = picture.canvas(size);
        if let Some(color) = plan.clear_target.filter(|_| !is_whole || plan.main.is_some()) {
            whole.fill(encode_pixel(color));
        }
        let mut main = plan.main.map(|key| targets.mains.entry((target, key)).or_default().canvas(size));
        if let Some((main, color)) = main.as_mut().zip(plan.clear).filter(|_| !is_whole) {
            main.fill(encode_pixel(color));
        }
        let mut canvas = match &mut main {
            Some(main) => main.region(viewport.min, viewport.size()),
            None => whole.region(viewport.min, viewport.size()),
        };
        if canvas.size != viewport.size() {
            picturing = Picturing::Background;
        }
        let work = painter.paint(item, picturing, ground, &mut canvas);

        let objects = &mut painter.reader.objects;
        ui.paint(item.view.entity, &mut canvas, objects);
        #[cfg(feature = "debug_ui")]
        egui.paint(item.view.entity, &mut canvas, objects);
        if let Some((main, blend)) = main.as_mut().zip(plan.blend) {
            compose::write(
                &main.region(viewport.min, viewport.size()),
                &mut whole.region(viewport.min, viewport.size()),
                blend,
            );
        }
        targets.put(target, picture, &mut objects.images.assets);
        if let Target::Image(image) = target {
            objects.images.forget(image);
        }

        let (time, render_scale) = (start.elapsed(), item.settings().scale_at(painter.pace.share()));
        let serial_time = time.saturating_sub(parallel::shared_time() - shared_before);
        stats.cameras.insert(item.view.entity, SoftwareFrame { time, serial_time, render_scale, work });
    }
    if scope.draws_everything || !turns.is_empty() {
        painter.reader.objects.prepare_ahead();
    }
    painter.pace.note_busy();
}
