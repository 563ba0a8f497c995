//! Draws one game under either renderer, with and without the plugin, and compares every frame.

use std::{
    io::Write,
    sync::Once,
    time::{Duration, Instant},
};

use bevy::{
    app::PluginGroupBuilder,
    camera::RenderTarget,
    light::{DirectionalLightShadowMap, PointLightShadowMap, cluster::GlobalClusterSettings},
    prelude::*,
    render::{
        RenderApp, RenderPlugin,
        pipelined_rendering::PipelinedRenderingPlugin,
        render_resource::{TextureFormat, TextureUsages},
    },
    time::TimeUpdateStrategy,
};
use bevy_sightline::{ActiveRenderer, prelude::*};

use super::{
    Game, looking,
    readback::{CompilesInOneFrame, Frames, ReadbackTarget, add_readback},
};
use crate::common::headless;

pub const SMALL: UVec2 = UVec2::new(192, 108);

/// One of the two runs. Both get the same changes, so their lists of things match.
#[derive(Deref, DerefMut)]
pub struct Run {
    #[deref]
    pub game: Game,
    pub camera: Entity,
    pub things: Vec<Entity>,
    /// In its latest frame, a pipeline was compiling in the background.
    pub was_compiling: bool,
    pub image: Handle<Image>,
}

impl Run {
    pub fn new(with_plugin: bool, size: UVec2, plugins: PluginGroupBuilder, configure: &impl Fn(&mut App)) -> Self {
        let mut game = Game::on(plugins, |app| {
            if app.world().get_resource() != Some(&ActiveRenderer::Software) {
                add_readback(app);
            }
            configure(app);
            if with_plugin {
                app.add_plugins(SightlinePlugin::default());
            }
        });
        // Bevy's shaders load in the background, on a pool that other tests keep busy.
        while format!("{:?}", game.world().resource::<AssetServer>()).contains(", load_state: Loading") {
            std::thread::sleep(Duration::from_millis(5));
            bevy::asset::handle_internal_asset_events(game.world_mut());
        }
        game.insert_resource(TimeUpdateStrategy::ManualDuration(Duration::from_millis(16)));
        let mut image = Image::new_target_texture(size.x, size.y, TextureFormat::Rgba8UnormSrgb, None);
        image.texture_descriptor.usage |= TextureUsages::COPY_SRC;
        let image = game.add(image);
        game.insert_resource(ReadbackTarget(image.clone()));
        let camera =
            game.spawn((Camera3d::default(), RenderTarget::from(image.clone()), looking([0.0, 0.0, 8.0], Vec3::ZERO)));
        Self { game, camera, things: Vec::new(), was_compiling: false, image }
    }

    /// Runs one frame, and returns its picture.
    pub fn render_frame(&mut self) -> image::RgbaImage {
        self.update();
        if let Some(frames) = self.world().get_resource::<Frames>() {
            let frame = frames.next(self.get_sub_app(RenderApp).is_none());
            let frame = frame.unwrap_or_else(|| panic!("Bevy drew no frame: {:#?}", self.warnings()));
            self.was_compiling = frame.was_compiling;
            return frame.picture;
        }
        let image = self.world().resource::<Assets<Image>>().get(&self.image).unwrap();
        image.clone().try_into_dynamic().unwrap().into()
    }

    pub fn look(&mut self, eye: impl Into<Vec3>, target: impl Into<Vec3>) {
        self.game.insert(self.camera, looking(eye, target));
    }

    /// Whether the camera keeps this one of the things.
    pub fn keeps(&self, thing: usize) -> bool {
        self.sees(self.camera, self.things[thing])
    }
}

/// Whether parity tests can run. If not it says so, once; with `SIGHTLINE_REQUIRE_GPU=1` it fails.
pub fn has_gpu() -> bool {
    static SAY: Once = Once::new();
    let has_driver = headless::has_driver();
    assert!(has_driver || std::env::var_os("SIGHTLINE_REQUIRE_GPU").is_none(), "there is no graphics driver");
    if !has_driver {
        // Past the test harness, which hides the output of tests that pass.
        let message = "\nSkipped the tests that need Bevy's renderer: there is no graphics driver, such as lavapipe.\n";
        SAY.call_once(|| _ = std::io::stderr().write_all(message.as_bytes()));
    }
    has_driver
}

/// What draws a parity test.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Renderer {
    Gpu {
        is_pipelined: bool,
        /// Each pipeline then takes one frame, so that every run is the same.
        compiles_in_background: bool,
    },
    Software,
}

impl Renderer {
    pub const GPU: Self = Self::Gpu { is_pipelined: false, compiles_in_background: false };
    /// With Bevy's defaults.
    pub const AS_SHIPPED: Self = Self::Gpu { is_pipelined: true, compiles_in_background: true };
    pub const BOTH: [Self; 2] = [Self::GPU, Self::Software];

