//! An app that holds a level from a file, with cameras and lights, and that is stepped by hand.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use bevy::{
    app::PluginGroupBuilder,
    asset::{AssetMetaCheck, AssetPath},
    log::LogPlugin,
    prelude::*,
    render::{RenderPlugin, settings::RenderCreation},
};
use bevy_sightline::{SightlineSystems, prelude::*};

use crate::{
    common::{self, headless},
    harness::{Stopwatch, milliseconds},
    views::Views,
};

/// A `.glb` file, and the views in the `.views.json` beside it.
pub struct Level {
    pub name: String,
    pub path: PathBuf,
    pub views: Views,
}

/// The levels on the command line, or else those in `assets`.
pub fn level_paths() -> Vec<PathBuf> {
    let given: Vec<_> = std::env::args().filter(|argument| argument.ends_with(".glb")).map(PathBuf::from).collect();
    let own = ["keep.glb", "city.glb"].map(|name| [env!("CARGO_MANIFEST_DIR"), "assets", name].iter().collect());
    if given.is_empty() { own.into() } else { given }
}

/// The levels of [`level_paths`]. It ends the program if one has no valid views.
pub fn levels() -> impl Iterator<Item = Level> {
    level_paths().into_iter().map(|path| Level {
        name: path.file_stem().unwrap_or_default().to_string_lossy().into(),
        views: Views::read(&path.with_extension("views.json")).unwrap_or_else(|message| quit(&message)),
        path: std::path::absolute(&path).unwrap_or(path),
    })
}

fn quit(message: &str) -> ! {
    eprintln!("{message}");
    std::process::exit(1)
}

/// What draws a game's frames.
pub enum Renderer {
    None,
    Software,
    /// Bevy's renderer, on this device.
    Bevy(RenderCreation),
}

/// How a game is set up.
#[derive(Clone, Copy)]
pub struct Setting {
    pub with_plugin: bool,
    pub size: UVec2,
    pub msaa: Msaa,
    pub directional_shadows: bool,
    /// How many of the last views have a point light with shadows above them.
    pub point_lights: usize,
    pub cameras: usize,
}

impl Setting {
    pub const PLAIN: Self = Self {
        with_plugin: true,
        size: UVec2::new(1280, 720),
        msaa: Msaa::Off,
        directional_shadows: false,
        point_lights: 0,
        cameras: 1,
    };
    pub const LARGE: Self = Self { size: UVec2::new(1920, 1080), msaa: Msaa::Sample4, ..Self::PLAIN };
    pub const AS_IT_SHIPS: Self = Self { directional_shadows: true, point_lights: 8, ..Self::LARGE };
}

/// The times of one frame, in milliseconds.
#[derive(Clone, Copy)]
pub struct FrameTimes {
    /// All of `App::update`, and the wait for the GPU.
    pub update: f64,
    /// With several cameras: from the start of their culling to the end of the shadows'.
    pub span: f64,
    /// The plugin's own measure, from `SightlineStats`.
    pub culling: f64,
}

/// Times [`FrameTimes::span`].
#[derive(Resource, Default, Deref, DerefMut)]
struct CullingSpan(Stopwatch);

/// An app whose level is ready.
pub struct Game {
    pub app: App,
    pub cameras: Vec<Entity>,
}

impl Game {
    /// Loads the level, adds the lights and the cameras, and runs a few frames to warm up.
    pub fn load(level: &Level, renderer: Renderer, setting: Setting) -> Self {
        let mut app = App::new();
        app.add_plugins(bevy_plugins(level, renderer, setting.size)).init_resource::<CullingSpan>();
        if setting.with_plugin {
            app.add_plugins(SightlinePlugin::default());
        }
        if setting.cameras > 1 {
            let start = |mut span: ResMut<CullingSpan>| span.start();
            let stop = |mut span: ResMut<CullingSpan>| span.stop();
            let start = start.after(SightlineSystems::Update).before(SightlineSystems::CullCameras);
            app.add_systems(PostUpdate, (start, stop.after(SightlineSystems::CullShadows)));
        }
        let target = headless::start(&mut app, setting.size);
        wait_for_level(&mut app, level, setting.with_plugin);

        let world = app.world_mut();
        world.spawn(common::sun(setting.directional_shadows));
        for view in level.views.transforms().iter().rev().take(setting.point_lights) {
            world.spawn(common::lamp(view.translation));
        }

        let mut cameras = Vec::new();
        for order in 0..setting.cameras as isize {
            let camera = Camera { order, ..default() };
            let bundle = (Camera3d::default(), camera, setting.msaa, level.views.projection(), target.clone());
            cameras.push(world.spawn(bundle).id());
        }

        for _ in 0..4 {
            headless::step(&mut app);
        }
        Self { app, cameras }
    }

    /// Runs a frame with the cameras at these views.
    pub fn step(&mut self, views: &[Transform]) -> FrameTimes {
        for (&camera, &view) in self.cameras.iter().zip(views) {
            self.app.world_mut().entity_mut(camera).insert(view);
        }
        let start = Instant::now();
        headless::step(&mut self.app);
        let update = milliseconds(start.elapsed());
        assert!(self.app.should_exit().is_none(), "Bevy's renderer has stopped on an error");

        let world = self.app.world();
        let span = world.resource::<CullingSpan>().elapsed;
        let culling = world.get_resource::<SightlineStats>().map(SightlineStats::total_time).unwrap_or_default();
        FrameTimes { update, span: milliseconds(span), culling: milliseconds(culling) }
    }
}

/// Bevy's plugins with no window, and with the level's folder as the root of assets.
fn bevy_plugins(level: &Level, renderer: Renderer, size: UVec2) -> PluginGroupBuilder {
    let plugins = match renderer {
        Renderer::Bevy(render_creation) => {
            let render = RenderPlugin { render_creation, synchronous_pipeline_compilation: true, ..default() };
            headless::plugins(RendererChoice::Gpu, size).set(render)
        }
        Renderer::Software => headless::plugins(RendererChoice::Software, size),
        Renderer::None => headless::plugins(RendererChoice::Software, size).disable::<SoftwareRenderPlugin>(),
    };

    let file_path = level.path.with_file_name("").to_string_lossy().into();
    let plugins = plugins.set(AssetPlugin { file_path, meta_check: AssetMetaCheck::Never, ..default() });

    // The logger can be set only once in a process.
    if bevy::log::tracing::dispatcher::has_been_set() {
        plugins.disable::<LogPlugin>()
    } else {
        plugins.set(LogPlugin { level: bevy::log::Level::ERROR, filter: String::new(), ..default() })
    }
}

/// Spawns the level, and runs frames until its scene has spawned and its tree, if any, is built.
fn wait_for_level(app: &mut App, level: &Level, with_plugin: bool) {
    let world = app.world_mut();
    let scene = AssetPath::from_path_buf(level.path.file_name().unwrap_or_default().into()).with_label("Scene0");
    let root = world.spawn((WorldAssetRoot(world.load_asset(scene)), StaticLevel)).id();
    let is_ready = |world: &World| {
        world.get::<Children>(root).is_some()
            && (!with_plugin || world.get::<LevelStatus>(root).is_some_and(|status| status.ready))
    };
    let start = Instant::now();
    while !is_ready(app.world()) {
        app.update();
        std::thread::sleep(Duration::from_millis(5));
        if start.elapsed() > Duration::from_secs(120) {
            quit(&format!("cannot load {}", level.path.display()));
        }
    }
}
