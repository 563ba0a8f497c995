//! The switches, their keys, and what they do to the camera.

use bevy::{
    camera::RenderTarget,
    ecs::{query::QueryData, system::SystemParam},
    prelude::*,
};
use bevy_egui::input::EguiWantsInput;

use super::SightlineDebug;
use crate::plugin::culling::{settings::CullingSettings, view::CameraViews};
#[cfg(feature = "software")]
use crate::{DebugView, SoftwareCamera, SoftwareStats};

/// Something in the panel that has a checkbox and a key. Each variant names its default key.
///
/// A switch of a camera's setting follows that setting, so a game may change either.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::{Switch, prelude::*};
///
/// /// While Tab is held, culling stays where it was, so that the player can walk round and see what was left out.
/// fn freeze_on_tab(keys: Res<ButtonInput<KeyCode>>, mut debug: ResMut<SightlineDebug>) {
///     debug.set(Switch::Freeze, keys.pressed(KeyCode::Tab));
/// }
/// ```
#[doc(alias = "toggle", alias = "debug view", alias = "hotkey")]
// Saved scenes hold each switch as the bit of its place in this list, so a new one goes at the end.
#[derive(Reflect, Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[reflect(Hash, PartialEq)]
#[type_path = "bevy_sightline::plugin::debug::switches"]
#[non_exhaustive]
pub enum Switch {
    /// The panel itself (F1).
    Panel,
    /// The camera's [`CullingSettings::frustum`] (F2).
    FrustumCulling,
    /// The camera's [`CullingSettings::octree`] (F3).
    OctreeCulling,
    /// The camera's [`CullingSettings::occlusion`] (F4).
    OcclusionCulling,
    /// Keeps culling from where the camera is now, and draws that frustum and the boxes (F5).
    #[doc(alias = "freeze culling", alias = "FreezeRendering")]
    Freeze,
    /// Entities' boxes, coloured by whether they are drawn, outside the frustum or occluded (F6).
    EntityBoxes,
    /// The BSP tree's polygons, coloured by their depth in it (F7).
    BspByDepth,
    /// The BSP tree's polygons, from red to blue in the order of traversal (F8).
    BspByOrder,
    /// Splitting planes, down to [`SightlineDebug::plane_depth`] (F9).
    SplittingPlanes,
    /// The polygons drawn into the occlusion buffer in this frame (F10).
    Occluders,
    /// The octree's cells, coloured as the entities' boxes are (F11).
    OctreeCells,
    /// A level of the occlusion buffer, a hierarchical Z-buffer, as an image (F12).
    DepthPyramid,
    /// A click selects an entity to explain (7).
    Inspect,
    /// The software renderer's wireframe (8).
    Wireframe,
    /// The software renderer's depth (9).
    Depth,
    /// The software renderer's overdraw (0).
    Overdraw,
    /// Meshes' boxes, coloured by whether they are drawn or culled as shadow casters (6).
    Casters,
    /// The camera's [`CullingSettings::shadows`] (5). It is not in [`ALL`](Self::ALL).
    ShadowCulling,
}

impl Switch {
    /// Every switch but [`ShadowCulling`](Self::ShadowCulling). Programs that were written before that one take any
    /// switch here that they do not know for a view.
    pub const ALL: &[Self] = &[
        Self::Panel,
        Self::FrustumCulling,
        Self::OctreeCulling,
        Self::OcclusionCulling,
        Self::Freeze,
        Self::EntityBoxes,
        Self::BspByDepth,
        Self::BspByOrder,
        Self::SplittingPlanes,
        Self::Occluders,
        Self::OctreeCells,
        Self::DepthPyramid,
        Self::Inspect,
        Self::Wireframe,
        Self::Depth,
        Self::Overdraw,
        Self::Casters,
    ];

    /// Every switch, with no exception.
    pub(super) fn iter() -> impl Iterator<Item = Self> {
        Self::ALL.iter().copied().chain([Self::ShadowCulling])
    }

