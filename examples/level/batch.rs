//! Measures each view and writes `report.json`, with an image of each.

use std::{any::TypeId, time::Instant};

use bevy::{
    camera::{RenderTarget, visibility::VisibleEntities},
    prelude::*,
};
use bevy_sightline::prelude::*;
use serde::Serialize;

use crate::{
    Options, Renderer,
    common::{self, draws::Draws, headless},
    lighting::add_point_lights,
    load::{LevelFile, Loader},
    views::Views,
};

#[derive(Serialize)]
struct Report {
    bsp_build_ms: f64,
    views: Vec<ViewReport>,
}

#[derive(Serialize, Clone, Default)]
struct ViewReport {
    kept: Vec<String>,
    cull_ms: f64,
    frame_ms: f64,
    camera_draws: usize,
    #[serde(rename = "sun_draws")]
    directional_draws: usize,
    #[serde(rename = "lamp_draws")]
    local_draws: usize,
}

/// The glTF node of each visible mesh.
fn kept(world: &World, camera: Entity) -> Vec<String> {
    let meshes = world.get::<VisibleEntities>(camera).map_or(&[][..], |visible| visible.get(TypeId::of::<Mesh3d>()));
    meshes
        .iter()
        .filter_map(|&mesh| Some(world.get::<Name>(world.get::<ChildOf>(mesh)?.parent())?.to_string()))
        .collect()
}

/// Adds the lights, and returns a camera at the last view.
pub fn set_stage(world: &mut World, views: &Views, target: RenderTarget) -> Entity {
    let (options, transforms) = (world.resource::<Options>().clone(), views.transforms());
    world.insert_resource(ClearColor(Color::BLACK));
    if !options.unlit {
        world.insert_resource(common::daylight());
    }
    if !options.unlit || options.shadows {
        world.spawn(common::sun(options.shadows));
    }
    add_point_lights(world, &transforms);
    options.spawn_camera(world, (views.projection(), target, transforms[transforms.len() - 1]))
}

pub fn run(options: &Options, file: &LevelFile, views: &Views) -> Result<(), String> {
    let folder = options.make_out_folder()?;
    let mut app = options.app(headless::plugins(options.choice(), options.size), file);
    let target = headless::start(&mut app, options.size);
    let (_, build_time) = Loader::new(app.world(), file, false).finish(&mut app)?;

    let transforms = views.transforms();
    let camera = set_stage(app.world_mut(), views, target.clone());
    // Bevy's renderer takes a few frames to have every pipeline and asset ready.
    for _ in 0..4 {
        headless::step(&mut app);
    }

    let mut reports = vec![ViewReport { cull_ms: f64::MAX, frame_ms: f64::MAX, ..default() }; transforms.len()];
    for pass in 0..options.repeat.get() {
        for (&transform, report) in transforms.iter().zip(&mut reports) {
            app.world_mut().entity_mut(camera).insert(transform);
            let start = Instant::now();
            headless::step(&mut app);
            report.frame_ms = report.frame_ms.min(start.elapsed().as_secs_f64() * 1000.0);
            let culling = app.world().get_resource::<SightlineStats>().map(SightlineStats::total_time);
            report.cull_ms = report.cull_ms.min(culling.unwrap_or_default().as_secs_f64() * 1000.0);
            if pass == 0 {
                report.kept = kept(app.world(), camera);
                let draws = Draws::count(app.world_mut(), camera);
                (report.camera_draws, report.directional_draws, report.local_draws) =
                    (draws.camera, draws.directional, draws.local);
            }
        }
    }
    for (index, &transform) in transforms.iter().enumerate().filter(|_| options.renderer != Renderer::None) {
        app.world_mut().entity_mut(camera).insert(transform);
        let path = folder.join(format!("{index:03}.png"));
        headless::capture(&mut app, &target)?
            .save(&path)
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }

    let mean = |figure: fn(&ViewReport) -> f64| reports.iter().map(figure).sum::<f64>() / reports.len() as f64;
    let (kept, cull_ms, frame_ms) =
        (mean(|view| view.kept.len() as f64), mean(|view| view.cull_ms), mean(|view| view.frame_ms));
    let [directional_draws, local_draws] =
        [mean(|view| view.directional_draws as f64), mean(|view| view.local_draws as f64)];
    let report = Report { bsp_build_ms: build_time.as_secs_f64() * 1000.0, views: reports };
    let path = folder.join("report.json");
    let json = serde_json::to_vec(&report).map_err(std::io::Error::from);
    json.and_then(|json| std::fs::write(&path, json))
        .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    println!(
        "Built in {:.1} ms. Mean over the views: {kept:.0} meshes kept, culling {cull_ms:.3} ms, frame {frame_ms:.2} ms.",
        report.bsp_build_ms
    );
    if options.shadows || options.point_lights > 0 {
        println!(
            "Draws: {kept:.0} for the camera, {directional_draws:.0} for the directional light, {local_draws:.0} for the point lights."
        );
    }
    println!("Wrote {}", path.display());
    Ok(())
}
