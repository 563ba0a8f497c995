//! Draws the level once, and prints what was culled.

use bevy::prelude::*;
use bevy_sightline::{HiddenLineCamera, HiddenLines, LineDrawing, prelude::*};

use crate::{
    Options,
    common::headless,
    lighting::light_level,
    load::{LevelFile, Loader},
};

pub fn run(options: &Options, file: &LevelFile) -> Result<(), String> {
    let name = file.path.with_extension("png");
    let path = options.make_out_folder()?.join(name.file_name().unwrap_or_default());
    let mut app = options.app(headless::plugins(options.choice(), options.size), file);
    let target = headless::start(&mut app, options.size);
    let (viewpoint, build_time) = Loader::new(app.world(), file, true).finish(&mut app)?;
    light_level(app.world_mut(), file, viewpoint.0);
    let camera = options.spawn_camera(app.world_mut(), (viewpoint, target.clone()));
    if options.hidden_line {
        app.world_mut().entity_mut(camera).insert(HiddenLineCamera::default());
    }
    for _ in 0..4 {
        headless::step(&mut app);
    }
    headless::capture(&mut app, &target)?
        .save(&path)
        .map_err(|error| format!("cannot write {}: {error}", path.display()))?;

    let world = app.world_mut();
    if let Some(stats) = world.get_resource::<SightlineStats>().cloned()
        && let Some(counts) = stats.camera(camera)
        && let Some(level) = world.query::<&LevelStatus>().iter(world).next()
    {
        println!(
            "BSP tree: {} polygons from {} triangles, built in {build_time:.1?}.",
            level.polygons, level.triangles
        );
        println!(
            "Culled {} entities outside the frustum and {} behind walls, and kept {}, in {:.2?}.",
            counts.outside_frustum,
            counts.occluded,
            counts.visible,
            stats.total_time(),
        );
        let shadows = stats.shadows;
        println!(
            "Shadows: {} draws for directional lights and {} for {} point and spot lights.",
            shadows.sun_draws, shadows.lamp_draws, shadows.lamps_kept
        );
    }
    println!("Wrote {}", path.display());
    if let Some(drawing) = world.get::<LineDrawing>(camera) {
        let path = path.with_extension("svg");
        std::fs::write(&path, drawing.to_svg(HiddenLines::Removed))
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
        println!("Wrote {}", path.display());
    }
    Ok(())
}
