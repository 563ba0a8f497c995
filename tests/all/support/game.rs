//! A game with no window and no GPU: how it is made, edited, stepped and inspected. `scenery` fills it.

use std::{
    sync::{Arc, Mutex, mpsc},
    time::Duration,
};

use bevy::{
    app::{PluginGroupBuilder, TerminalCtrlCHandlerPlugin},
    camera::visibility::{CascadesVisibleEntities, CubemapVisibleEntities, VisibleEntities, VisibleMeshEntities},
    ecs::{component::Mutable, schedule::SingleThreadedExecutor, system::RunSystemOnce},
    log::{LogPlugin, tracing, tracing_subscriber},
    prelude::*,
    render::view::screenshot::{Screenshot, ScreenshotCaptured},
    window::{PrimaryWindow, WindowResized},
    winit::WinitPlugin,
};
use bevy_sightline::{CameraStats, ShadowStats, prelude::*};

use crate::common::headless;

/// The size of a game's window until it is resized.
pub const WINDOW_SIZE: UVec2 = UVec2::new(640, 360);

/// The text of the warnings and errors that a game has logged.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl Log {
    /// Collects what this thread logs, until the guard is dropped.
    fn capture(&self) -> tracing::subscriber::DefaultGuard {
        let writer = self.clone();
        let subscriber = tracing_subscriber::fmt()
            .with_max_level(tracing::Level::WARN)
            .with_ansi(false)
            .with_writer(move || writer.clone());
        tracing::subscriber::set_default(subscriber.finish())
    }
}

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// An app that a test steps by hand, with an empty level and a captured log.
#[derive(Deref, DerefMut)]
pub struct Game {
    #[deref]
    pub app: App,
    /// The entity with `StaticLevel`.
    pub level: Entity,
    /// The default material, which each mesh has until it is painted.
    pub opaque: Handle<StandardMaterial>,
    /// The mesh that all blocks share.
    pub(super) unit_cube: Handle<Mesh>,
    log: Log,
    _log_guard: tracing::subscriber::DefaultGuard,
}

// Making a game.
impl Game {
    /// A game that culls, and draws nothing.
    pub fn new() -> Self {
        Self::without_renderer(|app| _ = app.add_plugins(SightlinePlugin::default()))
    }

    /// A game without the plugin, which draws nothing.
    pub fn stock() -> Self {
        Self::without_renderer(|_| {})
    }

    /// A game that culls, and draws in software on black.
    pub fn drawing(width: u32, height: u32) -> Self {
        let mut game = Self::with_renderer(|app| _ = app.add_plugins(SightlinePlugin::default()));
        game.insert_resource(ClearColor(Color::BLACK));
        game.resize(width, height);
        game
    }

    /// A game that draws nothing. It has the plugin only if `configure` adds it.
    pub fn without_renderer(configure: impl FnOnce(&mut App)) -> Self {
        let plugins = headless::plugins(RendererChoice::Software, WINDOW_SIZE);
        Self::with_plugins(plugins.disable::<SoftwareRenderPlugin>(), configure)
    }

    /// A game that draws in software. It has the plugin only if `configure` adds it.
    pub fn with_renderer(configure: impl FnOnce(&mut App)) -> Self {
        Self::with_plugins(headless::plugins(RendererChoice::Software, WINDOW_SIZE), configure)
    }

    /// A game with this variant of `DefaultPlugins`. `configure` runs before the plugins are finished.
    pub fn with_plugins(plugins: PluginGroupBuilder, configure: impl FnOnce(&mut App)) -> Self {
        let log = Log::default();
        let _log_guard = log.capture();

        let mut app = App::new();
        app.add_plugins(plugins.disable::<LogPlugin>().disable::<TerminalCtrlCHandlerPlugin>());
        configure(&mut app);
        app.finish();
        app.cleanup();

        // The log is captured for this thread alone, so the systems must run on it.
        for (_, schedule) in app.world_mut().resource_mut::<Schedules>().iter_mut() {
            schedule.set_executor(SingleThreadedExecutor::new());
        }

        let world = app.world_mut();
        let level = world.spawn(StaticLevel).id();
        let opaque = world.add_asset(StandardMaterial::default());
        let unit_cube = world.add_asset(Cuboid::from_length(1.0));
        Self { app, level, opaque, unit_cube, log, _log_guard }
    }
}

