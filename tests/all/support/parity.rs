//! The harness of the parity tests. It draws one game with and without the plugin, under either renderer, and compares
//! every frame.

use std::{
    collections::HashMap,
    io::Write,
    path::Path,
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
use image::RgbaImage;

use super::{
    Game, looking, max_difference,
    readback::{CompilesInOneFrame, Frames, ReadbackTarget, add_readback},
};
use crate::common::headless;

/// The size of most parity tests' images.
pub const SMALL_IMAGE: UVec2 = UVec2::new(192, 108);

/// How far a run's clock advances in each frame.
pub const FRAME_TIME: Duration = Duration::from_millis(16);

/// One of the two games of a parity test. Its camera starts at z = 8, looks at the origin and draws into an image.
#[derive(Deref, DerefMut)]
pub struct Run {
    #[deref]
    pub game: Game,
    pub camera: Entity,
    /// The image that the camera draws into.
    pub target: Handle<Image>,
    /// Whether a pipeline was compiling in the background during the latest frame.
    pub was_compiling: bool,
    /// Entity ids differ between the two runs, so a test refers to its entities by label.
    labels: HashMap<&'static str, Vec<Entity>>,
}

impl Run {
    /// Makes a run whose image has this size. `configure` runs before the plugin is added.
    pub fn new(with_plugin: bool, size: UVec2, plugins: PluginGroupBuilder, configure: &impl Fn(&mut App)) -> Self {
        let mut game = Game::with_plugins(plugins, |app| {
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
        game.insert_resource(TimeUpdateStrategy::ManualDuration(FRAME_TIME));

        let mut target = Image::new_target_texture(size.x, size.y, TextureFormat::Rgba8UnormSrgb, None);
        target.texture_descriptor.usage |= TextureUsages::COPY_SRC;
        let target = game.add(target);
        game.insert_resource(ReadbackTarget(target.clone()));

        let view = looking([0.0, 0.0, 8.0], Vec3::ZERO);
        let camera = game.spawn((Camera3d::default(), RenderTarget::from(target.clone()), view));
        Self { game, camera, target, was_compiling: false, labels: HashMap::new() }
    }

    /// Runs one frame, and returns its image.
    pub fn render_frame(&mut self) -> RgbaImage {
        self.update();
        let Some(frames) = self.world().get_resource::<Frames>() else {
            // The software renderer draws straight into the asset.
            let target = self.world().resource::<Assets<Image>>().get(&self.target).unwrap();
            return target.clone().try_into_dynamic().unwrap().into();
        };

        // Pipelined rendering moves the render app to a thread of its own.
        let is_pipelined = self.get_sub_app(RenderApp).is_none();
        let frame = frames.next(is_pipelined).unwrap_or_else(|| panic!("Bevy drew no frame: {:#?}", self.warnings()));
        self.was_compiling = frame.was_compiling;
        frame.image
    }

    /// Gives the entity a label, in place of any that had it, and returns the entity.
    pub fn label(&mut self, label: &'static str, entity: Entity) -> Entity {
        self.label_group(label, [entity]);
        entity
    }

    /// Gives several entities one label.
    pub fn label_group(&mut self, label: &'static str, entities: impl IntoIterator<Item = Entity>) {
        self.labels.insert(label, entities.into_iter().collect());
    }

    /// The one entity with this label.
    #[track_caller]
    pub fn entity(&self, label: &str) -> Entity {
        let [entity] = self.labels[label][..] else { panic!("{label} is a group") };
        entity
    }

    /// All entities with this label.
    pub fn group(&self, label: &str) -> Vec<Entity> {
        self.labels[label].clone()
    }

    /// The `Transform` of the entity with this label.
    pub fn transform(&mut self, label: &str) -> Mut<'_, Transform> {
        self.game.edit(self.entity(label))
    }

    /// Whether the camera keeps the entity with this label, or any of the group.
    pub fn keeps(&self, label: &str) -> bool {
        self.labels[label].iter().any(|&entity| self.sees(self.camera, entity))
    }

    pub fn insert_on_camera(&mut self, bundle: impl Bundle) {
        self.game.insert(self.camera, bundle);
    }

    /// Moves the camera.
    pub fn look(&mut self, eye: impl Into<Vec3>, target: impl Into<Vec3>) {
        self.insert_on_camera(looking(eye, target));
    }

    /// Has Bevy assign lights to clusters on the CPU, which lists them in the same order in every run.
    pub fn cluster_on_cpu(&mut self) {
        self.world_mut().resource_mut::<GlobalClusterSettings>().gpu_clustering = None;
    }
}

/// Whether Bevy's renderer can run. If it cannot, this says so once, or fails if `SIGHTLINE_REQUIRE_GPU` is set.
pub fn has_gpu() -> bool {
    static NOTICE: Once = Once::new();
    if headless::has_driver() {
        return true;
    }
    assert!(std::env::var_os("SIGHTLINE_REQUIRE_GPU").is_none(), "there is no graphics driver");

    // The test harness hides what a passing test prints with `eprintln!`, but not what it writes to the stream.
    let message = "\nSkipped the tests that need Bevy's renderer: there is no graphics driver, such as lavapipe.\n";
    NOTICE.call_once(|| _ = std::io::stderr().write_all(message.as_bytes()));
    false
}

/// The renderer that draws both runs of a parity test.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Renderer {
    Gpu {
        is_pipelined: bool,
        /// Each pipeline then takes exactly one frame to compile, so that every run is the same.
        compiles_in_background: bool,
    },
    Software,
}

impl Renderer {
    /// Bevy's renderer, with nothing left to another thread.
    pub const GPU: Self = Self::Gpu { is_pipelined: false, compiles_in_background: false };
    /// Bevy's renderer with its default settings.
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

/// One game, run with and without the plugin. Every frame that it draws must be the same in both runs.
///
/// Its constructors return `None` if they need a graphics driver and there is none. The test then passes.
pub struct ParityTest {
    /// The run with the plugin.
    pub ours: Run,
    /// The run without it.
    pub stock: Run,
    /// Text that is shown when a frame differs.
    pub context: String,
    frames_compared: usize,
}

impl ParityTest {
    /// A test under [`Renderer::GPU`].
    pub fn new(configure: impl Fn(&mut App)) -> Option<Self> {
        Self::under(Renderer::GPU, configure)
    }

    /// A test with a small image and small shadow maps. The software renderer needs no driver.
    pub fn under(renderer: Renderer, configure: impl Fn(&mut App)) -> Option<Self> {
        let is_on_gpu = renderer != Renderer::Software;
        if is_on_gpu && !has_gpu() {
            return None;
        }

        let configure = |app: &mut App| {
            app.insert_resource(DirectionalLightShadowMap { size: 512 });
            app.insert_resource(PointLightShadowMap { size: 512 });
            if is_on_gpu {
                app.sub_app_mut(RenderApp).insert_resource(CompilesInOneFrame);
            }
            configure(app);
        };
        let run = |with_plugin| Run::new(with_plugin, SMALL_IMAGE, renderer.plugins(SMALL_IMAGE), &configure);
        Some(Self { stock: run(false), ours: run(true), context: format!("{renderer:?}"), frames_compared: 0 })
    }

    /// A test under Bevy's renderer, with any size and plugins, and Bevy's own sizes of shadow maps.
    ///
    /// The width must be a multiple of 64, as textures are copied in rows of 256 bytes.
    pub fn with_plugins(
        size: UVec2,
        edit_plugins: impl Fn(PluginGroupBuilder) -> PluginGroupBuilder,
        configure: impl Fn(&mut App),
    ) -> Option<Self> {
        if !has_gpu() {
            return None;
        }
        let run = |with_plugin| {
            let plugins = edit_plugins(headless::plugins(RendererChoice::Gpu, size));
            Run::new(with_plugin, size, plugins, &configure)
        };
        Some(Self { stock: run(false), ours: run(true), context: String::new(), frames_compared: 0 })
    }

    /// Makes the same change to both runs.
    pub fn change(&mut self, change: impl Fn(&mut Run)) {
        change(&mut self.stock);
        change(&mut self.ours);
    }

    /// How far a channel may differ between the runs: one step where rounding is not repeatable, and otherwise none.
    fn tolerance(&self) -> u8 {
        let world = self.stock.world();
        let is_on_gpu = world.contains_resource::<Frames>();
        let rounding_varies = if is_on_gpu {
            // The GPU lists a cluster's lights in any order, so their sum differs even between two runs of stock Bevy.
            world.get_resource::<GlobalClusterSettings>().is_some_and(|settings| settings.gpu_clustering.is_some())
        } else {
            // With MSAA, hidden triangles decide which blocks keep a depth for each sample, which rounds differently.
            world.get::<Msaa>(self.stock.camera).is_some_and(|&msaa| msaa != Msaa::Off)
        };
        u8::from(rounding_varies)
    }

    /// Draws a frame of both runs, and returns ours if they match. If not, it saves both images and says where.
    pub fn try_frame(&mut self) -> Result<RgbaImage, String> {
        let stock = self.stock.render_frame();
        let ours = self.ours.render_frame();
        let frame = self.frames_compared;
        self.frames_compared += 1;

        let tolerance = self.tolerance();
        let pixel_pairs = stock.pixels().zip(ours.pixels());
        let wrong_pixels = pixel_pairs.filter(|(a, b)| a != b && max_difference(&a.0, &b.0) > tolerance).count();
        // The plugin has pipelines compiled early, so it may draw what stock Bevy cannot yet.
        if wrong_pixels == 0 || self.stock.was_compiling {
            return Ok(ours);
        }

        let test_name = std::thread::current().name().unwrap_or_default().replace(':', "-");
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{test_name}-{frame}"));
        stock.save(path.with_extension("stock.png")).unwrap();
        ours.save(path.with_extension("ours.png")).unwrap();
        Err(format!("{wrong_pixels} pixels differ in frame {frame}: see {}.*.png", path.display()))
    }

    /// Draws a frame of both runs, checks that they match, and returns ours.
    #[track_caller]
    pub fn frame(&mut self) -> RgbaImage {
        self.try_frame().unwrap_or_else(|fault| panic!("{}: {fault}", self.context))
    }

    /// Compares frames until every level has been ready for a few in a row, and returns the last.
    #[track_caller]
    pub fn settle(&mut self) -> RgbaImage {
        const READY_FRAMES: u32 = 6;

        // Trees are built on a pool that other tests keep busy, so no count of frames is enough.
        let start = Instant::now();
        let mut ready_frames = 0;
        while start.elapsed() < Duration::from_secs(600) {
            let image = self.frame();
            ready_frames = if self.ours.levels_are_ready() { ready_frames + 1 } else { 0 };
            if ready_frames == READY_FRAMES {
                return image;
            }
        }
        panic!("the level never became ready");
    }
}
