//! Opens a glTF level in a window, draws it to a PNG, or measures it from a list of views.
//!
//! This file parses the command line and picks a mode: `window`, `single_image`, `batch`, or in a browser `tour`. The
//! modes share `load`, `lighting` and `views`. `browser` stands in for the command line and for files on the web.

#[cfg_attr(target_family = "wasm", allow(dead_code, reason = "a browser has no files to write"))]
mod batch;
#[cfg(target_family = "wasm")]
mod browser;
#[path = "../common/mod.rs"]
mod common;
mod lighting;
mod load;
mod single_image;
#[cfg(target_family = "wasm")]
mod tour;
mod views;
mod window;

use std::{
    fmt::Display,
    num::NonZeroUsize,
    path::{Path, PathBuf},
};

use bevy::{
    app::PluginGroupBuilder,
    core_pipeline::tonemapping::{DebandDither, Tonemapping},
    prelude::*,
};
use bevy_sightline::{Method, prelude::*};
use clap::{Parser, ValueEnum};

/// The longest side that `--size` accepts.
const MAX_SIDE: u32 = 8192;

/// Opens a glTF level in a window with a fly camera and the panel. With --out, or with no display,
/// it draws one image instead. With --views it measures each view and writes a report.
#[derive(Parser, Resource, Clone)]
#[command(name = "level")]
struct Options {
    /// A .glb or .gltf file [default: the keep, from the crate's assets]
    level: Option<PathBuf>,
    /// A JSON file: {"fov_y_degrees", "near", "views": [{"eye": [x,y,z], "target": [x,y,z]}]}
    #[arg(long)]
    views: Option<PathBuf>,
    /// The folder for images and report.json [default: out]
    #[arg(long)]
    out: Option<PathBuf>,
    /// The size of the window or the images
    #[arg(long, default_value = "1280x720", value_name = "WxH", value_parser = parse_size)]
    size: UVec2,
    #[arg(long, value_enum, default_value_t = Renderer::Auto)]
    renderer: Renderer,
    /// Base colour only, on black
    #[arg(long)]
    unlit: bool,
    /// The software renderer's hidden-surface method
    #[arg(long, default_value_t = Method::default(), value_name = "NAME")]
    method: Method,
    /// Bevy's own frustum culling only
    #[arg(long)]
    no_culling: bool,
    /// Worker threads, the main one included [default: all]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    threads: Option<u16>,
    /// Passes over the views; each time reported is the least
    #[arg(long, value_name = "N", default_value = "5")]
    repeat: NonZeroUsize,
    /// Draw a single image in lines, and write it as SVG too
    #[arg(long, conflicts_with = "views")]
    hidden_line: bool,
    /// Samples a pixel: 1, 2, 4 or 8
    #[arg(long, default_value = "1", value_name = "N", value_parser = parse_msaa)]
    msaa: Msaa,
    /// Shadows from the added directional light, with --views too, and from the level's own
    #[arg(long)]
    shadows: bool,
    /// Point lights with shadows, above the eyes of the last N views: of --views, or of the
    /// .views.json beside the level, or else the one viewpoint
    #[arg(long = "lamps", default_value_t = 0, value_name = "N")]
    point_lights: usize,
}

#[derive(ValueEnum, Clone, Copy, PartialEq)]
enum Renderer {
    /// The GPU if there is one, else software
    Auto,
    Software,
    Gpu,
    /// Only cull
    None,
}

fn parse_size(text: &str) -> Result<UVec2, String> {
    let parse_side = |side: &str| side.trim().parse().ok().filter(|side| (1..=MAX_SIDE).contains(side));
    if let Some((width, height)) = text.split_once(['x', 'X'])
        && let Some(width) = parse_side(width)
        && let Some(height) = parse_side(height)
    {
        return Ok(UVec2::new(width, height));
    }
    Err(format!("expected a size such as 1280x720, with sides from 1 to {MAX_SIDE}"))
}

fn parse_msaa(text: &str) -> Result<Msaa, String> {
    match text.trim().parse() {
        Ok(samples @ (1 | 2 | 4 | 8)) => Ok(Msaa::from_samples(samples)),
        _ => Err("expected 1, 2, 4 or 8".into()),
    }
}

/// The message for a file or a folder that cannot be written.
fn write_error(path: &Path, cause: impl Display) -> String {
    format!("cannot write {}: {cause}", path.display())
}