// Short forms of `World`'s methods. They panic if the entity, component or asset is missing.
impl Game {
    pub fn spawn(&mut self, bundle: impl Bundle) -> Entity {
        self.world_mut().spawn(bundle).id()
    }

    pub fn insert(&mut self, entity: Entity, bundle: impl Bundle) {
        self.world_mut().entity_mut(entity).insert(bundle);
    }

    pub fn remove<B: Bundle>(&mut self, entity: Entity) {
        self.world_mut().entity_mut(entity).remove::<B>();
    }

    pub fn despawn(&mut self, entity: Entity) {
        self.world_mut().despawn(entity);
    }

    pub fn get<C: Component>(&self, entity: Entity) -> &C {
        self.world().get(entity).unwrap()
    }

    pub fn edit<C: Component<Mutability = Mutable>>(&mut self, entity: Entity) -> Mut<'_, C> {
        self.world_mut().get_mut(entity).unwrap()
    }

    pub fn add<A: Asset>(&mut self, asset: impl Into<A>) -> Handle<A> {
        self.world_mut().add_asset(asset)
    }

    /// Puts an asset behind the handle, whether or not it had one.
    pub fn replace<A: Asset>(&mut self, handle: &Handle<A>, asset: impl Into<A>) {
        self.world_mut().resource_mut::<Assets<A>>().insert(handle, asset.into()).unwrap();
    }

    pub fn run_system<Out: 'static, M>(&mut self, system: impl IntoSystem<(), Out, M>) -> Out {
        self.world_mut().run_system_once(system).unwrap()
    }

    /// Takes a mesh's data out of the main world, as Bevy's renderer does when it extracts a `RENDER_WORLD` mesh.
    pub fn extract_mesh_data(&mut self, mesh: impl Into<AssetId<Mesh>>) {
        let mut meshes = self.world_mut().resource_mut::<Assets<Mesh>>();
        meshes.get_mut_untracked(mesh).unwrap().take_gpu_data().unwrap();
    }

    pub fn window(&mut self) -> Entity {
        self.run_system(|window: Single<Entity, With<PrimaryWindow>>| *window)
    }

    /// Resizes the window, and sends the message that winit would.
    pub fn resize(&mut self, width: u32, height: u32) {
        let window = self.window();
        self.edit::<Window>(window).resolution.set_physical_resolution(width, height);
        self.world_mut().write_message(WindowResized { window, width: width as f32, height: height as f32 });
    }
}

// Running frames.
impl Game {
    pub fn run_frames(&mut self, count: usize) {
        for _ in 0..count {
            self.update();
        }
    }

    /// Runs frames until every level with meshes is ready in two frames in a row. The first of them does not wait for
    /// a mesh that has only just stopped moving.
    pub fn settle(&mut self) {
        let mut was_ready = false;
        for _ in 0..60_000 {
            self.update();
            let is_ready = self.levels_are_ready();
            if was_ready && is_ready {
                return;
            }
            was_ready = is_ready;
            std::thread::sleep(Duration::from_micros(500));
        }
        panic!("the level never became ready");
    }

    /// Runs one frame, and checks what the camera keeps and what it culls.
    #[track_caller]
    pub fn expect(&mut self, camera: Entity, kept: &[Entity], culled: &[Entity]) {
        self.update();
        for (index, &entity) in kept.iter().enumerate() {
            assert!(self.sees(camera, entity), "number {index} of those that must be kept was culled");
        }
        for (index, &entity) in culled.iter().enumerate() {
            assert!(!self.sees(camera, entity), "number {index} of those that must be culled was kept");
        }
    }

