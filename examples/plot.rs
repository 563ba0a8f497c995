//! Plots a surface by the floating horizon, and draws a cube with its hidden edges dashed, as SVG.

use bevy::prelude::*;
use bevy_sightline::{FloatingHorizon, HiddenLineCamera, HiddenLines, LineDrawing, prelude::*};

fn main() -> std::io::Result<()> {
    let ripples = FloatingHorizon::default().plot(-10.0..=10.0, -10.0..=10.0, |x, z| {
        let radius = x.hypot(z) + 1e-4;
        8.0 * radius.sin() / radius
    });
    std::fs::write("plot.svg", ripples.to_svg(HiddenLines::Removed))?;
    std::fs::write("cube.svg", draw_cube().to_svg(HiddenLines::Dashed))?;
    println!("Wrote plot.svg and cube.svg");
    Ok(())
}

fn draw_cube() -> LineDrawing {
    let mut app = App::new();
    app.add_plugins(
        DefaultPlugins.build().disable::<bevy::winit::WinitPlugin>().with_renderer(RendererChoice::Software),
    );
    app.finish();
    app.cleanup();

    let world = app.world_mut();
    let (mesh, material) = (world.add_asset(Cuboid::default()), world.add_asset::<StandardMaterial>(Color::WHITE));
    world.spawn((Name::new("cube"), Mesh3d(mesh), MeshMaterial3d(material)));
    let view = Transform::from_xyz(1.6, 1.3, 2.4).looking_at(Vec3::ZERO, Vec3::Y);
    let camera = world.spawn((Camera3d::default(), HiddenLineCamera::new(HiddenLines::Dashed), view)).id();
    app.update();
    app.world().get::<LineDrawing>(camera).cloned().unwrap_or_default()
}
