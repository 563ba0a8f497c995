//! A level from a file, with cameras and lights.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use bevy::{
    asset::{AssetMetaCheck, AssetPath},
    log::LogPlugin,
    prelude::*,
    render::{RenderPlugin, settings::RenderCreation},
};
use bevy_sightline::{SightlineSystems, prelude::*};

use crate::{
    common::{self, headless},
    harness::milliseconds,
    views::Views,
};

pub struct Level {
    pub name: String,
    pub path: PathBuf,
    pub views: Views,
}

/// Those on the command line, or the project's own.
pub fn level_paths() -> Vec<PathBuf> {
    let given: Vec<_> = std::env::args().filter(|argument| argument.ends_with(".glb")).map(PathBuf::from).collect();
    let own = ["keep.glb", "city.glb"].map(|name| [env!("CARGO_MANIFEST_DIR"), "assets", name].iter().collect());
    if given.is_empty() { own.into() } else { given }
}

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

pub enum Renderer {
    None,
    Software,
    Bevy(RenderCreation),
}

#[derive(Clone, Copy)]
pub struct Setting {
    pub with_plugin: bool,
    pub size: UVec2,
    pub msaa: Msaa,
    pub directional_shadows: bool,
    /// With shadows, above the last views.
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

/// One frame's, in milliseconds.
#[derive(Clone, Copy)]
pub struct FrameTimes {
    pub update: f64,
    /// With several cameras: from the start of their culling to the end of the shadows'.
    pub span: f64,
    /// The plugin's own count.
    pub culling: f64,
}

#[derive(Resource, Default)]
struct Span {
    start: Option<Instant>,
    length: Duration,
}

pub struct Game {
    pub app: App,
    pub cameras: Vec<Entity>,
}

impl Game {
    pub fn load(level: &Level, renderer: Renderer, setting: Setting) -> Self {
        let plugins =
            match renderer {
                Renderer::Bevy(render_creation) => headless::plugins(RendererChoice::Gpu, setting.size)
                    .set(RenderPlugin { render_creation, synchronous_pipeline_compilation: true, ..default() }),
                Renderer::Software => headless::plugins(RendererChoice::Software, setting.size),
                Renderer::None => {
                    headless::plugins(RendererChoice::Software, setting.size).disable::<SoftwareRenderPlugin>()
                }
            };
        let file_path = level.path.with_file_name("").to_string_lossy().into();
        let assets = AssetPlugin { file_path, meta_check: AssetMetaCheck::Never, ..default() };
        // The logger is set once in a process.
        let is_first = !bevy::log::tracing::dispatcher::has_been_set();
        let plugins =
            plugins.set(assets).set(LogPlugin { level: bevy::log::Level::ERROR, filter: String::new(), ..default() });
        let mut app = App::new();
        app.add_plugins(if is_first { plugins } else { plugins.disable::<LogPlugin>() }).init_resource::<Span>();
        if setting.with_plugin {
            app.add_plugins(SightlinePlugin::default());
        }
        if setting.cameras > 1 {
            let start = |mut span: ResMut<Span>| span.start = Some(Instant::now());
            let end =
                |mut span: ResMut<Span>| span.length = span.start.map(|start| start.elapsed()).unwrap_or_default();
            let start = start.after(SightlineSystems::Update).before(SightlineSystems::CullCameras);
            app.add_systems(PostUpdate, (start, end.after(SightlineSystems::CullShadows)));
        }
        let target = headless::start(&mut app, setting.size);
        wait_for_level(&mut app, level, setting.with_plugin);

        let world = app.world_mut();
        world.spawn(common::sun(setting.directional_shadows));
        for view in level.views.transforms().iter().rev().take(setting.point_lights) {
            world.spawn(common::light(view.translation));
        }
        let camera = |order| {
            (Camera3d::default(), Camera { order, ..default() }, setting.msaa, level.views.projection(), target.clone())
        };
        let cameras = (0..).take(setting.cameras).map(|order| world.spawn(camera(order)).id()).collect();
        (0..4).for_each(|_| headless::step(&mut app));
        Self { app, cameras }
    }

    /// Runs a frame with the cameras at these places.
    pub fn step(&mut self, views: &[Transform]) -> FrameTimes {
        for (&camera, &view) in self.cameras.iter().zip(views) {
            self.app.world_mut().entity_mut(camera).insert(view);
        }
        let start = Instant::now();
        headless::step(&mut self.app);
        let (update, world) = (milliseconds(start.elapsed()), self.app.world());
        assert!(self.app.should_exit().is_none(), "Bevy's renderer has stopped on an error");
        let culling = world.get_resource::<SightlineStats>().map(SightlineStats::total_time).unwrap_or_default();
        FrameTimes { update, span: milliseconds(world.resource::<Span>().length), culling: milliseconds(culling) }
    }
}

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
