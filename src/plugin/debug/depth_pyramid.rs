//! The window that shows one level of the shown camera's occlusion buffer, as a grey image.

use bevy::prelude::*;
use bevy_egui::{EguiContexts, egui};

use super::{SightlineDebug, Switch, panel::WINDOW_MARGIN};
use crate::plugin::culling::view::CameraViews;

/// The names of the buffer's levels, by [`SightlineDebug::pyramid_level`].
const LEVEL_LABELS: [&str; 3] = ["Pixels", "Tiles of 8x4", "Blocks of 32x8"];
/// A larger level is shown by every few of its entries.
const MAX_IMAGE_SIDE: u32 = 640;
/// The image's width in the window, in egui's points.
const SHOWN_WIDTH: f32 = 480.0;
/// The grey of the farthest depth. The nearest is white.
const FARTHEST_GRAY: f32 = 40.0;
const UNCOVERED_COLOR: egui::Color32 = egui::Color32::from_rgb(10, 20, 70);

/// Shows the window, and turns its switch off when it is closed. `texture` keeps the image alive until it is painted.
pub(super) fn show_depth_pyramid(
    mut contexts: EguiContexts,
    mut debug: ResMut<SightlineDebug>,
    views: Res<CameraViews>,
    mut texture: Local<Option<egui::TextureHandle>>,
) {
    let Ok(context) = contexts.ctx_mut() else { return };
    let buffer = debug.shown_camera.and_then(|camera| views.cameras.get(&camera)?.occlusion.buffer());

    let mut is_open = true;
    let window = egui::Window::new(Switch::DepthPyramid.label())
        .open(&mut is_open)
        .resizable(false)
        .pivot(egui::Align2::RIGHT_TOP)
        .default_pos(context.content_rect().right_top() + egui::vec2(-WINDOW_MARGIN, WINDOW_MARGIN));
    window.show(context, |ui| {
        ui.horizontal(|ui| {
            for (level, label) in LEVEL_LABELS.into_iter().enumerate() {
                ui.radio_value(&mut debug.pyramid_level, level, label);
            }
        });
        let Some((buffer, view)) = buffer else {
            ui.label("No occluder was drawn.");
            return;
        };

        let (size, depths) = buffer.debug_depth_image(debug.pyramid_level);
        let image = to_gray_image(size, &depths);
        let texture = texture.insert(context.load_texture("sightline depth", image, egui::TextureOptions::NEAREST));

        // Tiles and blocks are not square, so the image is stretched to the viewport's shape.
        let height_per_width = view.grid.size.y as f32 / view.grid.size.x as f32;
        ui.image((texture.id(), egui::vec2(SHOWN_WIDTH, SHOWN_WIDTH * height_per_width)));
        ui.label("White is near. Blue is not covered.");
    });

    if !is_open {
        debug.set(Switch::DepthPyramid, false);
    }
}

/// Spreads the depths that there are over the greys. A depth is `None` where no occluder covers the entry.
fn to_gray_image(size: UVec2, depths: &[Option<f32>]) -> egui::ColorImage {
    // Depth is reversed: the larger, the nearer.
    let farthest = depths.iter().flatten().copied().fold(f32::MAX, f32::min);
    let nearest = depths.iter().flatten().copied().fold(f32::MIN, f32::max);
    let gray = |depth: f32| {
        // Most of a scene is at the far end of the range, which the square root stretches.
        let nearness = ((depth - farthest) / (nearest - farthest)).sqrt();
        egui::Color32::from_gray((FARTHEST_GRAY + (255.0 - FARTHEST_GRAY) * nearness) as u8)
    };

    let image_size = size.min(UVec2::splat(MAX_IMAGE_SIDE));
    let pixel = |index: u32| {
        // Each pixel shows one entry and averages none, so a thin gap may be missing from a shrunken level.
        let entry = UVec2::new(index % image_size.x, index / image_size.x) * size / image_size;
        depths[(entry.y * size.x + entry.x) as usize].map_or(UNCOVERED_COLOR, gray)
    };
    let pixels = (0..image_size.element_product()).map(pixel).collect();
    egui::ColorImage::new([image_size.x as usize, image_size.y as usize], pixels)
}
