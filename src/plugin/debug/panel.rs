//! The panel: an egui window with the state of the levels, the figures of culling, and the switches.

use std::{collections::VecDeque, ops::RangeInclusive};

use bevy::{ecs::system::SystemParam, prelude::*};
use bevy_egui::{EguiContexts, egui};

#[cfg(feature = "software")]
use super::software_section::SoftwareSection;
use super::{
    SightlineDebug, Switch,
    overlays::{DRAWN_COLOR, OCCLUDED_CASTER_COLOR, OCCLUDED_COLOR, OUTSIDE_FRUSTUM_COLOR},
};
use crate::plugin::{
    diagnostics::{
        entity_names::EntityNames,
        stats::{SightlineStats, milliseconds},
    },
    gpu::shadow_maps::{ShadowMapCaching, ShadowMapStats},
    level::{BlockedOccluders, LevelStatus, Shortfall},
};

/// How far from the screen's edges a window opens. Lengths are in egui's points.
pub(super) const WINDOW_MARGIN: f32 = 8.0;
const PANEL_SIZE: [f32; 2] = [260.0, 600.0];
const ROW_HEIGHT: f32 = 15.0;
const ROW_SPACING: f32 = 1.0;
const MAX_LISTED_LEVELS: usize = 3;
const PLANE_DEPTH_RANGE: RangeInclusive<usize> = 1..=12;

const PLOT_FRAMES: usize = 240;
const PLOT_HEIGHT: f32 = 44.0;
/// The least time, in milliseconds, that the plot's height stands for.
const MIN_PLOT_RANGE: f32 = 0.01;

/// The label and colour of each stage of culling, from the bottom of the plot up.
const STAGES: [(&str, egui::Color32); 5] = [
    ("Level update", egui::Color32::from_rgb(150, 150, 150)),
    ("Octree update", egui::Color32::from_rgb(90, 160, 255)),
    ("Occluders", egui::Color32::from_rgb(255, 165, 0)),
    ("Entities", egui::Color32::from_rgb(90, 220, 90)),
    ("Shadow culling", egui::Color32::from_rgb(200, 120, 255)),
];

/// The milliseconds that each of [`STAGES`] took in one frame.
type StageTimes = [f32; STAGES.len()];

/// What the panel shows. Each method shows one part of it.
#[derive(SystemParam)]
pub(super) struct Panel<'w, 's> {
    stats: Res<'w, SightlineStats>,
    shadow_maps: Res<'w, ShadowMapStats>,
    shadow_map_caching: ResMut<'w, ShadowMapCaching>,
    blocked_occluders: Res<'w, BlockedOccluders>,
    time: Res<'w, Time<Real>>,
    names: EntityNames<'w, 's>,
    cameras: Query<'w, 's, Entity, With<Camera3d>>,
    levels: Query<'w, 's, (Entity, &'static LevelStatus)>,
    /// The times of the latest frames, the oldest first.
    timing_history: Local<'s, VecDeque<StageTimes>>,
    #[cfg(feature = "software")]
    software: SoftwareSection<'w, 's>,
}

/// Shows the panel, and turns its switch off when it is closed.
pub(super) fn show_panel(mut contexts: EguiContexts, mut debug: ResMut<SightlineDebug>, mut panel: Panel) {
    let Ok(context) = contexts.ctx_mut() else { return };
    let debug = &mut *debug;

    // The title changes with the key, so the window has an id of its own.
    let title = debug.keys.get(&Switch::Panel).map_or("Sightline".into(), |key| format!("Sightline ({key:?})"));
    let mut is_open = true;
    egui::Window::new(title)
        .id("sightline".into())
        .open(&mut is_open)
        .default_pos([WINDOW_MARGIN; 2])
        .default_size(PANEL_SIZE)
        .vscroll(true)
        .show(context, |ui| panel.show(ui, debug));

    if !is_open {
        debug.set(Switch::Panel, false);
    }
}

impl Panel<'_, '_> {
    fn show(&mut self, ui: &mut egui::Ui, debug: &mut SightlineDebug) {
        ui.spacing_mut().item_spacing.y = ROW_SPACING;
        ui.spacing_mut().interact_size.y = ROW_HEIGHT;

        if self.cameras.count() > 1 {
            self.show_camera_choice(ui, debug);
        }
        self.show_levels(ui);
        for message in &self.blocked_occluders.messages {
            ui.colored_label(ui.visuals().warn_fg_color, message);
        }

        section(ui, "Culling", |ui| self.show_culling(ui, debug));
        section(ui, "Shadows", |ui| self.show_shadows(ui, debug));
        section(ui, "Views", |ui| {
            show_view_switches(ui, debug);
            self.show_explanation(ui, debug);
        });
        #[cfg(feature = "software")]
        self.software.show(ui, debug);
    }

    /// An entity's name, or else its id.
    fn name(&self, entity: Entity) -> String {
        self.names.get(entity).unwrap_or_else(|| entity.to_string())
    }

