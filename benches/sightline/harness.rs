//! An app that culls generated scenes and draws nothing, with timers around Bevy's visibility checks.

use std::time::{Duration, Instant};

use bevy::{
    camera::visibility::VisibilitySystems, light::SimulationLightSystems, log::LogPlugin, prelude::*,
    winit::WinitPlugin,
};
use bevy_sightline::prelude::*;

/// Times a span of a schedule, from one system to another.
#[derive(Default)]
pub struct Stopwatch {
    started: Option<Instant>,
    pub elapsed: Duration,
}

impl Stopwatch {
    pub fn start(&mut self) {
        self.started = Some(Instant::now());
    }

    pub fn stop(&mut self) {
        self.elapsed = self.started.map_or(Duration::ZERO, |started| started.elapsed());
    }
}

/// The times of the visibility checks in the last frame.
#[derive(Resource, Default)]
struct CheckTimers {
    cameras: Stopwatch,
    lights: Stopwatch,
}

/// Makes an entity slide back and forth.
#[derive(Component)]
pub struct Moving;

/// The times of a frame, or their medians over frames, in milliseconds.
#[derive(Clone, Copy)]
pub struct Times {
    /// All of `App::update`.
    pub update: f64,
    /// The visibility check of the cameras.
    pub check: f64,
    /// The visibility check of the lights, which finds their shadow casters.
    pub shadows: f64,
}

/// An app with one camera and an empty level, which a benchmark fills.
pub struct Bench {
    pub app: App,
    pub level: Entity,
    pub camera: Entity,
    /// It has a fixed seed, so that two apps get the same scene.
    pub random: fastrand::Rng,
    cube: (Mesh3d, MeshMaterial3d<StandardMaterial>),
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

pub fn geometric_mean(values: &[f64]) -> f64 {
    (values.iter().map(|value| value.ln()).sum::<f64>() / values.len() as f64).exp()
}

pub fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

/// Puts a timer around each visibility check. Everything else that takes time is ordered out of its way, and the
/// timers are exclusive systems so that nothing runs beside them.
fn add_check_timers(app: &mut App) {
    use SimulationLightSystems::{CheckLightVisibility, UpdateLightFrusta};
    use VisibilitySystems::*;

    let start_cameras = |world: &mut World| world.resource_mut::<CheckTimers>().cameras.start();
    let stop_cameras = |world: &mut World| world.resource_mut::<CheckTimers>().cameras.stop();
    let start_lights = |world: &mut World| world.resource_mut::<CheckTimers>().lights.start();
    let stop_lights = |world: &mut World| world.resource_mut::<CheckTimers>().lights.stop();
    app.init_resource::<CheckTimers>().add_systems(
        PostUpdate,
        (
            start_cameras.before(CheckVisibility).after(CalculateBounds).after(UpdateFrusta).after(VisibilityPropagate),
            stop_cameras.after(CheckVisibility).before(MarkNewlyHiddenEntitiesInvisible),
            start_lights.before(CheckLightVisibility).after(UpdateLightFrusta),
            stop_lights.after(CheckLightVisibility).before(MarkNewlyHiddenEntitiesInvisible),
        ),
    );
}

fn slide_moving_entities(mut transforms: Query<&mut Transform, With<Moving>>, mut frame: Local<u32>) {
    *frame += 1;
    let step = Vec3::X * if *frame % 64 < 32 { 0.05 } else { -0.05 };
    for mut transform in &mut transforms {
        transform.translation += step;
    }
}

impl Bench {
    pub fn new(with_plugin: bool) -> Self {
        // Choosing the software renderer and then disabling it leaves no renderer at all.
        let plugins = DefaultPlugins.build().disable::<WinitPlugin>().disable::<LogPlugin>();
        let plugins = plugins.with_renderer(RendererChoice::Software).disable::<SoftwareRenderPlugin>();
        let mut app = App::new();
        app.add_plugins(plugins);
        if with_plugin {
            app.add_plugins(SightlinePlugin::default());
        }
        add_check_timers(&mut app);
        app.add_systems(Update, slide_moving_entities);
        app.finish();
        app.cleanup();

        let world = app.world_mut();
        let mesh = Mesh3d(world.add_asset(Cuboid::default()));
        let material = MeshMaterial3d(world.add_asset(StandardMaterial::default()));
        let level = world.spawn(StaticLevel).id();
        let camera = world.spawn((Camera3d::default(), Transform::from_xyz(0.0, 2.0, 0.0))).id();
        Self { app, level, camera, random: fastrand::Rng::with_seed(1), cube: (mesh, material) }
    }

