//! Writes two line drawings as SVG: a surface plotted by the floating horizon algorithm, and a cube with its hidden
//! edges dashed.

use bevy::prelude::*;
use bevy_sightline::{FloatingHorizon, HiddenLineCamera, HiddenLines, LineDrawing, prelude::*};

fn main() -> std::io::Result<()> {
    let ripples = FloatingHorizon::default().plot(-10.0..=10.0, -10.0..=10.0, |x, z| {
        // The small offset avoids a division by zero at the origin.
        let radius = x.hypot(z) + 1e-4;
        8.0 * radius.sin() / radius
    });
    std::fs::write("plot.svg", ripples.to_svg(HiddenLines::Removed))?;
    std::fs::write("cube.svg", draw_cube().to_svg(HiddenLines::Dashed))?;
    println!("Wrote plot.svg and cube.svg");
    Ok(())
}

/// Runs one frame of an app with no window, and returns what its `HiddenLineCamera` drew.
fn draw_cube() -> LineDrawing {
    let plugins = DefaultPlugins.build().disable::<bevy::winit::WinitPlugin>();
    let mut app = App::new();
    app.add_plugins(plugins.with_renderer(RendererChoice::Software));
    // An app that is stepped by hand must finish its plugins, as `App::run` would.
    app.finish();
    app.cleanup();

    let world = app.world_mut();
    let mesh = world.add_asset(Cuboid::default());
    let material = world.add_asset::<StandardMaterial>(Color::WHITE);
    world.spawn((Name::new("cube"), Mesh3d(mesh), MeshMaterial3d(material)));
    let view = Transform::from_xyz(1.6, 1.3, 2.4).looking_at(Vec3::ZERO, Vec3::Y);
    let camera = world.spawn((Camera3d::default(), HiddenLineCamera::new(HiddenLines::Dashed), view)).id();

    // The frame leaves its drawing on the camera.
    app.update();
    app.world().get::<LineDrawing>(camera).cloned().unwrap_or_default()
}
