//! The window that shows the occlusion buffer.

use bevy::prelude::*;
use bevy_egui::{EguiContexts, egui};

use super::{SightlineDebug, Switch};
use crate::plugin::culling::view::CameraViews;

pub(super) fn show_depth_pyramid(
    mut contexts: EguiContexts,
    mut debug: ResMut<SightlineDebug>,
    views: Res<CameraViews>,
    mut texture: Local<Option<egui::TextureHandle>>,
) {
    const MAX_SIDE: u32 = 640;
    let Ok(context) = contexts.ctx_mut() else { return };
    let buffer = debug.shown_camera.and_then(|camera| views.cameras.get(&camera)?.occlusion.buffer());
    let mut is_open = true;
    let window = egui::Window::new(Switch::DepthPyramid.label()).open(&mut is_open).resizable(false);
    window.pivot(egui::Align2::RIGHT_TOP).default_pos(context.content_rect().right_top() + egui::vec2(-8.0, 8.0)).show(
        context,
        |ui| {
            ui.horizontal(|ui| {
                for (level, label) in ["Pixels", "Tiles of 8x4", "Blocks of 32x8"].into_iter().enumerate() {
                    ui.radio_value(&mut debug.pyramid_level, level, label);
                }
            });
            let Some((buffer, view)) = buffer else {
                ui.label("No occluder was drawn.");
                return;
            };
            let (size, depths) = buffer.debug_depth_image(debug.pyramid_level);
            let (far, near) = depths
                .iter()
                .flatten()
                .fold((f32::MAX, f32::MIN), |(far, near), &depth| (far.min(depth), near.max(depth)));
            let shown = size.min(UVec2::splat(MAX_SIDE));
            let pixel = |index: u32| {
                let at = UVec2::new(index % shown.x, index / shown.x) * size / shown;
                let grey =
                    |depth: f32| egui::Color32::from_gray((40.0 + 215.0 * ((depth - far) / (near - far)).sqrt()) as u8);
                depths[(at.y * size.x + at.x) as usize].map_or(egui::Color32::from_rgb(10, 20, 70), grey)
            };
            let image = egui::ColorImage::new(
                [shown.x as usize, shown.y as usize],
                (0..shown.element_product()).map(pixel).collect(),
            );
            let texture = texture.insert(context.load_texture("sightline depth", image, egui::TextureOptions::NEAREST));
            let aspect = view.grid.size.y as f32 / view.grid.size.x as f32;
            ui.image((texture.id(), egui::vec2(480.0, 480.0 * aspect)));
            ui.label("White is near. Blue is not covered.");
        },
    );
    if !is_open {
        debug.set(Switch::DepthPyramid, false);
    }
}