    fn plugins(self, size: UVec2) -> PluginGroupBuilder {
        let Self::Gpu { is_pipelined, compiles_in_background } = self else {
            return headless::plugins(RendererChoice::Software, size);
        };
        let render = RenderPlugin { synchronous_pipeline_compilation: !compiles_in_background, ..default() };
        let plugins = headless::plugins(RendererChoice::Gpu, size).set(render);
        if is_pipelined { plugins.enable::<PipelinedRenderingPlugin>() } else { plugins }
    }
}

pub struct ParityTest {
    pub ours: Run,
    pub stock: Run,
    /// It is shown when a frame differs.
    pub context: String,
    frame: usize,
}

impl ParityTest {
    /// With a small picture and small shadow maps. `None` if there is no driver.
    pub fn new(configure: impl Fn(&mut App)) -> Option<Self> {
        Self::under(Renderer::GPU, configure)
    }

    /// The same with a choice of renderer. The software one needs no driver.
    pub fn under(renderer: Renderer, configure: impl Fn(&mut App)) -> Option<Self> {
        let configure = |app: &mut App| {
            app.insert_resource(DirectionalLightShadowMap { size: 512 })
                .insert_resource(PointLightShadowMap { size: 512 });
            if renderer != Renderer::Software {
                app.sub_app_mut(RenderApp).insert_resource(CompilesInOneFrame);
            }
            configure(app);
        };
        let run = |with_plugin| Run::new(with_plugin, SMALL, renderer.plugins(SMALL), &configure);
        (renderer == Renderer::Software || has_gpu()).then(|| Self {
            stock: run(false),
            ours: run(true),
            context: format!("{renderer:?}"),
            frame: 0,
        })
    }

    /// The width must be a multiple of 64, as textures are copied in rows of 256 bytes.
    pub fn with(
        size: UVec2,
        choose: impl Fn(PluginGroupBuilder) -> PluginGroupBuilder,
        configure: impl Fn(&mut App),
    ) -> Option<Self> {
        let run =
            |with_plugin| Run::new(with_plugin, size, choose(headless::plugins(RendererChoice::Gpu, size)), &configure);
        has_gpu().then(|| Self { stock: run(false), ours: run(true), context: String::new(), frame: 0 })
    }

    pub fn change(&mut self, change: impl Fn(&mut Run)) {
        change(&mut self.stock);
        change(&mut self.ours);
    }

    /// The GPU lists a cluster's lights in any order, so the rounding of their sum differs even between two runs of
    /// stock Bevy. In software with MSAA, hidden triangles decide which blocks keep a depth for each sample, which
    /// rounds differently. Otherwise no difference is allowed.
    fn tolerance(&self) -> u8 {
        let world = self.stock.world();
        let is_on_gpu = world.contains_resource::<Frames>();
        let clusters_on_gpu =
            world.get_resource::<GlobalClusterSettings>().is_some_and(|it| it.gpu_clustering.is_some());
        let has_msaa = world.get::<Msaa>(self.stock.camera).is_some_and(|&msaa| msaa != Msaa::Off);
        u8::from(if is_on_gpu { clusters_on_gpu } else { has_msaa })
    }

    /// Draws a frame of each, and returns it if they are the same.
    pub fn try_frame(&mut self) -> Result<image::RgbaImage, String> {
        let (stock, ours, frame) = (self.stock.render_frame(), self.ours.render_frame(), self.frame);
        self.frame += 1;
        let differs = |(stock, ours): &(&image::Rgba<u8>, &image::Rgba<u8>)| {
            stock.0.into_iter().zip(ours.0).any(|(stock, ours)| stock.abs_diff(ours) > self.tolerance())
        };
        let wrong = stock.pixels().zip(ours.pixels()).filter(|pair| pair.0 != pair.1).filter(differs).count();
        // The plugin has pipelines compiled early, so it may draw what stock Bevy cannot yet.
        if wrong == 0 || self.stock.was_compiling {
            return Ok(ours);
        }
        let test = std::thread::current().name().unwrap_or_default().replace(':', "-");
        let path = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{test}-{frame}"));
        stock.save(path.with_extension("stock.png")).and(ours.save(path.with_extension("ours.png"))).unwrap();
        Err(format!("{wrong} pixels differ in frame {frame}: see {}.*.png", path.display()))
    }

    #[track_caller]
    pub fn frame(&mut self) -> image::RgbaImage {
        self.try_frame().unwrap_or_else(|fault| panic!("{}: {fault}", self.context))
    }

    /// Compares frames until every level has been ready for a few frames.
    #[track_caller]
    pub fn settle(&mut self) -> image::RgbaImage {
        // Trees are built on a pool that other tests keep busy, so no count of frames is enough.
        let (mut ready, start) = (0, Instant::now());
        while start.elapsed() < Duration::from_secs(600) {
            let picture = self.frame();
            ready = if self.ours.levels_are_ready() { ready + 1 } else { 0 };
            if ready == 6 {
                return picture;
            }
        }
        panic!("the level never became ready");
    }
}
