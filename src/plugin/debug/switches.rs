//! The switches, their keys, and what they do to the camera.

use bevy::{camera::RenderTarget, prelude::*};
use bevy_egui::input::EguiWantsInput;

use super::SightlineDebug;
use crate::plugin::culling::{settings::CullingSettings, view::CameraViews};

/// Something in the panel that has a checkbox and a key.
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
    Freeze,
    /// Entities' boxes, coloured by fate (F6).
    EntityBoxes,
    /// The BSP tree's polygons, coloured by their depth in it (F7).
    BspByDepth,
    /// The same from red to blue in the order of traversal (F8).
    BspByOrder,
    /// Splitting planes, down to [`SightlineDebug::plane_depth`] (F9).
    SplittingPlanes,
    /// The polygons drawn into the depth buffer in this frame (F10).
    Occluders,
    /// The octree's cells, coloured by fate (F11).
    OctreeCells,
    /// A level of the hierarchical depth buffer, as a picture (F12).
    DepthPyramid,
    /// A click selects an entity to explain (7).
    Inspect,
    /// The software renderer's wireframe (8).
    Wireframe,
    /// The software renderer's depth (9).
    Depth,
    /// The software renderer's overdraw (0).
    Overdraw,
    /// Meshes' boxes, coloured by their fate as shadow casters (6).
    Casters,
}

impl Switch {
    /// Every switch.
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

    pub(super) fn bit(self) -> u32 {
        1 << self as u32
    }

    /// The switches that go off when this one goes on.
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
        }
    }
}

pub(super) fn read_keys(
    mut debug: ResMut<SightlineDebug>,
    keys: Option<Res<ButtonInput<KeyCode>>>,
    egui: Res<EguiWantsInput>,
) {
    for &key in keys.iter().flat_map(|keys| keys.get_just_pressed()).filter(|_| !egui.wants_keyboard_input()) {
        for &switch in Switch::ALL {
            if debug.keys.get(&switch) == Some(&key) {
                let on = !debug.is_on(switch);
                debug.set(switch, on);
            }
        }
    }
}

impl SightlineDebug {
    /// Joins a switch to a setting that the game may change too: whichever changed last wins.
    fn sync_switch(&mut self, switch: Switch, setting: &mut bool) {
        if self.pending & switch.bit() != 0 {
            *setting = self.is_on(switch);
        } else {
            self.on = (self.on & !switch.bit()) | (switch.bit() * u32::from(*setting));
        }
    }
}

pub(super) fn apply_switches(
    mut commands: Commands,
    mut debug: ResMut<SightlineDebug>,
    mut views: ResMut<CameraViews>,
    cameras: Query<(Entity, &Camera, &RenderTarget, Option<&CullingSettings>), With<Camera3d>>,
    #[cfg(feature = "software")] software: Query<Option<&crate::SoftwareCamera>>,
    #[cfg(feature = "software")] drawn: Option<Res<crate::SoftwareStats>>,
) {
    let active = cameras.iter().filter(|camera| camera.1.is_active);
    let first = || {
        active.min_by_key(|(entity, camera, target, _)| (target.as_image().is_some(), camera.order, entity.index_u32()))
    };
    let chosen = debug.camera.and_then(|camera| cameras.get(camera).ok()).or_else(first);
    debug.shown_camera = chosen.map(|camera| camera.0);
    let Some((camera, _, _, old)) = chosen else { return };

    let old = old.copied().unwrap_or_default();
    let mut settings = old;
    debug.sync_switch(Switch::FrustumCulling, &mut settings.frustum);
    debug.sync_switch(Switch::OctreeCulling, &mut settings.octree);
    debug.sync_switch(Switch::OcclusionCulling, &mut settings.occlusion);
    if settings != old {
        commands.entity(camera).try_insert(settings);
    }

    #[cfg(feature = "software")]
    if drawn.is_some_and(|drawn| drawn.camera(camera).is_some()) {
        use crate::DebugView;
        let old = software.get(camera).ok().flatten().copied().unwrap_or_default();
        let mut debug_view = DebugView::Shaded;
        let is_switched = debug.pending & Switch::Depth.exclusive_group_mask() != 0;
        for (switch, view) in [
            (Switch::Wireframe, DebugView::Wireframe),
            (Switch::Depth, DebugView::Depth),
            (Switch::Overdraw, DebugView::Overdraw),
        ] {
            if !is_switched {
                debug.sync_switch(switch, &mut (old.debug_view == view));
            }
            debug_view = if debug.is_on(switch) { view } else { debug_view };
        }
        if debug_view != old.debug_view {
            commands.entity(camera).try_insert(crate::SoftwareCamera { debug_view, ..old });
        }
    }
    debug.pending = 0;

    let CameraViews { cameras, frozen_poses: frozen, .. } = &mut *views;
    frozen.retain(|&entity, _| entity == camera && debug.is_on(Switch::Freeze));
    for (&entity, view) in cameras {
        if entity == camera && debug.is_on(Switch::Freeze) {
            frozen.entry(camera).or_insert(view.pose);
        }
        view.occlusion.records_polygons = entity == camera && debug.is_on(Switch::Occluders);
    }
}
