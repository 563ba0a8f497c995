//! Times the culling of each view in a browser, where the page's loop must run the frames.

use std::time::Duration;

use bevy::{app::ScheduleRunnerPlugin, camera::RenderTarget, prelude::*, time::TimeSystems};
use bevy_sightline::prelude::*;

use crate::{
    Options, Renderer,
    batch::{milliseconds, spawn_lights_and_camera},
    common::headless,
    load::{LevelFile, Loader},
    views::Views,
};

/// The state of the measurement, which advances by one step in each frame.
#[derive(Resource)]
struct Tour {
    views: Views,
    loader: Loader,
    /// The plugin's time on the level in each frame until the tree is ready.
    build_times: Vec<Duration>,
    /// The camera, which is spawned once the tree is ready.
    camera: Option<Entity>,
    /// The culling time of each frame since then. The first frame is at no view.
    cull_times: Vec<Duration>,
}

pub fn run(options: &Options, file: &LevelFile, views: Views) -> Result<(), String> {
    if options.renderer != Renderer::None || options.no_culling {
        return Err("in a browser, --views only times the culling, with --renderer=none".into());
    }

    let runner = ScheduleRunnerPlugin::run_loop(Duration::ZERO);
    let mut app = options.app(headless::plugins(options.renderer_choice(), options.size).add(runner), file);

    // A system may run more than once, so it can give its views away only from an `Option`.
    let mut views = Some(views);
    let file = file.clone();
    let start = move |world: &mut World| {
        let Some(views) = views.take() else { return };
        let loader = Loader::without_lights(world, &file);
        world.insert_resource(Tour { views, loader, build_times: Vec::new(), camera: None, cull_times: Vec::new() });
    };
    app.add_systems(Startup, start).add_systems(First, advance.after(TimeSystems)).run();
    Ok(())
}

/// Advances the tour, and ends the app when it is over or has failed.
fn advance(world: &mut World) {
    match world.resource_scope(|world, mut tour: Mut<Tour>| tour.advance(world)) {
        Ok(false) => return,
        Ok(true) => {}
        Err(message) => error!("{message}"),
    }
    world.write_message(AppExit::Success);
}

impl Tour {
    /// Records the last frame and prepares the next. Returns whether the tour has ended.
    fn advance(&mut self, world: &mut World) -> Result<bool, String> {
        let Some(camera) = self.camera else {
            self.wait_for_tree(world)?;
            return Ok(false);
        };

        let transforms = self.views.transforms();
        world.entity_mut(camera).insert(transforms[self.cull_times.len() % transforms.len()]);
        self.cull_times.push(world.resource::<SightlineStats>().total_time());

        let has_ended = self.cull_times.len() > transforms.len() * world.resource::<Options>().repeat.get();
        if has_ended {
            self.report(transforms.len());
        }
        Ok(has_ended)
    }

    /// Times a frame of the level's build, and spawns the camera once the tree is ready.
    fn wait_for_tree(&mut self, world: &mut World) -> Result<(), String> {
        let Some(root) = self.loader.poll(world)? else { return Ok(()) };
        if self.build_times.is_empty() {
            let frame_ms = world.resource::<Time<Real>>().delta_secs() * 1000.0;
            info!("The first frame of its build, in which Bevy spawns the level, took {frame_ms:.0} ms in all.");
        }
        self.build_times.push(world.resource::<SightlineStats>().level_time);

        if world.get::<LevelStatus>(root).is_some_and(|status| status.ready) {
            self.camera = Some(spawn_lights_and_camera(world, &self.views, RenderTarget::default()));
        }
        Ok(())
    }

    /// Logs the times. `tools/browser.py` matches parts of these lines.
    fn report(&self, view_count: usize) {
        let build_times: Vec<_> = self.build_times.iter().map(|&time| format!("{:.1}", milliseconds(time))).collect();
        info!("The level's work in each frame of its build, in ms: {}.", build_times.join(" "));

        let least_time = |view: usize| {
            let passes = self.cull_times.iter().skip(1 + view).step_by(view_count);
            passes.min().copied().unwrap_or_default()
        };
        let mean = (0..view_count).map(least_time).sum::<Duration>() / view_count as u32;
        info!("Mean over the views: culling {:.3} ms.", milliseconds(mean));
    }
}