    fn show_camera_choice(&self, ui: &mut egui::Ui, debug: &mut SightlineDebug) {
        let shown_name = debug.shown_camera.map_or(String::new(), |camera| self.name(camera));
        egui::ComboBox::from_label("Camera").selected_text(shown_name).show_ui(ui, |ui| {
            for camera in &self.cameras {
                ui.selectable_value(&mut debug.camera, Some(camera), self.name(camera));
            }
        });
    }

    /// Lists a few levels. Those that are not ready come first.
    fn show_levels(&self, ui: &mut egui::Ui) {
        let mut levels: Vec<_> = self.levels.iter().collect();
        levels.sort_by_key(|(_, status)| status.ready);
        for &(entity, status) in levels.iter().take(MAX_LISTED_LEVELS) {
            self.show_level(ui, entity, status);
        }

        if levels.is_empty() {
            ui.label("No entity has StaticLevel.");
        } else if levels.len() > MAX_LISTED_LEVELS {
            ui.label(format!("and {} more levels", levels.len() - MAX_LISTED_LEVELS));
        }
    }

    /// Shows a level's progress while it is built, and then its size and what of it does not occlude.
    fn show_level(&self, ui: &mut egui::Ui, entity: Entity, status: &LevelStatus) {
        let name = self.name(entity);
        if status.progress < 1.0 {
            ui.add(egui::ProgressBar::new(status.progress).text(format!("Building {name}")));
            return;
        }

        let summary = if status.ready {
            format!("{name}: {} polygons, depth {}", status.polygons, status.depth)
        } else {
            format!("{name}: waiting for meshes")
        };
        ui.label(summary).on_hover_text(format!("{status:#?}"));

        let total_area = status.occluding_area + status.shortfalls.iter().map(|shortfall| shortfall.area).sum::<f64>();
        for Shortfall { reason, meshes, area, example } in &status.shortfalls {
            let percent = 100.0 * area / total_area.max(f64::MIN_POSITIVE);
            let label = ui.weak(format!("{percent:.0}% of its area, in {meshes} meshes, does not occlude: {reason}"));
            if let Some(example) = *example {
                label.on_hover_text(format!("Such as {}", self.name(example)));
            }
        }
    }

    /// Shows the switches of the camera's stages, its counts, and the time of each stage.
    fn show_culling(&mut self, ui: &mut egui::Ui, debug: &mut SightlineDebug) {
        let switches = [Switch::FrustumCulling, Switch::OctreeCulling, Switch::OcclusionCulling, Switch::Freeze];
        switch_checkboxes(ui, debug, &switches);

        let stats = &self.stats;
        let Some(camera) = debug.shown_camera.and_then(|camera| stats.camera(camera)) else { return };
        ui.horizontal_wrapped(|ui| {
            ui.colored_label(to_egui_color(DRAWN_COLOR), format!("{} drawn", camera.visible));
            ui.colored_label(to_egui_color(OUTSIDE_FRUSTUM_COLOR), format!("{} outside", camera.outside_frustum));
            ui.colored_label(to_egui_color(OCCLUDED_COLOR), format!("{} occluded", camera.occluded));
        });
        ui.label(format!("{} nodes tested, {} polygons drawn", camera.nodes_tested, camera.occluder_polygons));

        let times = [stats.level_time, stats.octree_time, camera.occluder_time, camera.entity_time, stats.shadow_time]
            .map(|time| milliseconds(time) as f32);
        if self.timing_history.len() == PLOT_FRAMES {
            self.timing_history.pop_front();
        }
        self.timing_history.push_back(times);
        show_time_table(ui, times, self.time.delta_secs() * 1000.0);
        plot_timings(ui, &self.timing_history);
    }

    /// Shows the switch of shadow culling, and its counts for all lights together.
    fn show_shadows(&mut self, ui: &mut egui::Ui, debug: &mut SightlineDebug) {
        if debug.shown_camera.is_none() {
            return;
        }
        // Shadow culling has no effect without occlusion culling.
        let is_enabled = debug.is_on(Switch::OcclusionCulling);
        ui.add_enabled_ui(is_enabled, |ui| switch_checkboxes(ui, debug, &[Switch::ShadowCulling]));

        let counts = self.stats.shadows;
        ui.horizontal_wrapped(|ui| {
            let draws = format!("{} directional and {} local light draws", counts.sun_draws, counts.lamp_draws);
            ui.colored_label(to_egui_color(DRAWN_COLOR), draws);
            ui.colored_label(to_egui_color(OCCLUDED_COLOR), format!("{} shade nothing visible", counts.out_of_sight));
            ui.colored_label(to_egui_color(OCCLUDED_CASTER_COLOR), format!("{} behind occluders", counts.behind_walls));
        });
        ui.label(format!("{} local lights kept, {} culled", counts.lamps_kept, counts.lamps_culled));

        // Only Bevy's renderer counts these. The software renderer has a cache of its own.
        let ShadowMapStats { drawn, kept, unread } = *self.shadow_maps;
        if drawn + kept + unread > 0 {
            ui.checkbox(&mut self.shadow_map_caching.enabled, "Keep unchanged shadow maps");
            ui.label(format!("{drawn} maps drawn, {kept} kept, {unread} unread"));
        }
    }

