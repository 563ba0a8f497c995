//! The software renderer on levels, at 1280x720. A frame is all of `App::update`.

use bevy::prelude::*;
use bevy_sightline::{SoftwareStats, prelude::*};

use crate::{
    game::{Game, Level, Renderer, Setting, levels},
    harness::{geometric_mean, median},
};

/// A view's time is the least of this many passes, after the first.
const PASSES: usize = 4;
const SHADOWS: Setting = Setting { directional_shadows: true, ..Setting::PLAIN };

/// Each view's, in milliseconds.
#[derive(Default)]
struct Times {
    /// When it is first seen, with no shadow map to keep.
    first: Vec<f64>,
    least: Vec<f64>,
    /// Of all passes. The least time would favour one thread, which needs only one core to be undisturbed.
    total: f64,
    /// Of the renderer's own time.
    serial_shares: Vec<f64>,
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

fn pass(game: &mut Game, level: &Level, times: &mut Times) {
    let frame = |view: Transform| {
        let time = game.step(&[view]).update;
        let frame = game.app.world().resource::<SoftwareStats>().camera(game.cameras[0]).copied().unwrap_or_default();
        times.serial_shares.push(frame.serial_time.div_duration_f64(frame.time));
        time
    };
    let latest: Vec<_> = level.views.transforms().into_iter().map(frame).collect();
    if times.first.is_empty() {
        (times.least, times.first) = (vec![f64::MAX; latest.len()], latest);
    } else {
        times.total += latest.iter().sum::<f64>();
        times.least.iter_mut().zip(latest).for_each(|(least, time)| *least = least.min(time));
    }
}

pub fn by_setting() {
    let settings = [
        Setting::PLAIN,
        SHADOWS,
        Setting { point_lights: 8, ..SHADOWS },
        Setting { msaa: Msaa::Sample4, ..Setting::PLAIN },
        Setting::PLAIN,
    ];
    let titles = [
        "plain, ms",
        "sun",
        "at first",
        "ships",
        "at first",
        "worst view",
        "MSAA",
        "1 thread",
        "serial, %",
        "as it ships",
    ];
    let print = |name: &str, row: &[f64]| {
        println!("  {name:16}{}", row.iter().map(|figure| format!("{figure:12.2}")).collect::<String>())
    };
    println!("  {:16}{}", "", titles.map(|title| format!("{title:>12}")).concat());
    let of_level = |level: Level| {
        let mut games = settings.map(|setting| (Game::load(&level, Renderer::Software, setting), Times::default()));
        let (alone, mut one_thread) = (&mut games[4].0, SoftwareCamera::default());
        one_thread.max_threads = 1;
        alone.app.world_mut().entity_mut(alone.cameras[0]).insert(one_thread);
        (0..=PASSES).for_each(|_| games.iter_mut().for_each(|(game, times)| pass(game, &level, times)));
        let [plain, sun, ships, msaa, alone] = games.map(|(_, times)| times);
        let over_plain = |times: &[f64]| mean(times) / mean(&plain.least);
        let row = [
            mean(&plain.least),
            over_plain(&sun.least),
            over_plain(&sun.first),
            over_plain(&ships.least),
            over_plain(&ships.first),
            ships.least.iter().zip(&plain.least).map(|(ships, plain)| ships / plain).fold(0.0, f64::max),
            over_plain(&msaa.least),
            alone.total / plain.total,
            mean(&plain.serial_shares) * 100.0,
            mean(&ships.serial_shares) * 100.0,
        ];
        print(&level.name, &row);
        row
    };
    let rows: Vec<_> = levels().map(of_level).collect();
    let column = |index: usize| geometric_mean(&rows.iter().map(|row| row[index]).collect::<Vec<_>>());
    print("geometric mean", &(0..titles.len()).map(column).collect::<Vec<_>>());
}

/// From each view the camera runs at 6 m a second and turns, for two seconds, with directional shadows. A frame's time is
/// the least of three fresh games', which leaves out the machine's own hitches.
pub fn walk() {
    const FRAMES: usize = 120;
    /// The frames after a jump to the next view are not part of a walk.
    const UNTIMED: usize = 2;
    for level in levels() {
        let run = |_| {
            let mut game = Game::load(&level, Renderer::Software, SHADOWS);
            let from = |mut view: Transform| {
                let step = |_| {
                    view.translation += view.forward().with_y(0.0).normalize_or_zero() * 0.1;
                    view.rotate_y(0.01);
                    game.step(&[view]).update
                };
                (0..UNTIMED + FRAMES).map(step).collect::<Vec<_>>().split_off(UNTIMED)
            };
            level.views.transforms().into_iter().take(4).flat_map(from).collect::<Vec<_>>()
        };
        let least =
            (0..3).map(run).reduce(|a, b| a.into_iter().zip(b).map(|(a, b)| a.min(b)).collect()).unwrap_or_default();
        let (worst, middle) = (least.iter().copied().fold(0.0, f64::max), median(least));
        println!("  {:16} median {middle:.1} ms, worst {worst:.1} ms, {:.2}x", level.name, worst / middle);
    }
}
