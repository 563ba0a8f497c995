//! Bevy's whole frame, render world included, in a game as it ships: 1920x1080 with MSAA, a sun with
//! shadows, and a lamp with shadows above each of the last 8 views.

use std::{
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, Instant},
};

use bevy::{
    asset::{AssetMetaCheck, AssetPath},
    log::{Level, LogPlugin},
    prelude::*,
    render::{RenderPlugin, settings::RenderCreation},
};
use bevy_sightline::prelude::*;

use crate::{
    common::{self, draws::Draws, headless},
    devices,
    views::Views,
    world::{median, milliseconds},
};

const SIZE: UVec2 = UVec2::new(1920, 1080);
const LAMPS: usize = 8;
/// At each view the camera turns by this much in a frame. The frames just after the jump are not timed.
const TURN: f32 = 0.01;
const UNTIMED_FRAMES: usize = 3;

/// Bevy keeps some of a device's limits in statics, so each device gets a process of its own.
pub fn on_idle_devices() {
    const DEVICE: &str = "SIGHTLINE_BENCH_DEVICE";
    match std::env::var(DEVICE).as_deref() {
        Ok("full") => compare("full features", || Some(devices::full()), 1, 9),
        Ok("webgl2") => compare("WebGL2's limits", || Some(devices::webgl2()), 1, 9),
        Ok(_) => compare("no renderer", || None, 1, 9),
        Err(_) => {
            for device in ["none", "full", "webgl2"] {
                let run = |program| Command::new(program).arg("frame").args(levels()).env(DEVICE, device).status();
                assert!(std::env::current_exe().and_then(run).is_ok_and(|status| status.success()));
            }
        }
    }
}

pub fn on_the_driver() {
    if !headless::has_driver() {
        return println!("  skipped: there is no graphics driver");
    }
    compare("the driver", || Some(default()), 8, 1);
}

fn levels() -> Vec<PathBuf> {
    let given: Vec<_> = std::env::args().filter(|argument| argument.ends_with(".glb")).map(PathBuf::from).collect();
    let own = ["keep.glb", "city.glb"].map(|name| [env!("CARGO_MANIFEST_DIR"), "assets", name].iter().collect());
    if given.is_empty() { own.into() } else { given }
}

/// A time is the mean, over every `stride`th view, of the median of `frames` frames.
fn compare(device_name: &str, device: fn() -> Option<RenderCreation>, stride: usize, frames: usize) {
    let mut logs = Vec::new();
    for level in levels() {
        let views = match Views::read(&level.with_extension("views.json")) {
            Ok(views) => views,
            Err(message) => return println!("  {message}"),
        };
        let games = [false, true].map(|with_plugin| Game::load(&level, &views, device(), with_plugin));
        let [Some(stock), Some(ours)] = games else { return println!("  cannot load {}", level.display()) };
        let (mut games, mut times, mut draws) = ([stock, ours], [0.0; 2], [0.0; 2]);
        let chosen: Vec<_> = views.transforms().into_iter().step_by(stride).collect();
        for view in &chosen {
            for (index, game) in games.iter_mut().enumerate() {
                times[index] += game.time(*view, frames) / chosen.len() as f64;
                draws[index] += Draws::count(game.app.world_mut(), game.camera).total() as f64 / chosen.len() as f64;
            }
        }
        let name = level.file_stem().unwrap_or_default().to_string_lossy();
        crate::world::compare(&format!("{name}, {device_name}"), times[0], times[1]);
        println!("  {:32} stock {:9.0}      ours {:9.0}", "  draws", draws[0], draws[1]);
        logs.push((times[0] / times[1]).ln());
    }
    println!("  geometric mean, {device_name}: {:.2}x", (logs.iter().sum::<f64>() / logs.len() as f64).exp());
}

struct Game {
    app: App,
    camera: Entity,
}

impl Game {
    fn load(level: &Path, views: &Views, device: Option<RenderCreation>, with_plugin: bool) -> Option<Self> {
        let file_path = std::path::absolute(level).ok()?.parent()?.to_str()?.into();
        let plugins = match device {
            Some(render_creation) => headless::plugins(RendererChoice::Gpu, SIZE).set(RenderPlugin {
                render_creation,
                synchronous_pipeline_compilation: true,
                ..default()
            }),
            None => headless::plugins(RendererChoice::Software, SIZE).disable::<SoftwareRenderPlugin>(),
        };
        let assets = AssetPlugin { file_path, meta_check: AssetMetaCheck::Never, ..default() };
        // The logger is set once in a process.
        let is_first = !bevy::log::tracing::dispatcher::has_been_set();
        let plugins = plugins.set(assets).set(LogPlugin { level: Level::ERROR, filter: String::new(), ..default() });
        let mut app = App::new();
        app.add_plugins(if is_first { plugins } else { plugins.disable::<LogPlugin>() });
        if with_plugin {
            app.add_plugins(SightlinePlugin::default());
        }
        let target = headless::start(&mut app, SIZE);

        let world = app.world_mut();
        let scene = AssetPath::from_path_buf(level.file_name()?.into()).with_label("Scene0");
        let root = world.spawn((WorldAssetRoot(world.load_asset(scene)), StaticLevel)).id();
        let start = Instant::now();
        while app.world().get::<Children>(root).is_none()
            || (with_plugin && !app.world().get::<LevelStatus>(root)?.ready)
        {
            app.update();
            std::thread::sleep(Duration::from_millis(5));
            (start.elapsed() < Duration::from_secs(120)).then_some(())?;
        }

        let world = app.world_mut();
        world.spawn(common::sun(true));
        for view in views.transforms().iter().rev().take(LAMPS) {
            world.spawn(common::lamp(view.translation));
        }
        let camera = world.spawn((Camera3d::default(), views.projection(), target)).id();
        (0..4).for_each(|_| headless::step(&mut app));
        Some(Self { app, camera })
    }

    fn time(&mut self, mut view: Transform, frames: usize) -> f64 {
        let frame = |_| {
            view.rotate_y(TURN);
            self.app.world_mut().entity_mut(self.camera).insert(view);
            let start = Instant::now();
            headless::step(&mut self.app);
            assert!(self.app.should_exit().is_none(), "Bevy's renderer has stopped on an error");
            milliseconds(start.elapsed())
        };
        median((0..UNTIMED_FRAMES + frames).map(frame).collect::<Vec<_>>().split_off(UNTIMED_FRAMES))
    }
}
