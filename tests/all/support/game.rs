//! A game with no window and no GPU, and short ways to fill it.

use std::sync::{Arc, Mutex, mpsc};

use bevy::{
    app::{PluginGroupBuilder, TerminalCtrlCHandlerPlugin},
    camera::visibility::{CascadesVisibleEntities, CubemapVisibleEntities, VisibleEntities, VisibleMeshEntities},
    ecs::{schedule::SingleThreadedExecutor, system::RunSystemOnce},
    log::{LogPlugin, tracing, tracing_subscriber},
    prelude::*,
    render::view::screenshot::{Screenshot, ScreenshotCaptured},
    window::PrimaryWindow,
};
use bevy_sightline::prelude::*;

use crate::common::headless;

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[derive(Deref, DerefMut)]
pub struct Game {
    #[deref]
    pub app: App,
    /// A `StaticLevel`.
    pub level: Entity,
    pub opaque: Handle<StandardMaterial>,
    pub(super) cube: Handle<Mesh>,
    log: Log,
    _listening: tracing::subscriber::DefaultGuard,
}

impl Game {
    /// It only culls.
    pub fn new() -> Self {
        Self::with(false, |app| _ = app.add_plugins(SightlinePlugin::default()))
    }

    /// It draws too, on black.
    pub fn drawing(width: u32, height: u32) -> Self {
        let mut game = Self::with(true, |app| _ = app.add_plugins(SightlinePlugin::default()));
        game.insert_resource(ClearColor(Color::BLACK));
        game.resize(width, height);
        game
    }

    pub fn with(draws: bool, add_plugins: impl FnOnce(&mut App)) -> Self {
        let plugins = headless::plugins(RendererChoice::Software, UVec2::new(640, 360));
        Self::on(if draws { plugins } else { plugins.disable::<SoftwareRenderPlugin>() }, add_plugins)
    }

    pub fn on(plugins: PluginGroupBuilder, add_plugins: impl FnOnce(&mut App)) -> Self {
        let log = Log::default();
        let writer = log.clone();
        let subscriber = tracing_subscriber::fmt()
            .with_max_level(tracing::Level::WARN)
            .with_ansi(false)
            .with_writer(move || writer.clone());
        let _listening = tracing::subscriber::set_default(subscriber.finish());

        let mut app = App::new();
        app.add_plugins(plugins.disable::<LogPlugin>().disable::<TerminalCtrlCHandlerPlugin>());
        add_plugins(&mut app);
        app.finish();
        app.cleanup();
        // Logs and allocations are counted by thread.
        for (_, schedule) in app.world_mut().resource_mut::<Schedules>().iter_mut() {
            schedule.set_executor(SingleThreadedExecutor::new());
        }
        let world = app.world_mut();
        let (level, opaque, cube) = (
            world.spawn(StaticLevel).id(),
            world.add_asset(StandardMaterial::default()),
            world.add_asset(Cuboid::from_length(1.0)),
        );
        Self { app, level, opaque, cube, log, _listening }
    }

    /// The warnings and errors since the last call.
    pub fn warnings(&self) -> Vec<String> {
        String::from_utf8(std::mem::take(&mut self.log.0.lock().unwrap())).unwrap().lines().map(String::from).collect()
    }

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

    pub fn edit<C: Component<Mutability = bevy::ecs::component::Mutable>>(&mut self, entity: Entity) -> Mut<'_, C> {
        self.world_mut().get_mut(entity).unwrap()
    }

    pub fn add<A: Asset>(&mut self, asset: impl Into<A>) -> Handle<A> {
        self.world_mut().add_asset(asset)
    }

    pub fn replace<A: Asset>(&mut self, handle: &Handle<A>, asset: impl Into<A>) {
        self.world_mut().resource_mut::<Assets<A>>().insert(handle, asset.into()).unwrap();
    }

    pub fn run_system<Out: 'static, M>(&mut self, system: impl IntoSystem<(), Out, M>) -> Out {
        self.world_mut().run_system_once(system).unwrap()
    }

    /// A light's cascades for the camera, its cube faces or its one list.
    pub fn caster_lists(&self, light: Entity, camera: Entity) -> Vec<&[Entity]> {
        let light = self.world().entity(light);
        let cascades = light.get::<CascadesVisibleEntities>().and_then(|lists| lists.entities.get(&camera));
        let faces = light.get::<CubemapVisibleEntities>().into_iter().flat_map(|faces| faces.iter());
        let lists = cascades.into_iter().flatten().chain(faces).chain(light.get::<VisibleMeshEntities>());
        lists.map(|list| &list.entities[..]).collect()
    }

    pub fn window(&mut self) -> Entity {
        self.run_system(|window: Single<Entity, With<PrimaryWindow>>| *window)
    }

    pub fn resize(&mut self, width: u32, height: u32) {
        let window = self.window();
        self.edit::<Window>(window).resolution.set_physical_resolution(width, height);
        self.world_mut().write_message(bevy::window::WindowResized {
            window,
            width: width as f32,
            height: height as f32,
        });
    }

    /// Runs frames until every level with meshes is ready, twice in a row: a mesh that has only
    /// just stopped moving is not waited for in the first.
    pub fn settle(&mut self) {
        let mut was_ready = false;
        for _ in 0..60_000 {
            self.update();
            let is_ready = self.levels_are_ready();
            if std::mem::replace(&mut was_ready, is_ready) && is_ready {
                return;
            }
            std::thread::sleep(std::time::Duration::from_micros(500));
        }
        panic!("the level never became ready");
    }

    /// Those with no meshes do not count.
    pub fn levels_are_ready(&mut self) -> bool {
        self.run_system(|levels: Query<&LevelStatus>| {
            levels.iter().all(|level| level.ready || (level.meshes == 0 && level.polygons == 0))
        })
    }

    pub fn status(&self) -> LevelStatus {
        self.get::<LevelStatus>(self.level).clone()
    }

    pub fn sees(&self, camera: Entity, entity: Entity) -> bool {
        self.get::<VisibleEntities>(camera).entities.values().any(|list| list.contains(&entity))
    }

    /// Runs one frame, and checks what the camera keeps and what it culls.
    #[track_caller]
    pub fn expect(&mut self, camera: Entity, stay: &[Entity], go: &[Entity]) {
        self.update();
        for (index, &entity) in stay.iter().enumerate() {
            assert!(self.sees(camera, entity), "number {index} of those that must stay was culled");
        }
        for (index, &entity) in go.iter().enumerate() {
            assert!(!self.sees(camera, entity), "number {index} of those that must go was kept");
        }
    }

    /// Runs one frame, and returns what the window shows.
    pub fn picture(&mut self) -> image::RgbImage {
        let (sender, receiver) = mpsc::channel();
        self.world_mut()
            .spawn(Screenshot::primary_window())
            .observe(move |shot: On<ScreenshotCaptured>| sender.send(shot.image.clone()).unwrap());
        self.update();
        receiver.try_recv().unwrap().try_into_dynamic().unwrap().to_rgb8()
    }
}