impl Options {
    /// Whether a flag asks for something that only the software renderer does.
    fn needs_software(&self) -> bool {
        self.hidden_line || self.method != Method::default()
    }

    fn renderer_choice(&self) -> RendererChoice {
        match self.renderer {
            Renderer::Auto if !self.needs_software() => RendererChoice::Auto,
            Renderer::Gpu => RendererChoice::Gpu,
            _ => RendererChoice::Software,
        }
    }

    /// An app with these plugins, set up for the level and the flags.
    fn app(&self, plugins: PluginGroupBuilder, file: &load::LevelFile) -> App {
        let mut plugins = plugins.set(file.asset_plugin());
        if let Some(threads) = self.threads {
            // The main thread is one of them. Bevy needs a thread in the pool, which `--threads 1` gives no work.
            let workers = (usize::from(threads) - 1).max(1);
            let mut pools = TaskPoolPlugin::default();
            pools.task_pool_options.compute.min_threads = workers;
            pools.task_pool_options.compute.max_threads = workers;
            plugins = plugins.set(pools);
        }
        if self.renderer == Renderer::None {
            plugins = plugins.disable::<SoftwareRenderPlugin>();
        }

        let mut app = App::new();
        app.add_plugins(plugins).insert_resource(self.clone());
        if !self.no_culling {
            app.add_plugins(SightlinePlugin::default());
        }
        app
    }

    /// Spawns a 3D camera with `bundle` and with what the flags ask for.
    fn spawn_camera(&self, world: &mut World, bundle: impl Bundle) -> Entity {
        let is_software = world.get_resource() == Some(&bevy_sightline::ActiveRenderer::Software);
        let mut camera = world.spawn((Camera3d::default(), Name::new("Camera"), self.msaa, bundle));
        if is_software {
            let mut settings = SoftwareCamera::default().with_method(self.method);
            settings.max_threads = self.threads.map_or(usize::MAX, usize::from);
            camera.insert(settings);
        }
        if self.unlit {
            // The base colours reach the image unchanged.
            camera.insert((Tonemapping::None, DebandDither::Disabled));
        }
        camera.id()
    }

    /// Creates the output folder, and returns its path.
    fn make_out_folder(&self) -> Result<PathBuf, String> {
        let folder = self.out.clone().unwrap_or_else(|| "out".into());
        // A trial write finds a folder that is not writable before the work is done.
        let probe = folder.join(".write-test");
        let result = std::fs::create_dir_all(&folder)
            .and_then(|()| std::fs::write(&probe, []))
            .and_then(|()| std::fs::remove_file(&probe));
        result.map_err(|error| format!("cannot write to {}: {error}", folder.display()))?;
        Ok(folder)
    }
}

/// The level that is opened if none is named. In a browser its path is relative to the page.
fn default_level() -> PathBuf {
    let root = if cfg!(target_family = "wasm") { "" } else { env!("CARGO_MANIFEST_DIR") };
    [root, "assets", "keep.glb"].iter().collect()
}

/// Runs the mode that the flags ask for.
fn run(options: &Options) -> Result<(), String> {
    let file = load::LevelFile::find(options.level.clone().unwrap_or_else(default_level))?;
    if options.renderer == Renderer::Gpu && options.needs_software() {
        return Err("--method and --hidden-line need the software renderer, not --renderer gpu".into());
    }

    match &options.views {
        #[cfg(target_family = "wasm")]
        Some(views) => tour::run(options, &file, views::Views::read(views)?),
        #[cfg(not(target_family = "wasm"))]
        Some(views) => batch::run(options, &file, &views::Views::read(views)?),
        None if options.renderer == Renderer::None => Err("--renderer none needs --views".into()),
        None if options.out.is_some() || options.hidden_line || !bevy_sightline::has_display() => {
            single_image::run(options, &file)
        }
        None => window::run(options, file),
    }
}

#[cfg(target_family = "wasm")]
fn main() {
    let options = Options::try_parse_from(browser::arguments()).map_err(|error| error.to_string());
    if let Err(message) = options.and_then(|options| run(&options)) {
        browser::print_error(&message);
    }
}

#[cfg(not(target_family = "wasm"))]
fn main() -> std::process::ExitCode {
    use std::process::ExitCode;

    match run(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("error: {message}");
            ExitCode::FAILURE
        }
    }
}