    /// The switch's bit in the masks of [`SightlineDebug`].
    pub(super) fn bit(self) -> u32 {
        1 << self as u32
    }

    /// The bits of the group that this switch is in, of which only one may be on. It is 0 for a switch in no group.
    pub(super) fn exclusive_group_mask(self) -> u32 {
        let groups = [
            Self::EntityBoxes.bit() | Self::Casters.bit(),
            Self::BspByDepth.bit() | Self::BspByOrder.bit(),
            Self::Wireframe.bit() | Self::Depth.bit() | Self::Overdraw.bit(),
        ];
        groups.into_iter().find(|group| group & self.bit() != 0).unwrap_or(0)
    }

    pub(super) fn default_key(self) -> KeyCode {
        self.label_and_key().1
    }

    /// The text of the switch's checkbox.
    pub(super) fn label(self) -> &'static str {
        self.label_and_key().0
    }

    fn label_and_key(self) -> (&'static str, KeyCode) {
        match self {
            Self::Panel => ("This panel", KeyCode::F1),
            Self::FrustumCulling => ("Frustum culling", KeyCode::F2),
            Self::OctreeCulling => ("Octree", KeyCode::F3),
            Self::OcclusionCulling => ("Occlusion culling", KeyCode::F4),
            Self::Freeze => ("Freeze the culling camera", KeyCode::F5),
            Self::EntityBoxes => ("Entity boxes", KeyCode::F6),
            Self::BspByDepth => ("BSP polygons by depth", KeyCode::F7),
            Self::BspByOrder => ("BSP polygons by order", KeyCode::F8),
            Self::SplittingPlanes => ("Splitting planes", KeyCode::F9),
            Self::Occluders => ("Occluders used", KeyCode::F10),
            Self::OctreeCells => ("Octree cells", KeyCode::F11),
            Self::DepthPyramid => ("Hierarchical Z buffer", KeyCode::F12),
            Self::Inspect => ("Click to inspect", KeyCode::Digit7),
            Self::Wireframe => ("Wireframe", KeyCode::Digit8),
            Self::Depth => ("Depth", KeyCode::Digit9),
            Self::Overdraw => ("Overdraw", KeyCode::Digit0),
            Self::Casters => ("Shadow casters", KeyCode::Digit6),
            Self::ShadowCulling => ("Shadow culling", KeyCode::Digit5),
        }
    }
}

/// Toggles each switch whose key has just been pressed, unless the player is typing into egui.
pub(super) fn read_keys(
    mut debug: ResMut<SightlineDebug>,
    keys: Option<Res<ButtonInput<KeyCode>>>,
    egui: Res<EguiWantsInput>,
) {
    let Some(keys) = keys else { return };
    if egui.wants_keyboard_input() {
        return;
    }

    for key in keys.get_just_pressed() {
        for switch in Switch::iter() {
            if debug.keys.get(&switch) == Some(key) {
                let was_on = debug.is_on(switch);
                debug.set(switch, !was_on);
            }
        }
    }
}

impl SightlineDebug {
    /// Joins a switch to a setting that the game may change too: whichever changed last wins.
    fn sync_switch(&mut self, switch: Switch, setting: &mut bool) {
        if self.pending & switch.bit() != 0 {
            *setting = self.is_on(switch);
        } else if *setting {
            self.on |= switch.bit();
        } else {
            self.on &= !switch.bit();
        }
    }
}

/// A camera that the panel may show.
#[derive(QueryData)]
struct SwitchedCamera {
    entity: Entity,
    camera: &'static Camera,
    target: &'static RenderTarget,
    culling: Option<&'static CullingSettings>,
    #[cfg(feature = "software")]
    software: Option<&'static SoftwareCamera>,
}

/// The cameras, and the settings of theirs that switches stand for.
#[derive(SystemParam)]
pub(super) struct CameraSettings<'w, 's> {
    commands: Commands<'w, 's>,
    cameras: Query<'w, 's, SwitchedCamera, With<Camera3d>>,
    #[cfg(feature = "software")]
    software_stats: Option<Res<'w, SoftwareStats>>,
}

