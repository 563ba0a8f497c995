//! Draws the level once, and prints what was culled.

use std::time::Duration;

use bevy::prelude::*;
use bevy_sightline::{HiddenLineCamera, HiddenLines, LineDrawing, prelude::*};

use crate::{
    Options,
    batch::WARM_UP_FRAMES,
    common::headless,
    lighting::light_level,
    load::{LevelFile, Loader},
    write_error,
};

pub fn run(options: &Options, file: &LevelFile) -> Result<(), String> {
    let name = file.path.with_extension("png");
    let path = options.make_out_folder()?.join(name.file_name().unwrap_or_default());
    let mut app = options.app(headless::plugins(options.renderer_choice(), options.size), file);
    let target = headless::start(&mut app, options.size);
    let level = Loader::with_lights(app.world(), file).finish(&mut app)?;

    light_level(app.world_mut(), file, level.viewpoint.transform);
    let camera = options.spawn_camera(app.world_mut(), (level.viewpoint, target.clone()));
    if options.hidden_line {
        app.world_mut().entity_mut(camera).insert(HiddenLineCamera::default());
    }

    for _ in 0..WARM_UP_FRAMES {
        headless::step(&mut app);
    }
    let image = headless::capture(&mut app, &target)?;
    image.save(&path).map_err(|error| write_error(&path, error))?;
    print_culling_stats(app.world_mut(), camera, level.build_time);
    println!("Wrote {}", path.display());

    // Only a `HiddenLineCamera` has a drawing.
    if let Some(drawing) = app.world().get::<LineDrawing>(camera) {
        let path = path.with_extension("svg");
        std::fs::write(&path, drawing.to_svg(HiddenLines::Removed)).map_err(|error| write_error(&path, error))?;
        println!("Wrote {}", path.display());
    }
    Ok(())
}

/// Prints what the last frame culled, or nothing with `--no-culling`.
fn print_culling_stats(world: &mut World, camera: Entity, build_time: Duration) {
    let Some(stats) = world.get_resource::<SightlineStats>().cloned() else { return };
    let Some(counts) = stats.camera(camera) else { return };
    let Some(level) = world.query::<&LevelStatus>().iter(world).next() else { return };

    println!("BSP tree: {} polygons from {} triangles, built in {build_time:.1?}.", level.polygons, level.triangles);
    println!(
        "Culled {} entities outside the frustum and {} behind walls, and kept {}, in {:.2?}.",
        counts.outside_frustum,
        counts.occluded,
        counts.visible,
        stats.total_time(),
    );
    println!(
        "Shadows: {} draws for directional lights and {} for {} point and spot lights.",
        stats.shadows.sun_draws, stats.shadows.lamp_draws, stats.shadows.lamps_kept
    );
}
