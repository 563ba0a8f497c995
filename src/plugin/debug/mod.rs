//! The panel, and the views that show what culling does.

mod depth_pyramid;
mod explain;
mod overlays;
mod panel;
mod picking;
#[cfg(feature = "software")]
mod software_section;
mod switches;

use bevy::{platform::collections::HashMap, prelude::*};
use bevy_egui::{EguiPlugin, EguiPrimaryContextPass};
pub use explain::{Explanation, Fate};
pub use switches::Switch;

use super::{common::sets::SightlineSystems, culling::view::CameraViews};

/// A panel that shows what [`SightlinePlugin`](crate::SightlinePlugin) does, under either renderer.
///
/// Add it after that plugin. It adds `EguiPlugin` unless the game has done so before.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct SightlineDebugPlugin {}

/// The state of the panel. Its checkboxes, its keys and a game's code all go through this.
#[derive(Resource, Reflect, Clone, Debug)]
#[reflect(Resource, Default)]
#[type_path = "bevy_sightline::plugin::debug"]
#[non_exhaustive]
pub struct SightlineDebug {
    /// The camera that is shown and switched. `None` picks the first 3D camera of a window.
    pub camera: Option<Entity>,
    /// The entity to explain. A click sets it while [`Switch::Inspect`] is on.
    pub selected: Option<Entity>,
    /// How many levels of splitting planes are drawn.
    pub plane_depth: usize,
    /// Which level of the depth buffer is shown: 0 for samples, 1 for tiles, 2 for blocks.
    pub pyramid_level: usize,
    /// The key of each switch. Change an entry to rebind it, or remove it to turn it off.
    pub keys: HashMap<Switch, KeyCode>,
    /// A bit for each switch that is on, and one for each that the camera has not been told of.
    on: u32,
    pending: u32,
    shown_camera: Option<Entity>,
    explanation: Option<Explanation>,
}

impl Default for SightlineDebug {
    fn default() -> Self {
        Self {
            camera: None,
            selected: None,
            plane_depth: 3,
            pyramid_level: 0,
            keys: Switch::ALL.iter().map(|&switch| (switch, switch.default_key())).collect(),
            on: Switch::Panel.bit()
                | Switch::FrustumCulling.bit()
                | Switch::OctreeCulling.bit()
                | Switch::OcclusionCulling.bit(),
            pending: 0,
            shown_camera: None,
            explanation: None,
        }
    }
}

impl SightlineDebug {
    /// Whether a switch is on.
    pub fn is_on(&self, switch: Switch) -> bool {
        self.on & switch.bit() != 0
    }

    /// Turns a switch on or off, from the next culling on.
    pub fn set(&mut self, switch: Switch, on: bool) {
        if on {
            self.on = (self.on & !switch.exclusive_group_mask()) | switch.bit();
        } else {
            self.on &= !switch.bit();
        }
        self.pending |= switch.bit();
    }

    /// Why the [`selected`](Self::selected) entity was drawn or culled in the latest frame.
    pub fn explanation(&self) -> Option<&Explanation> {
        self.explanation.as_ref()
    }
}

impl Plugin for SightlineDebugPlugin {
    fn build(&self, app: &mut App) {
        if !app.world().contains_resource::<CameraViews>() || !app.world().contains_resource::<Assets<Mesh>>() {
            return;
        }
        if has_other_egui_version(app) {
            return;
        }
        if !app.is_plugin_added::<EguiPlugin>() {
            // The panel has one texture, and egui warns on a device that lacks arrays of them.
            app.add_plugins(EguiPlugin { bindless_mode_array_size: None, ..default() });
        }
        if !app.is_plugin_added::<bevy::winit::WinitPlugin>() {
            // With no real window, bevy_egui would warn of that in every frame.
            app.world_mut().resource_mut::<bevy_egui::EguiGlobalSettings>().enable_ime = false;
        }
        let has_selection = |debug: Res<SightlineDebug>| debug.selected.is_some() || debug.explanation.is_some();
        app.init_resource::<SightlineDebug>()
            .add_systems(Update, (switches::read_keys, picking::select_by_click.run_if(is_on(Switch::Inspect))))
            .add_systems(
                PostUpdate,
                switches::apply_switches
                    .before(bevy::camera::CameraUpdateSystems)
                    .before(SightlineSystems::CullCameras),
            )
            .add_systems(
                PostUpdate,
                explain::explain_selected.run_if(has_selection).after(SightlineSystems::CullCameras),
            )
            .add_systems(
                EguiPrimaryContextPass,
                (
                    panel::show_panel.run_if(is_on(Switch::Panel)),
                    depth_pyramid::show_depth_pyramid.run_if(is_on(Switch::DepthPyramid)),
                ),
            );
        overlays::build(app);
    }

    // In `build` there may be no logger yet.
    fn finish(&self, app: &mut App) {
        if has_other_egui_version(app) {
            error!("SightlineDebugPlugin is off: it needs bevy_egui 0.42, and the game has added another version.");
            app.init_resource::<SightlineDebug>();
        } else if !app.world().contains_resource::<SightlineDebug>() {
            error!("SightlineDebugPlugin is off: add it after DefaultPlugins and SightlinePlugin.");
        }
    }
}

/// Bevy tells plugins apart by name, so two versions cannot both be added.
fn has_other_egui_version(app: &App) -> bool {
    app.is_plugin_added::<EguiPlugin>() && !app.world().contains_resource::<bevy_egui::EguiGlobalSettings>()
}

fn is_on(switch: Switch) -> impl Fn(Res<SightlineDebug>) -> bool + Clone {
    move |debug| debug.is_on(switch)
}
