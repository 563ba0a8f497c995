//! A game with no window and no GPU, and short ways to fill it.

use std::sync::{Arc, Mutex, mpsc};

use bevy::{
    app::{PluginGroupBuilder, TerminalCtrlCHandlerPlugin},
    camera::visibility::{
        CascadesVisibleEntities, CubemapVisibleEntities, DynamicSkinnedMeshBounds, VisibleEntities, VisibleMeshEntities,
    },
    core_pipeline::tonemapping::{DebandDither, Tonemapping},
    ecs::{schedule::SingleThreadedExecutor, system::RunSystemOnce},
    image::{ImageAddressMode, ImageSampler, ImageSamplerDescriptor},
    log::{LogPlugin, tracing, tracing_subscriber},
    mesh::{
        VertexAttributeValues,
        skinning::{SkinnedMesh, SkinnedMeshInverseBindposes},
    },
    prelude::*,
    render::{
        render_resource::{Extent3d, TextureDimension, TextureFormat},
        view::screenshot::{Screenshot, ScreenshotCaptured},
    },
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
    cube: Handle<Mesh>,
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

    /// Outside the level.
    pub fn shape(&mut self, mesh: impl Into<Mesh>, transform: Transform) -> Entity {
        let mesh = self.add(mesh);
        self.spawn((Mesh3d(mesh), MeshMaterial3d(self.opaque.clone()), transform))
    }

    /// Outside the level.
    pub fn block(&mut self, centre: impl Into<Vec3>, size: impl Into<Vec3>) -> Entity {
        self.spawn((
            Mesh3d(self.cube.clone()),
            MeshMaterial3d(self.opaque.clone()),
            Transform::from_translation(centre.into()).with_scale(size.into()),
        ))
    }

    pub fn cube(&mut self, centre: impl Into<Vec3>) -> Entity {
        self.block(centre, Vec3::splat(0.5))
    }

    /// A cube with one joint, whose box follows it. Returns the mesh and the joint.
    pub fn skinned_cube(&mut self, at: impl Into<Vec3>) -> [Entity; 2] {
        let mesh = Mesh::from(Cuboid::default());
        let count = mesh.count_vertices();
        let mesh = mesh
            .with_inserted_attribute(Mesh::ATTRIBUTE_JOINT_INDEX, VertexAttributeValues::Uint16x4(vec![[0; 4]; count]))
            .with_inserted_attribute(Mesh::ATTRIBUTE_JOINT_WEIGHT, vec![Vec4::X; count]);
        let joint = self.spawn(Transform::from_translation(at.into()));
        let skinned = self.shape(mesh.with_generated_skinned_mesh_bounds().unwrap(), default());
        let inverse_bindposes = self.add(SkinnedMeshInverseBindposes::from(vec![Mat4::IDENTITY]));
        self.insert(skinned, (SkinnedMesh { inverse_bindposes, joints: vec![joint] }, DynamicSkinnedMeshBounds));
        [skinned, joint]
    }

    pub fn join_level(&mut self, entity: Entity) -> Entity {
        self.insert(entity, ChildOf(self.level));
        entity
    }

    /// A block in the level.
    pub fn wall(&mut self, centre: impl Into<Vec3>, size: impl Into<Vec3>) -> Entity {
        let wall = self.block(centre, size);
        self.join_level(wall)
    }

    pub fn paint(&mut self, entity: Entity, material: StandardMaterial) -> Handle<StandardMaterial> {
        let material = self.add(material);
        self.insert(entity, MeshMaterial3d(material.clone()));
        material
    }

    /// With one sample a pixel, and colours as they are.
    pub fn camera(&mut self, eye: impl Into<Vec3>, target: impl Into<Vec3>) -> Entity {
        self.spawn((Camera3d::default(), Msaa::Off, Tonemapping::None, DebandDither::Disabled, looking(eye, target)))
    }

    /// Closed rooms of 8 by 3 by 8, this many to a side, with the first one's middle above the origin.
    /// Returns the middle of each one's floor.
    pub fn closed_rooms(&mut self, side: u8, thickness: f32) -> Vec<Vec3> {
        let (length, middle) = (f32::from(side) * 8.0 + thickness, f32::from(side - 1) * 4.0);
        for y in [-thickness * 0.5, 3.0 + thickness * 0.5] {
            self.wall([middle, y, middle], [length, thickness, length]);
        }
        let place = |index: u8| f32::from(index) * 8.0;
        for (line, along) in (0..=side).flat_map(|line| (0..side).map(move |along| (place(line) - 4.0, place(along)))) {
            self.wall([line, 1.5, along], [thickness, 3.0, 8.0]);
            self.wall([along, 1.5, line], [8.0, 3.0, thickness]);
        }
        (0..side).flat_map(|x| (0..side).map(move |z| vec3(place(x), 0.0, place(z)))).collect()
    }

    pub fn directional_light(&mut self, from: impl Into<Vec3>) -> Entity {
        self.spawn((DirectionalLight { shadow_maps_enabled: true, ..default() }, looking(from, Vec3::ZERO)))
    }

    /// A point light with shadows.
    pub fn point_light(&mut self, at: impl Into<Vec3>, range: f32) -> Entity {
        let light = PointLight { range, intensity: 200_000.0, shadow_maps_enabled: true, ..default() };
        self.spawn((light, Transform::from_translation(at.into())))
    }

    /// With shadows.
    pub fn spot_light(&mut self, at: impl Into<Vec3>, target: impl Into<Vec3>, range: f32) -> Entity {
        self.spawn((SpotLight { range, shadow_maps_enabled: true, ..default() }, looking(at, target)))
    }

    /// A light's cascades for the camera, its cube faces or its one list.
    pub fn caster_lists(&self, light: Entity, camera: Entity) -> Vec<&[Entity]> {
        let light = self.world().entity(light);
        let cascades = light.get::<CascadesVisibleEntities>().and_then(|lists| lists.entities.get(&camera));
        let faces = light.get::<CubemapVisibleEntities>().into_iter().flat_map(|faces| faces.iter());
        let lists = cascades.into_iter().flatten().chain(faces).chain(light.get::<VisibleMeshEntities>());
        lists.map(|list| &list.entities[..]).collect()
    }

    /// A settled scene: a camera at z = 8, a wall that fills its view at z = 0, and a cube behind.
    pub fn walled_off(&mut self) -> [Entity; 3] {
        let scene = [
            self.camera([0.0, 0.0, 8.0], Vec3::ZERO),
            self.wall(Vec3::ZERO, [20.0, 20.0, 0.2]),
            self.cube([0.0, 0.0, -3.0]),
        ];
        self.settle();
        self.expect(scene[0], &[scene[1]], &[scene[2]]);
        scene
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

pub fn looking(eye: impl Into<Vec3>, target: impl Into<Vec3>) -> Transform {
    Transform::from_translation(eye.into()).looking_at(target.into(), Vec3::Y)
}

pub fn flat(color: Color, alpha_mode: AlphaMode) -> StandardMaterial {
    StandardMaterial { base_color: color, alpha_mode, unlit: true, cull_mode: None, ..default() }
}

/// A white image of 16 by 16 texels that repeats.
pub fn atlas(is_filtered: bool, is_hole: impl Fn(UVec2) -> bool) -> Image {
    let texels = (0..256).flat_map(|at| [255, 255, 255, if is_hole(UVec2::new(at % 16, at / 16)) { 0 } else { 255 }]);
    let size = Extent3d { width: 16, height: 16, depth_or_array_layers: 1 };
    let mut image = Image::new(size, TextureDimension::D2, texels.collect(), TextureFormat::Rgba8UnormSrgb, default());
    let mut sampler = if is_filtered { ImageSamplerDescriptor::linear() } else { ImageSamplerDescriptor::nearest() };
    sampler.set_address_mode(ImageAddressMode::Repeat);
    image.sampler = ImageSampler::Descriptor(sampler);
    image
}

/// In a cube that reaches this far from the origin.
pub fn random_point(random: &mut fastrand::Rng, reach: f32) -> Vec3 {
    (Vec3::new(random.f32(), random.f32(), random.f32()) * 2.0 - 1.0) * reach
}

pub fn merged(parts: impl IntoIterator<Item = (Vec3, Vec3)>) -> Mesh {
    let mut parts = parts.into_iter().map(|(centre, size)| Mesh::from(Cuboid::from_size(size)).translated_by(centre));
    let mut mesh = parts.next().unwrap();
    parts.for_each(|part| mesh.merge(&part).unwrap());
    mesh
}
