//! The panel's section for the software renderer, which edits the shown camera's [`SoftwareCamera`].

use std::{ops::RangeInclusive, time::Duration};

use bevy::{ecs::system::SystemParam, prelude::*};
use bevy_egui::egui;

use super::{
    SightlineDebug, Switch,
    panel::{section, switch_checkboxes},
};
use crate::{Method, SoftwareCamera, SoftwareFrame, SoftwareStats, plugin::diagnostics::stats::milliseconds};

const RENDER_SCALE_RANGE: RangeInclusive<f32> = 0.25..=2.0;
/// The frame rate that the checkbox for dynamic resolution holds.
const HELD_FRAMES_PER_SECOND: u32 = 30;

/// What the section reads and edits.
#[derive(SystemParam)]
pub(super) struct SoftwareSection<'w, 's> {
    commands: Commands<'w, 's>,
    stats: Option<Res<'w, SoftwareStats>>,
    settings: Query<'w, 's, &'static SoftwareCamera>,
}

impl SoftwareSection<'_, '_> {
    /// Shows the section, if the software renderer draws the shown camera.
    pub(super) fn show(&mut self, ui: &mut egui::Ui, debug: &mut SightlineDebug) {
        let Some(camera) = debug.shown_camera else { return };
        let Some(frame) = self.stats.as_ref().and_then(|stats| stats.camera(camera)) else { return };

        // A copy is edited, so that the camera gets the component only once a setting is changed.
        let current = self.settings.get(camera).copied().unwrap_or_default();
        let mut settings = current;
        section(ui, "Software renderer", |ui| {
            ui.label(format!("{} triangles in {:.1} ms", frame.work.triangles, milliseconds(frame.time)));
            edit_settings(ui, &mut settings, frame);
            switch_checkboxes(ui, debug, &[Switch::Wireframe, Switch::Depth, Switch::Overdraw]);
        });
        if settings != current {
            self.commands.entity(camera).try_insert(settings);
        }
    }
}

fn edit_settings(ui: &mut egui::Ui, settings: &mut SoftwareCamera, frame: &SoftwareFrame) {
    egui::ComboBox::from_label("Method").selected_text(settings.method.name()).show_ui(ui, |ui| {
        for &method in Method::ALL {
            ui.selectable_value(&mut settings.method, method, method.name());
        }
    });

    // A scale that the game has set outside the slider's range stays until the slider is moved.
    let slider = egui::Slider::new(&mut settings.render_scale, RENDER_SCALE_RANGE);
    ui.add(slider.clamping(egui::SliderClamping::Edits).text("Render scale"));

    let mut is_dynamic = settings.target_frame_time.is_some();
    let label = format!("Dynamic resolution (scale {:.2})", frame.render_scale);
    if ui.checkbox(&mut is_dynamic, label).changed() {
        settings.target_frame_time = is_dynamic.then_some(Duration::from_secs(1) / HELD_FRAMES_PER_SECOND);
    }

    ui.checkbox(&mut settings.anti_aliasing, "Anti-aliasing");
    ui.checkbox(&mut settings.exact_shadows, "Exact shadows");
}
