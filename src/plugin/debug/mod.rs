//! The debug panel, and the views that show what culling does.
//!
//! | Module | Job |
//! |---|---|
//! | [`switches`] | The *switches*, each a checkbox with a key, and what they do to the camera |
//! | [`panel`] | The egui window, with the figures of culling |
//! | `software_section` | That window's section for the software renderer |
//! | [`depth_pyramid`] | A second window, which shows the occlusion buffer |
//! | [`overlays`] | The views that are drawn in the scene, as gizmos |
//! | [`picking`], [`explain`] | Selecting an entity, and working out why it is drawn or culled |
//!
//! All state is in [`SightlineDebug`]. Everything here is about one camera, the *shown camera*, which
//! [`switches::apply_switches`] picks in each frame before culling.

mod depth_pyramid;
mod explain;
mod overlays;
mod panel;
mod picking;
#[cfg(feature = "software")]
mod software_section;
mod switches;

use bevy::{camera::CameraUpdateSystems, platform::collections::HashMap, prelude::*, winit::WinitPlugin};
use bevy_egui::{EguiGlobalSettings, EguiPlugin, EguiPrimaryContextPass};
pub use explain::{Explanation, Fate};
pub use switches::Switch;

use super::{common::sets::SightlineSystems, culling::view::CameraViews};

/// A panel that shows what [`SightlinePlugin`](crate::SightlinePlugin) does, under either renderer.
///
/// It has the figures of culling, a [`Switch`] for each stage and each view, and tells why an entity that is clicked is
/// drawn or culled. F1 shows and hides it, and [`SightlineDebug`] drives it from code.
///
/// Add it after that plugin. It adds `EguiPlugin` unless the game has done so before. Beside another version of
/// bevy_egui than 0.42 it logs an error and stays off.
///
/// ```no_run
/// use bevy::prelude::*;
/// use bevy_sightline::prelude::*;
///
/// App::new().add_plugins((DefaultPlugins, SightlinePlugin::default(), SightlineDebugPlugin::default())).run();
/// ```
#[doc(alias = "debug overlay", alias = "occlusion visualization", alias = "inspector", alias = "debug draw")]
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct SightlineDebugPlugin {}

/// The state of the panel. Its checkboxes, its keys and a game's code all go through this.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::{Switch, prelude::*};
///
/// /// Starts with the panel closed, and leaves every key but one to the game.
/// fn configure_panel(mut debug: ResMut<SightlineDebug>) {
///     debug.set(Switch::Panel, false);
///     debug.keys.clear();
///     debug.keys.insert(Switch::Panel, KeyCode::Backquote);
/// }
/// ```
#[doc(alias = "debug settings", alias = "key bindings")]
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
    /// Which level of the occlusion buffer is shown: 0 for samples, 1 for tiles, 2 for blocks.
    pub pyramid_level: usize,
    /// The key of each switch. Change an entry to rebind it, or remove it to leave the switch with no key.
    pub keys: HashMap<Switch, KeyCode>,
    // Saved scenes hold the private fields too, so their names and the switches' bits must stay.
    /// A bit for each switch that is on.
    on: u32,
    /// A bit for each switch that has been set since the camera was last told.
    pending: u32,
    /// The camera that `camera` comes to in this frame.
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
            keys: Switch::iter().map(|switch| (switch, switch.default_key())).collect(),
            on: Switch::Panel.bit()
                | Switch::FrustumCulling.bit()
                | Switch::OctreeCulling.bit()
                | Switch::OcclusionCulling.bit()
                | Switch::ShadowCulling.bit(),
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

    /// Turns a switch on or off, from the next culling on. Turning a view on turns off those that it would clash with.
    pub fn set(&mut self, switch: Switch, on: bool) {
        if on {
            self.on = (self.on & !switch.exclusive_group_mask()) | switch.bit();
        } else {
            self.on &= !switch.bit();
        }
        self.pending |= switch.bit();
    }

    /// Why the [`selected`](Self::selected) entity was drawn or culled in the latest frame. It is `None` if
    /// nothing is selected, or if the entity has no `Visibility`.
    pub fn explanation(&self) -> Option<&Explanation> {
        self.explanation.as_ref()
    }
}

impl Plugin for SightlineDebugPlugin {
    fn build(&self, app: &mut App) {
        let has_culling = app.world().contains_resource::<CameraViews>();
        let has_meshes = app.world().contains_resource::<Assets<Mesh>>();
        if !has_culling || !has_meshes || has_other_egui_version(app) {
            // `finish` reports this, since there may be no logger yet.
            return;
        }
        set_up_egui(app);

        // The system also runs once after the selection is cleared, to clear the explanation.
        let has_selection = |debug: Res<SightlineDebug>| debug.selected.is_some() || debug.explanation.is_some();
        let windows = (
            panel::show_panel.run_if(is_on(Switch::Panel)),
            depth_pyramid::show_depth_pyramid.run_if(is_on(Switch::DepthPyramid)),
        );
        app.init_resource::<SightlineDebug>()
            .add_systems(Update, (switches::read_keys, picking::select_by_click.run_if(is_on(Switch::Inspect))))
            .add_systems(
                PostUpdate,
                switches::apply_switches.before(CameraUpdateSystems).before(SightlineSystems::CullCameras),
            )
            .add_systems(
                PostUpdate,
                explain::explain_selected.run_if(has_selection).after(SightlineSystems::CullCameras),
            )
            .add_systems(EguiPrimaryContextPass, windows);
        overlays::build(app);
    }

    fn finish(&self, app: &mut App) {
        if has_other_egui_version(app) {
            error!("SightlineDebugPlugin is off: it needs bevy_egui 0.42, and the game has added another version.");
            // The game's own systems may ask for the resource.
            app.init_resource::<SightlineDebug>();
        } else if !app.world().contains_resource::<SightlineDebug>() {
            error!("SightlineDebugPlugin is off: add it after DefaultPlugins and SightlinePlugin.");
        }
    }
}

fn set_up_egui(app: &mut App) {
    if !app.is_plugin_added::<EguiPlugin>() {
        // The panel has one texture, and egui warns on a device that lacks arrays of them.
        app.add_plugins(EguiPlugin { bindless_mode_array_size: None, ..default() });
    }
    if !app.is_plugin_added::<WinitPlugin>() {
        // With no real window to set up an input method for, bevy_egui would warn in every frame.
        app.world_mut().resource_mut::<EguiGlobalSettings>().enable_ime = false;
    }
}

/// Whether the game has a plugin with `EguiPlugin`'s name, but without the resources of our version. Bevy tells plugins
/// apart by name, so two versions cannot both be added.
fn has_other_egui_version(app: &App) -> bool {
    app.is_plugin_added::<EguiPlugin>() && !app.world().contains_resource::<EguiGlobalSettings>()
}

/// A run condition that holds while a switch is on.
fn is_on(switch: Switch) -> impl Fn(Res<SightlineDebug>) -> bool + Clone {
    move |debug| debug.is_on(switch)
}
