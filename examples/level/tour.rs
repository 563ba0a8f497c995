//! Times the culling of each view in a browser, where the page's loop must run the frames.

use std::time::Duration;

use bevy::{app::ScheduleRunnerPlugin, camera::RenderTarget, prelude::*, time::TimeSystems};
use bevy_sightline::prelude::*;

use crate::{
    Options, Renderer,
    batch::set_stage,
    common::headless,
    load::{LevelFile, Loader},
    views::Views,
};

#[derive(Resource)]
struct Tour {
    views: Views,
    loader: Loader,
    /// The levels' work in each frame until the tree is ready.
    slices: Vec<Duration>,
    camera: Option<Entity>,
    /// One for each frame since. The first frame is at no view.
    times: Vec<Duration>,
}

pub fn run(options: &Options, file: &LevelFile, views: Views) -> Result<(), String> {
    if options.renderer != Renderer::None || options.no_culling {
        return Err("in a browser, --views only times the culling, with --renderer=none".into());
    }
    let runner = ScheduleRunnerPlugin::run_loop(Duration::ZERO);
    let mut app = options.app(headless::plugins(options.choice(), options.size).add(runner), file);
    let (file, mut views) = (file.clone(), Some(views));
    let start = move |world: &mut World| {
        let (Some(views), loader) = (views.take(), Loader::new(world, &file, false)) else { return };
        world.insert_resource(Tour { views, loader, slices: Vec::new(), camera: None, times: Vec::new() });
    };
    app.add_systems(Startup, start).add_systems(First, advance.after(TimeSystems)).run();
    Ok(())
}

fn advance(world: &mut World) {
    match world.resource_scope(|world, mut tour: Mut<Tour>| tour.advance(world)) {
        Ok(false) => return,
        Ok(true) => {}
        Err(message) => error!("{message}"),
    }
    world.write_message(AppExit::Success);
}

impl Tour {
    /// Returns whether it has ended.
    fn advance(&mut self, world: &mut World) -> Result<bool, String> {
        let (stats, transforms) = (world.resource::<SightlineStats>().clone(), self.views.transforms());
        let Some(camera) = self.camera else {
            let Some(root) = self.loader.poll(world)? else { return Ok(false) };
            if self.slices.is_empty() {
                let whole = world.resource::<Time<Real>>().delta_secs() * 1000.0;
                info!("The first frame of its build, in which Bevy spawns the level, took {whole:.0} ms in all.");
            }
            self.slices.push(stats.level_time);
            if world.get::<LevelStatus>(root).is_some_and(|status| status.ready) {
                self.camera = Some(set_stage(world, &self.views, RenderTarget::default()));
            }
            return Ok(false);
        };
        world.entity_mut(camera).insert(transforms[self.times.len() % transforms.len()]);
        self.times.push(stats.total_time());
        let has_ended = self.times.len() > transforms.len() * world.resource::<Options>().repeat.get();
        if has_ended {
            self.report(transforms.len());
        }
        Ok(has_ended)
    }

    fn report(&mut self, views: usize) {
        let least = |view: usize| self.times.iter().skip(1 + view).step_by(views).min().copied().unwrap_or_default();
        let culling = (0..views).map(least).sum::<Duration>() / views as u32;
        let slices: Vec<_> = self.slices.iter().map(|slice| format!("{:.1}", slice.as_secs_f64() * 1000.0)).collect();
        info!("The level's work in each frame of its build, in ms: {}.", slices.join(" "));
        info!("Mean over the views: culling {:.3} ms.", culling.as_secs_f64() * 1000.0);
    }
}