/// Picks the shown camera, and brings its settings and the switches into line with each other.
pub(super) fn apply_switches(
    mut debug: ResMut<SightlineDebug>,
    mut views: ResMut<CameraViews>,
    mut settings: CameraSettings,
) {
    debug.shown_camera = settings.choose_camera(debug.camera);
    let Some(camera) = debug.shown_camera else { return };

    settings.sync_culling_settings(camera, &mut debug);
    #[cfg(feature = "software")]
    settings.sync_debug_view(camera, &mut debug);
    debug.pending = 0;

    update_culling_views(&mut views, camera, &debug);
}

impl CameraSettings<'_, '_> {
    /// The requested camera if it exists, or else the first active one. Cameras of windows come before those of images.
    fn choose_camera(&self, requested: Option<Entity>) -> Option<Entity> {
        if let Some(camera) = requested
            && self.cameras.contains(camera)
        {
            return Some(camera);
        }

        let active = self.cameras.iter().filter(|item| item.camera.is_active);
        let first =
            active.min_by_key(|item| (item.target.as_image().is_some(), item.camera.order, item.entity.index_u32()));
        first.map(|item| item.entity)
    }

    /// Joins the switches of the stages of culling to a camera's [`CullingSettings`].
    fn sync_culling_settings(&mut self, camera: Entity, debug: &mut SightlineDebug) {
        let Ok(item) = self.cameras.get(camera) else { return };
        let current = item.culling.copied().unwrap_or_default();

        let mut settings = current;
        debug.sync_switch(Switch::FrustumCulling, &mut settings.frustum);
        debug.sync_switch(Switch::OctreeCulling, &mut settings.octree);
        debug.sync_switch(Switch::OcclusionCulling, &mut settings.occlusion);
        debug.sync_switch(Switch::ShadowCulling, &mut settings.shadows);
        if settings != current {
            self.commands.entity(camera).try_insert(settings);
        }
    }

    /// Joins the switches of the software renderer's views to a camera's [`DebugView`], if that renderer draws it.
    #[cfg(feature = "software")]
    fn sync_debug_view(&mut self, camera: Entity, debug: &mut SightlineDebug) {
        const VIEWS: [(Switch, DebugView); 3] = [
            (Switch::Wireframe, DebugView::Wireframe),
            (Switch::Depth, DebugView::Depth),
            (Switch::Overdraw, DebugView::Overdraw),
        ];

        if self.software_stats.as_ref().is_none_or(|stats| stats.camera(camera).is_none()) {
            return;
        }
        let Ok(item) = self.cameras.get(camera) else { return };
        let current = item.software.copied().unwrap_or_default();

        // The three switches are one setting, so they follow the camera only if none of them has been set.
        let is_any_pending = debug.pending & Switch::Depth.exclusive_group_mask() != 0;
        let mut debug_view = DebugView::Shaded;
        for (switch, view) in VIEWS {
            if !is_any_pending {
                let mut is_current_view = current.debug_view == view;
                debug.sync_switch(switch, &mut is_current_view);
            }
            if debug.is_on(switch) {
                debug_view = view;
            }
        }
        if debug_view != current.debug_view {
            self.commands.entity(camera).try_insert(SoftwareCamera { debug_view, ..current });
        }
    }
}

/// Freezes the shown camera's pose, and has its occluder polygons recorded, as the switches say. Every other camera
/// goes back to normal.
fn update_culling_views(views: &mut CameraViews, shown_camera: Entity, debug: &SightlineDebug) {
    let is_frozen = |camera| camera == shown_camera && debug.is_on(Switch::Freeze);
    views.frozen_poses.retain(|&camera, _| is_frozen(camera));
    for (&camera, view) in &mut views.cameras {
        if is_frozen(camera) {
            views.frozen_poses.entry(camera).or_insert(view.pose);
        }
        view.occlusion.records_polygons = camera == shown_camera && debug.is_on(Switch::Occluders);
    }
}
