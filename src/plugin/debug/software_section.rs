//! The panel's section for the software renderer.

use bevy::{ecs::system::SystemParam, prelude::*};
use bevy_egui::egui;

use super::{
    SightlineDebug, Switch,
    panel::{section, switch_checkboxes},
};
use crate::plugin::diagnostics::stats::milliseconds;

#[derive(SystemParam)]
pub(super) struct SoftwareSection<'w, 's> {
    commands: Commands<'w, 's>,
    stats: Option<Res<'w, crate::SoftwareStats>>,
    settings: Query<'w, 's, &'static crate::SoftwareCamera>,
}

impl SoftwareSection<'_, '_> {
    pub(super) fn show(&mut self, ui: &mut egui::Ui, debug: &mut SightlineDebug) {
        let Some((camera, frame)) =
            debug.shown_camera.and_then(|camera| Some((camera, *self.stats.as_ref()?.camera(camera)?)))
        else {
            return;
        };
        let old = self.settings.get(camera).copied().unwrap_or_default();
        let mut settings = old;
        section(ui, "Software renderer", |ui| {
            ui.label(format!("{} triangles in {:.1} ms", frame.work.triangles, milliseconds(frame.time)));
            egui::ComboBox::from_label("Method").selected_text(settings.method.name()).show_ui(ui, |ui| {
                for &method in crate::Method::ALL {
                    ui.selectable_value(&mut settings.method, method, method.name());
                }
            });
            ui.add(
                egui::Slider::new(&mut settings.render_scale, 0.25..=2.0)
                    .clamping(egui::SliderClamping::Edits)
                    .text("Render scale"),
            );
            let mut holds = settings.target_frame_time.is_some();
            let label = format!("Hold a frame rate (scale {:.2})", frame.render_scale);
            if ui.checkbox(&mut holds, label).changed() {
                settings.target_frame_time = holds.then_some(std::time::Duration::from_secs(1) / 30);
            }
            ui.checkbox(&mut settings.anti_aliasing, "Anti-aliasing");
            ui.checkbox(&mut settings.exact_shadows, "Exact shadows");
            switch_checkboxes(ui, debug, &[Switch::Wireframe, Switch::Depth, Switch::Overdraw]);
        });
        if settings != old {
            self.commands.entity(camera).try_insert(settings);
        }
    }
}