    /// Runs one frame, and returns what the window shows.
    pub fn screenshot(&mut self) -> image::RgbImage {
        let (sender, receiver) = mpsc::channel();
        self.world_mut()
            .spawn(Screenshot::primary_window())
            .observe(move |shot: On<ScreenshotCaptured>| sender.send(shot.image.clone()).unwrap());
        self.update();
        receiver.try_recv().unwrap().try_into_dynamic().unwrap().to_rgb8()
    }
}

// Reading the results of the latest frame.
impl Game {
    /// Whether every level is ready. Empty levels do not count.
    pub fn levels_are_ready(&mut self) -> bool {
        let is_empty = |level: &LevelStatus| level.meshes == 0 && level.polygons == 0;
        self.run_system(move |levels: Query<&LevelStatus>| levels.iter().all(|level| level.ready || is_empty(level)))
    }

    /// The status of [`Self::level`].
    pub fn status(&self) -> LevelStatus {
        self.get::<LevelStatus>(self.level).clone()
    }

    pub fn camera_stats(&self, camera: Entity) -> CameraStats {
        *self.world().resource::<SightlineStats>().camera(camera).unwrap()
    }

    pub fn shadow_stats(&self) -> ShadowStats {
        self.world().resource::<SightlineStats>().shadows
    }

    /// Whether the entity is in the camera's `VisibleEntities`.
    pub fn sees(&self, camera: Entity, entity: Entity) -> bool {
        self.get::<VisibleEntities>(camera).entities.values().any(|list| list.contains(&entity))
    }

    /// The entity's `ViewVisibility`, which any camera or shadow map can set.
    pub fn is_view_visible(&self, entity: Entity) -> bool {
        self.get::<ViewVisibility>(entity).get()
    }

    /// A light's shadow casters: a list for each of the camera's cascades, for each cube face, or for its one map.
    pub fn caster_lists(&self, light: Entity, camera: Entity) -> Vec<&[Entity]> {
        let light = self.world().entity(light);
        let cascades = light.get::<CascadesVisibleEntities>().and_then(|lists| lists.entities.get(&camera));
        let cube_faces = light.get::<CubemapVisibleEntities>().into_iter().flat_map(|faces| faces.iter());
        let spot_map = light.get::<VisibleMeshEntities>();

        let lists = cascades.into_iter().flatten().chain(cube_faces).chain(spot_map);
        lists.map(|list| &list.entities[..]).collect()
    }

    /// Takes the lines of the warnings and errors that were logged since the last call.
    pub fn warnings(&self) -> Vec<String> {
        let bytes = std::mem::take(&mut *self.log.0.lock().unwrap());
        String::from_utf8(bytes).unwrap().lines().map(String::from).collect()
    }

    /// Takes the warnings, and checks that there are none.
    #[track_caller]
    pub fn assert_no_warnings(&self) {
        assert_eq!(self.warnings(), [""; 0]);
    }

    /// Takes the warnings, and checks that they are one line, which has all of the phrases.
    #[track_caller]
    pub fn assert_one_warning(&self, phrases: &[&str]) {
        assert_one_line_with(&self.warnings(), phrases);
    }
}

/// Checks that there is exactly one line, and that it has all of the phrases.
#[track_caller]
pub fn assert_one_line_with(lines: &[String], phrases: &[&str]) {
    assert_eq!(lines.len(), 1, "{lines:?}");
    for phrase in phrases {
        assert!(lines[0].contains(phrase), "{phrase:?} is not in {lines:?}");
    }
}

/// An app as a game's own image test would make it, for `capture_after`. Its plugins are not finished yet.
pub fn capture_app() -> App {
    let mut app = App::new();
    let plugins = DefaultPlugins.build().disable::<WinitPlugin>().disable::<LogPlugin>();
    app.add_plugins(plugins.with_renderer(RendererChoice::Software));
    app
}