    /// Two apps with the same scene: stock Bevy, and then Bevy with the plugin.
    pub fn pair(fill: impl Fn(&mut Bench)) -> [Self; 2] {
        let mut benches = [false, true].map(Self::new);
        for bench in &mut benches {
            fill(bench);
        }
        benches
    }

    /// Moves the camera to `eye`, and points it at the origin.
    pub fn look_from(&mut self, eye: Vec3) {
        let transform = Transform::from_translation(eye).looking_at(Vec3::ZERO, Vec3::Y);
        self.app.world_mut().entity_mut(self.camera).insert(transform);
    }

    /// Spawns a box in the level.
    pub fn level_block(&mut self, center: Vec3, size: Vec3) -> Entity {
        let level = self.level;
        self.block(center, size).insert(ChildOf(level)).id()
    }

    /// Spawns a box that is not part of the level.
    pub fn block(&mut self, center: Vec3, size: Vec3) -> EntityWorldMut<'_> {
        self.app.world_mut().spawn((self.cube.clone(), Transform::from_translation(center).with_scale(size)))
    }

    /// A random point on the ground, in a square that reaches this far from the origin.
    pub fn random_point(&mut self, reach: f32) -> Vec3 {
        vec3(self.random.f32() * 2.0 - 1.0, 0.0, self.random.f32() * 2.0 - 1.0) * reach
    }

    /// Adds a square of buildings to the level. They are 32 m wide, with streets of 8 m between them, one of which runs
    /// through the origin.
    pub fn build_streets(&mut self, blocks: u16) -> Vec<Entity> {
        let middle = |index: u16| (f32::from(index) - f32::from(blocks / 2) + 0.5) * 40.0;
        let mut buildings = Vec::new();
        for x in 0..blocks {
            for z in 0..blocks {
                buildings.push(self.level_block(vec3(middle(x), 10.0, middle(z)), vec3(32.0, 20.0, 32.0)));
            }
        }
        buildings
    }

    /// Scatters props on the ground. One in every `moving_every` moves, starting with the first.
    pub fn scatter(&mut self, count: usize, reach: f32, moving_every: usize) {
        for index in 0..count {
            let center = self.random_point(reach) + Vec3::Y * 0.25;
            let mut prop = self.block(center, Vec3::splat(0.5));
            if index % moving_every == 0 {
                prop.insert(Moving);
            }
        }
    }

    pub fn status(&self) -> LevelStatus {
        self.app.world().get::<LevelStatus>(self.level).cloned().unwrap_or_default()
    }

    /// Runs frames until the level is ready. Returns the main thread's time on it in each.
    pub fn settle(&mut self) -> Vec<f64> {
        let mut times = Vec::new();
        loop {
            self.app.update();
            if let Some(stats) = self.app.world().get_resource::<SightlineStats>() {
                times.push(milliseconds(stats.level_time));
            }
            // Without the plugin the status is the default, which has no meshes.
            if self.status().ready || self.status().meshes == 0 {
                return times;
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// Turns the camera by `turn` radians, and times one frame.
    fn time_frame(&mut self, turn: f32) -> Times {
        if let Some(mut camera) = self.app.world_mut().get_mut::<Transform>(self.camera) {
            camera.rotate_y(turn);
        }

        let start = Instant::now();
        self.app.update();
        let update = milliseconds(start.elapsed());

        let timers = self.app.world().resource::<CheckTimers>();
        Times { update, check: milliseconds(timers.cameras.elapsed), shadows: milliseconds(timers.lights.elapsed) }
    }
}

/// Returns each app's median times. The apps take turns, so that a slow spell of the machine falls on all of them.
pub fn time_frames<const N: usize>(mut benches: [&mut Bench; N], frames: usize, turn: f32) -> [Times; N] {
    for bench in &mut benches {
        bench.settle();
    }

    let mut samples = [const { Vec::new() }; N];
    for _ in 0..frames {
        for (bench, samples) in benches.iter_mut().zip(&mut samples) {
            samples.push(bench.time_frame(turn));
        }
    }

    samples.map(|samples| {
        let median_of = |figure: fn(&Times) -> f64| median(samples.iter().map(figure).collect());
        Times {
            update: median_of(|times| times.update),
            check: median_of(|times| times.check),
            shadows: median_of(|times| times.shadows),
        }
    })
}

/// Prints two times in milliseconds, and the speed-up.
pub fn compare(what: &str, stock: f64, ours: f64) {
    println!("  {what:32} stock {stock:9.3} ms   ours {ours:9.3} ms   {:7.2}x", stock / ours);
}
