use std::collections::VecDeque;

use bevy::{ecs::system::SystemParam, prelude::*};
use bevy_egui::{EguiContexts, egui};

use super::{
    SightlineDebug, Switch,
    overlays::{DRAWN_COLOR, OCCLUDED_CASTER_COLOR, OCCLUDED_COLOR, OUTSIDE_FRUSTUM_COLOR},
};
use crate::plugin::{
    culling::settings::CullingSettings,
    diagnostics::{
        entity_names::EntityNames,
        stats::{SightlineStats, milliseconds},
    },
    level::{BlockedOccluders, LevelStatus, Shortfall},
};

const HISTORY_FRAMES: usize = 240;
const PANEL_WIDTH: f32 = 260.0;
/// The stages in the plot, from the bottom up.
const STAGES: [(&str, egui::Color32); 5] = [
    ("Level upkeep", egui::Color32::from_rgb(150, 150, 150)),
    ("Octree upkeep", egui::Color32::from_rgb(90, 160, 255)),
    ("Occluders", egui::Color32::from_rgb(255, 165, 0)),
    ("Entities", egui::Color32::from_rgb(90, 220, 90)),
    ("Lamps and casters", egui::Color32::from_rgb(200, 120, 255)),
];

#[derive(SystemParam)]
pub(super) struct PanelParams<'w, 's> {
    stats: Res<'w, SightlineStats>,
    blocked_occluders: Res<'w, BlockedOccluders>,
    time: Res<'w, Time<Real>>,
    names: EntityNames<'w, 's>,
    cameras: Query<'w, 's, Entity, With<Camera3d>>,
    levels: Query<'w, 's, (Entity, &'static LevelStatus)>,
    settings: Query<'w, 's, &'static CullingSettings>,
    commands: Commands<'w, 's>,
    timing_history: Local<'s, VecDeque<[f32; 5]>>,
}

impl PanelParams<'_, '_> {
    fn name(&self, entity: Entity) -> String {
        self.names.get(entity).unwrap_or_else(|| entity.to_string())
    }
}

pub(super) fn switch_checkboxes(ui: &mut egui::Ui, debug: &mut SightlineDebug, switches: &[Switch]) {
    for &switch in switches {
        let key = debug.keys.get(&switch).map(|key| format!("{key:?}").replace("Digit", "").replace("Key", ""));
        let mut on = debug.is_on(switch);
        if ui
            .checkbox(&mut on, key.map_or(switch.label().into(), |key| format!("{} ({key})", switch.label())))
            .changed()
        {
            debug.set(switch, on);
        }
    }
}

pub(super) fn section(ui: &mut egui::Ui, title: &str, contents: impl FnOnce(&mut egui::Ui)) {
    egui::CollapsingHeader::new(title).default_open(true).show_unindented(ui, contents);
}

fn to_egui_color(color: Srgba) -> egui::Color32 {
    let [r, g, b] = color.to_u8_array_no_alpha();
    egui::Color32::from_rgb(r, g, b)
}

pub(super) fn show_panel(
    mut contexts: EguiContexts,
    mut debug: ResMut<SightlineDebug>,
    mut facts: PanelParams,
    #[cfg(feature = "software")] mut software: super::software_section::SoftwareSection,
) {
    let Ok(context) = contexts.ctx_mut() else { return };
    let (debug, mut is_open) = (&mut *debug, true);
    let title = debug.keys.get(&Switch::Panel).map_or("Sightline".into(), |key| format!("Sightline ({key:?})"));
    let window = egui::Window::new(title)
        .id("sightline".into())
        .open(&mut is_open)
        .default_pos([8.0, 8.0])
        .default_size([PANEL_WIDTH, 600.0]);
    window.vscroll(true).show(context, |ui| {
        ui.spacing_mut().item_spacing.y = 1.0;
        ui.spacing_mut().interact_size.y = 15.0;
        if facts.cameras.count() > 1 {
            egui::ComboBox::from_label("Camera")
                .selected_text(debug.shown_camera.map_or(String::new(), |camera| facts.name(camera)))
                .show_ui(ui, |ui| {
                    for camera in &facts.cameras {
                        ui.selectable_value(&mut debug.camera, Some(camera), facts.name(camera));
                    }
                });
        }
        show_level_status(ui, &facts);
        for message in &facts.blocked_occluders.messages {
            ui.colored_label(ui.visuals().warn_fg_color, message);
        }
        section(ui, "Culling", |ui| {
            switch_checkboxes(
                ui,
                debug,
                &[Switch::FrustumCulling, Switch::OctreeCulling, Switch::OcclusionCulling, Switch::Freeze],
            );
            show_culling_stats(ui, debug, &mut facts);
        });
        section(ui, "Shadows", |ui| show_shadow_stats(ui, debug, &mut facts));
        section(ui, "Views", |ui| {
            switch_checkboxes(
                ui,
                debug,
                &[
                    Switch::EntityBoxes,
                    Switch::Casters,
                    Switch::BspByDepth,
                    Switch::BspByOrder,
                    Switch::SplittingPlanes,
                ],
            );
            if debug.is_on(Switch::SplittingPlanes) {
                ui.add(egui::Slider::new(&mut debug.plane_depth, 1..=12).text("levels"));
            }
            switch_checkboxes(
                ui,
                debug,
                &[Switch::Occluders, Switch::OctreeCells, Switch::DepthPyramid, Switch::Inspect],
            );
            show_explanation(ui, debug, &facts);
        });
        #[cfg(feature = "software")]
        software.show(ui, debug);
    });
    if !is_open {
        debug.set(Switch::Panel, false);
    }
}

fn show_level_status(ui: &mut egui::Ui, facts: &PanelParams) {
    const MAX_LISTED_LEVELS: usize = 3;
    let mut levels: Vec<_> = facts.levels.iter().collect();
    levels.sort_by_key(|(_, status)| status.ready);
    for &(entity, status) in levels.iter().take(MAX_LISTED_LEVELS) {
        if status.progress < 1.0 {
            ui.add(egui::ProgressBar::new(status.progress).text(format!("Building {}", facts.name(entity))));
        } else {
            let state = if status.ready {
                format!("{} polygons, depth {}", status.polygons, status.depth)
            } else {
                "waiting for meshes".into()
            };
            ui.label(format!("{}: {state}", facts.name(entity))).on_hover_text(format!("{status:#?}"));
            let total = status.occluding_area + status.shortfalls.iter().map(|shortfall| shortfall.area).sum::<f64>();
            for Shortfall { reason, meshes, area, example } in &status.shortfalls {
                let share = 100.0 * area / total.max(f64::MIN_POSITIVE);
                let label = ui.weak(format!("{share:.0}% of its area, in {meshes} meshes, hides nothing: {reason}"));
                if let Some(example) = *example {
                    label.on_hover_text(format!("Such as {}", facts.name(example)));
                }
            }
        }
    }
    match levels.len() {
        0 => _ = ui.label("No entity has StaticLevel."),
        1..=MAX_LISTED_LEVELS => {}
        count => _ = ui.label(format!("and {} more levels", count - MAX_LISTED_LEVELS)),
    }
}

fn show_culling_stats(ui: &mut egui::Ui, debug: &SightlineDebug, facts: &mut PanelParams) {
    let Some(&camera) = debug.shown_camera.and_then(|camera| facts.stats.camera(camera)) else { return };
    let stats = &facts.stats;
    let times = [stats.level_time, stats.octree_time, camera.occluder_time, camera.entity_time, stats.shadow_time]
        .map(|time| milliseconds(time) as f32);
    if facts.timing_history.len() == HISTORY_FRAMES {
        facts.timing_history.pop_front();
    }
    facts.timing_history.push_back(times);

    ui.horizontal_wrapped(|ui| {
        ui.colored_label(to_egui_color(DRAWN_COLOR), format!("{} drawn", camera.visible));
        ui.colored_label(to_egui_color(OUTSIDE_FRUSTUM_COLOR), format!("{} outside", camera.outside_frustum));
        ui.colored_label(to_egui_color(OCCLUDED_COLOR), format!("{} occluded", camera.occluded));
    });
    ui.label(format!("{} nodes tested, {} polygons drawn", camera.nodes_tested, camera.occluder_polygons));
    egui::Grid::new("times").min_row_height(0.0).show(ui, |ui| {
        let frame = (("Whole frame", ui.visuals().text_color()), facts.time.delta_secs() * 1000.0);
        for ((label, color), time) in STAGES.into_iter().zip(times).chain([frame]) {
            ui.colored_label(color, label);
            ui.monospace(format!("{time:8.3} ms"));
            ui.end_row();
        }
    });
    plot_timings(ui, &facts.timing_history);
}

fn show_shadow_stats(ui: &mut egui::Ui, debug: &SightlineDebug, facts: &mut PanelParams) {
    let Some(camera) = debug.shown_camera else { return };
    let mut settings = facts.settings.get(camera).copied().unwrap_or_default();
    if ui
        .add_enabled(settings.occlusion, egui::Checkbox::new(&mut settings.shadows, "Cull casters and lamps"))
        .changed()
    {
        facts.commands.entity(camera).try_insert(settings);
    }
    let counts = facts.stats.shadows;
    ui.horizontal_wrapped(|ui| {
        ui.colored_label(
            to_egui_color(DRAWN_COLOR),
            format!("{} sun and {} lamp draws", counts.sun_draws, counts.lamp_draws),
        );
        ui.colored_label(to_egui_color(OCCLUDED_COLOR), format!("{} shade nothing seen", counts.out_of_sight));
        ui.colored_label(to_egui_color(OCCLUDED_CASTER_COLOR), format!("{} behind walls", counts.behind_walls));
    });
    ui.label(format!("{} lamps kept, {} culled", counts.lamps_kept, counts.lamps_culled));
}

/// Stacked bars, with the newest frame on the right.
fn plot_timings(ui: &mut egui::Ui, history: &VecDeque<[f32; 5]>) {
    let (response, painter) = ui.allocate_painter(egui::vec2(ui.available_width(), 44.0), egui::Sense::hover());
    let area = response.rect;
    painter.rect_filled(area, 2.0, ui.visuals().extreme_bg_color);
    // Twice the mean, so that one slow frame does not flatten the rest.
    let top = (history.iter().flatten().sum::<f32>() * 2.0 / history.len() as f32).max(0.01);
    let (step, mut bars) = (area.width() / HISTORY_FRAMES as f32, egui::Mesh::default());
    for (age, times) in history.iter().rev().enumerate() {
        let (right, mut bottom) = (area.right() - age as f32 * step, area.bottom());
        for (time, (_, color)) in times.iter().zip(STAGES) {
            let height = time / top * area.height();
            bars.add_colored_rect(egui::Rect::from_x_y_ranges(right - step..=right, bottom - height..=bottom), color);
            bottom -= height;
        }
    }
    painter.add(bars);
    painter.text(
        area.left_top(),
        egui::Align2::LEFT_TOP,
        format!("{top:.2} ms"),
        egui::FontId::monospace(10.0),
        ui.visuals().text_color(),
    );
}

fn show_explanation(ui: &mut egui::Ui, debug: &mut SightlineDebug, facts: &PanelParams) {
    let Some(explanation) = &debug.explanation else { return };
    ui.group(|ui| {
        ui.strong(facts.name(explanation.entity));
        ui.label(explanation.fate.to_string());
        if !explanation.hidden_by.is_empty() {
            ui.label(format!(
                "Behind: {}",
                explanation.hidden_by.iter().map(|&hider| facts.name(hider)).collect::<Vec<_>>().join(", ")
            ));
        }
        ui.label(
            explanation
                .not_occluding
                .map_or("It is an occluder.".into(), |reason| format!("It is no occluder: {reason}.")),
        );
        if ui.button("Deselect").clicked() {
            debug.selected = None;
        }
    });
}
