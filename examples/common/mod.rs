//! Helpers that the examples share, and that are not what they teach. The tests and benchmarks use some too.
//!
//! This file has windows, cameras, captions and lights. `actors` animates the levels in `assets`, `draws` counts
//! draws, `headless` steps an app with no window, and `rock` is a custom material.
#![allow(dead_code, reason = "each example uses a part")]

pub mod actors;
pub mod draws;
pub mod headless;
pub mod rock;

use std::time::Duration;

use bevy::{
    app::PluginGroupBuilder,
    camera_controller::free_camera::{FreeCamera, FreeCameraPlugin, FreeCameraState},
    prelude::*,
};
use bevy_egui::input::EguiWantsInput;
use bevy_sightline::{ActiveRenderer, prelude::*};

/// The help text for [`fly_camera`].
pub const FLY_KEYS: &str = "WASD, Q, E: fly    Right mouse button: look    Shift: faster";

/// Bevy's plugins with the chosen renderer. Ends the program if there is no display.
pub fn window_plugins(choice: RendererChoice) -> PluginGroupBuilder {
    if !bevy_sightline::has_display() {
        eprintln!("error: this example needs a display. The `level` and `screenshot` examples do not.");
        std::process::exit(1);
    }
    DefaultPlugins.with_renderer(choice)
}

/// Lets cameras with `FreeCamera` fly. It includes [`frame_rate_plugin`].
pub fn fly_camera_plugin(app: &mut App) {
    app.add_plugins((FreeCameraPlugin, frame_rate_plugin)).add_systems(Update, yield_input_to_panel);
}

/// Stops the cameras while the debug panel has the mouse or the keyboard.
fn yield_input_to_panel(egui: Option<Res<EguiWantsInput>>, mut cameras: Query<&mut FreeCameraState>) {
    let panel_has_input = egui.is_some_and(|egui| egui.wants_any_input());
    for mut camera in &mut cameras {
        camera.enabled = !panel_has_input;
    }
}

/// Under the software renderer, 3D cameras lower their resolution to hold 30 frames a second.
pub fn frame_rate_plugin(app: &mut App) {
    app.add_systems(Update, enable_dynamic_resolution.run_if(resource_exists_and_equals(ActiveRenderer::Software)));
}

fn enable_dynamic_resolution(
    mut commands: Commands,
    cameras: Query<(Entity, Option<&SoftwareCamera>), Added<Camera3d>>,
) {
    for (camera, settings) in &cameras {
        let settings = settings.copied().unwrap_or_default();
        commands.entity(camera).insert(settings.with_target_frame_time(Duration::from_secs(1) / 30));
    }
}

/// Reads two keys as an axis: -1, 0 or 1.
pub fn key_axis(keys: &ButtonInput<KeyCode>, negative: KeyCode, positive: KeyCode) -> f32 {
    f32::from(keys.pressed(positive)) - f32::from(keys.pressed(negative))
}

/// A camera that the keys and the mouse move. It needs [`fly_camera_plugin`].
pub fn fly_camera(eye: Vec3, target: Vec3) -> impl Bundle {
    (Camera3d::default(), FreeCamera::default(), Transform::from_translation(eye).looking_at(target, Vec3::Y))
}

/// A line or two at the bottom right of the screen.
pub fn caption(text: impl Into<String>) -> impl Bundle {
    (
        Text::new(text),
        TextFont::from_font_size(14.0),
        BackgroundColor(Color::srgba(0.0, 0.0, 0.0, 0.7)),
        Node {
            position_type: PositionType::Absolute,
            right: px(8),
            bottom: px(8),
            padding: UiRect::all(px(6)),
            ..default()
        },
    )
}

/// A directional light that stands for the sun.
pub fn sun(shadows: bool) -> impl Bundle {
    (
        DirectionalLight { illuminance: 6000.0, shadow_maps_enabled: shadows, ..default() },
        Transform::from_xyz(0.62, 0.72, 0.31).looking_at(Vec3::ZERO, Vec3::Y),
    )
}

/// A point light with shadows, a little above an eye.
pub fn lamp(eye: Vec3) -> impl Bundle {
    (
        PointLight { intensity: 300_000.0, range: 12.0, shadow_maps_enabled: true, ..default() },
        Transform::from_translation(eye + Vec3::Y * 0.3),
    )
}

/// A pale blue background.
pub const SKY: ClearColor = ClearColor(Color::srgb(0.56, 0.71, 0.88));

/// The ambient light of a blue sky.
pub fn daylight() -> GlobalAmbientLight {
    GlobalAmbientLight { color: Color::srgb(0.85, 0.9, 1.0), brightness: 420.0, ..default() }
}

/// One of the levels in `assets`.
pub fn level(assets: &AssetServer, file: &'static str) -> WorldAssetRoot {
    WorldAssetRoot(assets.load(GltfAssetLabel::Scene(0).from_asset(file)))
}