    /// Shows the explanation of the selected entity, if there is one.
    fn show_explanation(&self, ui: &mut egui::Ui, debug: &mut SightlineDebug) {
        let Some(explanation) = &debug.explanation else { return };
        ui.group(|ui| {
            ui.strong(self.name(explanation.entity));
            ui.label(explanation.fate.to_string());
            if !explanation.hidden_by.is_empty() {
                let names: Vec<_> = explanation.hidden_by.iter().map(|&occluder| self.name(occluder)).collect();
                ui.label(format!("Behind: {}", names.join(", ")));
            }
            ui.label(match explanation.not_occluding {
                Some(reason) => format!("It is no occluder: {reason}."),
                None => "It is an occluder.".to_owned(),
            });
            if ui.button("Deselect").clicked() {
                debug.selected = None;
            }
        });
    }
}

fn show_view_switches(ui: &mut egui::Ui, debug: &mut SightlineDebug) {
    switch_checkboxes(ui, debug, &[Switch::EntityBoxes, Switch::Casters]);
    switch_checkboxes(ui, debug, &[Switch::BspByDepth, Switch::BspByOrder, Switch::SplittingPlanes]);
    if debug.is_on(Switch::SplittingPlanes) {
        ui.add(egui::Slider::new(&mut debug.plane_depth, PLANE_DEPTH_RANGE).text("levels"));
    }
    switch_checkboxes(ui, debug, &[Switch::Occluders, Switch::OctreeCells, Switch::DepthPyramid, Switch::Inspect]);
}

/// Shows each stage's time in the colour that it has in the plot, and then the whole frame's.
fn show_time_table(ui: &mut egui::Ui, times: StageTimes, frame_milliseconds: f32) {
    let show_row = |ui: &mut egui::Ui, label: &str, color, time: f32| {
        ui.colored_label(color, label);
        ui.monospace(format!("{time:8.3} ms"));
        ui.end_row();
    };
    egui::Grid::new("times").min_row_height(0.0).show(ui, |ui| {
        for ((label, color), time) in STAGES.into_iter().zip(times) {
            show_row(ui, label, color, time);
        }
        show_row(ui, "Whole frame", ui.visuals().text_color(), frame_milliseconds);
    });
}

/// Plots the stages' times as stacked bars, with the newest frame on the right.
fn plot_timings(ui: &mut egui::Ui, history: &VecDeque<StageTimes>) {
    let (response, painter) = ui.allocate_painter(egui::vec2(ui.available_width(), PLOT_HEIGHT), egui::Sense::hover());
    let area = response.rect;
    painter.rect_filled(area, 2.0, ui.visuals().extreme_bg_color);

    // The plot's top is at twice the mean, so that one slow frame does not flatten the rest.
    let total_time = history.iter().flatten().sum::<f32>();
    let time_at_top = (total_time * 2.0 / history.len() as f32).max(MIN_PLOT_RANGE);

    let bar_width = area.width() / PLOT_FRAMES as f32;
    let mut bars = egui::Mesh::default();
    for (age, times) in history.iter().rev().enumerate() {
        let right = area.right() - age as f32 * bar_width;
        let mut bottom = area.bottom();
        for (time, (_, color)) in times.iter().zip(STAGES) {
            let top = bottom - time / time_at_top * area.height();
            bars.add_colored_rect(egui::Rect::from_x_y_ranges(right - bar_width..=right, top..=bottom), color);
            bottom = top;
        }
    }
    painter.add(bars);

    let label = format!("{time_at_top:.2} ms");
    let font = egui::FontId::monospace(10.0);
    painter.text(area.left_top(), egui::Align2::LEFT_TOP, label, font, ui.visuals().text_color());
}

/// Shows a checkbox for each switch, with its key if it has one.
pub(super) fn switch_checkboxes(ui: &mut egui::Ui, debug: &mut SightlineDebug, switches: &[Switch]) {
    for &switch in switches {
        let label = match debug.keys.get(&switch) {
            Some(&key) => format!("{} ({})", switch.label(), key_name(key)),
            None => switch.label().to_owned(),
        };
        let mut is_on = debug.is_on(switch);
        if ui.checkbox(&mut is_on, label).changed() {
            debug.set(switch, is_on);
        }
    }
}

/// A key's name as it is printed on the keyboard: `7` for `Digit7`, and `O` for `KeyO`.
fn key_name(key: KeyCode) -> String {
    format!("{key:?}").replace("Digit", "").replace("Key", "")
}

/// Shows a part of the panel that can be folded away.
pub(super) fn section(ui: &mut egui::Ui, title: &str, contents: impl FnOnce(&mut egui::Ui)) {
    egui::CollapsingHeader::new(title).default_open(true).show_unindented(ui, contents);
}

fn to_egui_color(color: Srgba) -> egui::Color32 {
    let [red, green, blue] = color.to_u8_array_no_alpha();
    egui::Color32::from_rgb(red, green, blue)
}
