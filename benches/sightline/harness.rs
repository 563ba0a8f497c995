//! An app that culls and draws nothing, with clocks around Bevy's visibility sets.

use std::time::{Duration, Instant};

use bevy::{
    camera::visibility::VisibilitySystems, ecs::intern::Interned, light::SimulationLightSystems, log::LogPlugin,
    prelude::*, winit::WinitPlugin,
};
use bevy_sightline::prelude::*;

/// When the camera's check and the lights' check began, and how long they took.
#[derive(Resource, Default)]
struct Clocks([(Option<Instant>, Duration); 2]);

#[derive(Component)]
pub struct Moving;

/// Medians over frames, in milliseconds.
#[derive(Clone, Copy)]
pub struct Times {
    pub update: f64,
    pub check: f64,
    pub shadows: f64,
}

pub struct Bench {
    pub app: App,
    pub level: Entity,
    pub camera: Entity,
    pub random: fastrand::Rng,
    cube: (Mesh3d, MeshMaterial3d<StandardMaterial>),
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub fn geometric_mean(values: &[f64]) -> f64 {
    (values.iter().map(|value| value.ln()).sum::<f64>() / values.len() as f64).exp()
}

pub fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

impl Bench {
    pub fn new(with_plugin: bool) -> Self {
        let mut app = App::new();
        let plugins = DefaultPlugins
            .build()
            .disable::<WinitPlugin>()
            .disable::<LogPlugin>()
            .with_renderer(RendererChoice::Software);
        app.add_plugins(plugins.disable::<SoftwareRenderPlugin>()).init_resource::<Clocks>();
        if with_plugin {
            app.add_plugins(SightlinePlugin::default());
        }
        // Everything else that takes time is ordered out of the way of each clock.
        let sets: [(Interned<dyn SystemSet>, Vec<Interned<dyn SystemSet>>); 2] = [
            (
                VisibilitySystems::CheckVisibility.intern(),
                [
                    VisibilitySystems::CalculateBounds,
                    VisibilitySystems::UpdateFrusta,
                    VisibilitySystems::VisibilityPropagate,
                ]
                .map(|set| set.intern())
                .into(),
            ),
            (
                SimulationLightSystems::CheckLightVisibility.intern(),
                vec![SimulationLightSystems::UpdateLightFrusta.intern()],
            ),
        ];
        for (clock, (set, earlier)) in sets.into_iter().enumerate() {
            let start =
                (move |world: &mut World| world.resource_mut::<Clocks>().0[clock].0 = Some(Instant::now())).before(set);
            let stop = move |world: &mut World| {
                let (start, time) = &mut world.resource_mut::<Clocks>().0[clock];
                *time = start.map_or(Duration::ZERO, |start| start.elapsed());
            };
            app.add_systems(
                PostUpdate,
                (
                    earlier.into_iter().fold(start, |start, set| start.after(set)),
                    stop.after(set).before(VisibilitySystems::MarkNewlyHiddenEntitiesInvisible),
                ),
            );
        }
        app.add_systems(Update, |mut transforms: Query<&mut Transform, With<Moving>>, mut frame: Local<u32>| {
            *frame += 1;
            let step = Vec3::X * if *frame % 64 < 32 { 0.05 } else { -0.05 };
            transforms.iter_mut().for_each(|mut transform| transform.translation += step);
        });
        app.finish();
        app.cleanup();

        let world = app.world_mut();
        let cube =
            (Mesh3d(world.add_asset(Cuboid::default())), MeshMaterial3d(world.add_asset(StandardMaterial::default())));
        let (level, camera) = (
            world.spawn(StaticLevel).id(),
            world.spawn((Camera3d::default(), Transform::from_xyz(0.0, 2.0, 0.0))).id(),
        );
        Self { app, level, camera, random: fastrand::Rng::with_seed(1), cube }
    }

    pub fn block(&mut self, centre: Vec3, size: Vec3) -> EntityWorldMut<'_> {
        self.app.world_mut().spawn((self.cube.clone(), Transform::from_translation(centre).with_scale(size)))
    }

    /// On the ground, in a square that reaches this far from the origin.
    pub fn place(&mut self, reach: f32) -> Vec3 {
        vec3(self.random.f32() * 2.0 - 1.0, 0.0, self.random.f32() * 2.0 - 1.0) * reach
    }

    /// Blocks of 32 m with streets of 8 m between them, one of which runs through the origin.
    pub fn build_streets(&mut self, blocks: u16) -> Vec<Entity> {
        let (level, middle) = (self.level, |index: u16| (f32::from(index) - f32::from(blocks / 2) + 0.5) * 40.0);
        let centres = (0..blocks).flat_map(|x| (0..blocks).map(move |z| vec3(middle(x), 10.0, middle(z))));
        centres.map(|centre| self.block(centre, vec3(32.0, 20.0, 32.0)).insert(ChildOf(level)).id()).collect()
    }

    /// Every `moving_every`th of them moves.
    pub fn scatter(&mut self, count: usize, reach: f32, moving_every: usize) {
        for index in 0..count {
            let centre = self.place(reach) + Vec3::Y * 0.25;
            let mut prop = self.block(centre, Vec3::splat(0.5));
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
            times.extend(self.app.world().get_resource::<SightlineStats>().map(|stats| milliseconds(stats.level_time)));
            if self.status().ready || self.status().meshes == 0 {
                return times;
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}

/// Steps the apps in turn, so that a slow spell of the machine falls on all of them.
pub fn time_frames<const N: usize>(mut benches: [&mut Bench; N], frames: usize, turn: f32) -> [Times; N] {
    benches.iter_mut().for_each(|bench| _ = bench.settle());
    let mut samples = [(); N].map(|()| Vec::new());
    for _ in 0..frames {
        for (bench, samples) in benches.iter_mut().zip(&mut samples) {
            if let Some(mut camera) = bench.app.world_mut().get_mut::<Transform>(bench.camera) {
                camera.rotate_y(turn);
            }
            let start = Instant::now();
            bench.app.update();
            let [check, shadows] = bench.app.world().resource::<Clocks>().0.map(|clock| clock.1);
            samples.push([start.elapsed(), check, shadows].map(milliseconds));
        }
    }
    samples.map(|samples| {
        let [update, check, shadows] =
            [0, 1, 2].map(|figure| median(samples.iter().map(|sample| sample[figure]).collect()));
        Times { update, check, shadows }
    })
}

pub fn compare(what: &str, stock: f64, ours: f64) {
    println!("  {what:32} stock {stock:9.3} ms   ours {ours:9.3} ms   {:7.2}x", stock / ours);
}
