//! Measures each view, and writes `report.json` and an image of each view.

use std::{
    any::TypeId,
    path::Path,
    time::{Duration, Instant},
};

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
    write_error,
};

/// Bevy's renderer takes a few frames to have every pipeline and asset ready.
pub const WARM_UP_FRAMES: usize = 4;

/// The contents of `report.json`. Scripts read it, so its keys must not change.
#[derive(Serialize)]
struct Report {
    bsp_build_ms: f64,
    views: Vec<ViewReport>,
}

/// The figures for one view. Each time is the least over the passes.
#[derive(Serialize, Clone, Default)]
struct ViewReport {
    /// The name of the glTF node of each visible mesh.
    kept: Vec<String>,
    cull_ms: f64,
    frame_ms: f64,
    camera_draws: usize,
    #[serde(rename = "sun_draws")]
    directional_draws: usize,
    #[serde(rename = "lamp_draws")]
    local_draws: usize,
}

pub fn run(options: &Options, file: &LevelFile, views: &Views) -> Result<(), String> {
    let folder = options.make_out_folder()?;
    let mut app = options.app(headless::plugins(options.renderer_choice(), options.size), file);
    let target = headless::start(&mut app, options.size);
    let level = Loader::without_lights(app.world(), file).finish(&mut app)?;

    let camera = spawn_lights_and_camera(app.world_mut(), views, target.clone());
    for _ in 0..WARM_UP_FRAMES {
        headless::step(&mut app);
    }

    let transforms = views.transforms();
    let view_reports = measure_views(&mut app, camera, &transforms, options.repeat.get());

    // The images get a pass of their own, so that capturing them is not timed.
    if options.renderer != Renderer::None {
        for (index, &transform) in transforms.iter().enumerate() {
            app.world_mut().entity_mut(camera).insert(transform);
            let image = headless::capture(&mut app, &target)?;
            let path = folder.join(format!("{index:03}.png"));
            image.save(&path).map_err(|error| write_error(&path, error))?;
        }
    }

    let report = Report { bsp_build_ms: milliseconds(level.build_time), views: view_reports };
    let path = folder.join("report.json");
    report.write(&path).map_err(|error| write_error(&path, error))?;
    report.print_summary(options);
    println!("Wrote {}", path.display());
    Ok(())
}

/// Adds the lights, and returns a camera at the last view.
pub fn spawn_lights_and_camera(world: &mut World, views: &Views, target: RenderTarget) -> Entity {
    let options = world.resource::<Options>().clone();
    let transforms = views.transforms();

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

/// Runs one frame at each view, `passes` times over.
fn measure_views(app: &mut App, camera: Entity, transforms: &[Transform], passes: usize) -> Vec<ViewReport> {
    let mut reports = vec![ViewReport { cull_ms: f64::MAX, frame_ms: f64::MAX, ..default() }; transforms.len()];
    for pass in 0..passes {
        for (&transform, report) in transforms.iter().zip(&mut reports) {
            app.world_mut().entity_mut(camera).insert(transform);
            let start = Instant::now();
            headless::step(app);
            report.frame_ms = report.frame_ms.min(milliseconds(start.elapsed()));

            // With `--no-culling` there are no statistics, and the time is zero.
            let cull_time = app.world().get_resource::<SightlineStats>().map(SightlineStats::total_time);
            report.cull_ms = report.cull_ms.min(milliseconds(cull_time.unwrap_or_default()));

            if pass == 0 {
                report.kept = visible_node_names(app.world(), camera);
                let draws = Draws::count(app.world_mut(), camera);
                report.camera_draws = draws.camera;
                report.directional_draws = draws.directional;
                report.local_draws = draws.local;
            }
        }
    }
    reports
}

/// The name of the glTF node of each visible mesh. Bevy spawns a mesh as a child of its node.
fn visible_node_names(world: &World, camera: Entity) -> Vec<String> {
    let Some(visible) = world.get::<VisibleEntities>(camera) else { return Vec::new() };
    let node_name = |&mesh: &Entity| {
        let node = world.get::<ChildOf>(mesh)?.parent();
        world.get::<Name>(node).map(Name::to_string)
    };
    visible.get(TypeId::of::<Mesh3d>()).iter().filter_map(node_name).collect()
}

pub fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

impl Report {
    fn write(&self, path: &Path) -> std::io::Result<()> {
        std::fs::write(path, serde_json::to_vec(self)?)
    }

    /// The mean of one figure over the views.
    fn mean(&self, figure: fn(&ViewReport) -> f64) -> f64 {
        self.views.iter().map(figure).sum::<f64>() / self.views.len() as f64
    }

    fn print_summary(&self, options: &Options) {
        let kept = self.mean(|view| view.kept.len() as f64);
        println!(
            "Built in {:.1} ms. Mean over the views: {kept:.0} meshes kept, culling {:.3} ms, frame {:.2} ms.",
            self.bsp_build_ms,
            self.mean(|view| view.cull_ms),
            self.mean(|view| view.frame_ms),
        );
        if options.shadows || options.point_lights > 0 {
            println!(
                "Draws: {kept:.0} for the camera, {:.0} for the directional light, {:.0} for the point lights.",
                self.mean(|view| view.directional_draws as f64),
                self.mean(|view| view.local_draws as f64),
            );
        }
    }
}
