//! The software renderer on levels, at 1280x720. A frame is all of `App::update`.

use bevy::prelude::*;
use bevy_sightline::{SoftwareStats, prelude::*};

use crate::{
    game::{Game, Level, Renderer, Setting, levels},
    harness::{geometric_mean, mean, median},
};

/// A view's time is the least of this many passes, after the first.
const PASSES: usize = 4;
const SHADOWS: Setting = Setting { directional_shadows: true, ..Setting::PLAIN };

/// The times of one game, in milliseconds.
#[derive(Default)]
struct Times {
    /// Each view's time when it is first drawn, with no cached shadow map.
    first: Vec<f64>,
    /// Each view's least time in the later passes.
    least: Vec<f64>,
    /// The sum over the later passes. The least time would favour one thread, which needs only one core to be
    /// undisturbed.
    total: f64,
    /// For each frame, the fraction of the renderer's own time that only one thread worked.
    serial_shares: Vec<f64>,
}

/// Draws each view once, and records the times.
fn pass(game: &mut Game, level: &Level, times: &mut Times) {
    let mut latest = Vec::new();
    for view in level.views.transforms() {
        latest.push(game.step(&[view]).update);
        let frame = game.app.world().resource::<SoftwareStats>().camera(game.cameras[0]).copied().unwrap_or_default();
        times.serial_shares.push(frame.serial_time.div_duration_f64(frame.time));
    }

    if times.first.is_empty() {
        times.least = vec![f64::MAX; latest.len()];
        times.first = latest;
    } else {
        times.total += latest.iter().sum::<f64>();
        for (least, time) in times.least.iter_mut().zip(latest) {
            *least = least.min(time);
        }
    }
}

/// The titles of the figures that [`measure_level`] returns. Those with no unit are ratios to the plain frame.
const COLUMNS: [&str; 10] = [
    "plain, ms",
    "shadows",
    "at first",
    "ships",
    "at first",
    "worst view",
    "MSAA",
    "1 thread",
    "serial, %",
    "as it ships",
];

/// Prints a table of what shadows, point lights, MSAA and a single thread cost on each level.
pub fn by_setting() {
    println!("  {:16}{}", "", COLUMNS.map(|title| format!("{title:>12}")).concat());
    let mut rows = Vec::new();
    for level in levels() {
        let row = measure_level(&level);
        print_row(&level.name, row);
        rows.push(row);
    }

    let column_mean = |column: usize| geometric_mean(&rows.iter().map(|row| row[column]).collect::<Vec<_>>());
    print_row("geometric mean", std::array::from_fn(column_mean));
}

fn print_row(name: &str, row: [f64; COLUMNS.len()]) {
    println!("  {name:16}{}", row.map(|figure| format!("{figure:12.2}")).concat());
}

/// Draws the level under each setting in turn, and returns its row of the table.
fn measure_level(level: &Level) -> [f64; COLUMNS.len()] {
    let load = |setting| Game::load(level, Renderer::Software, setting);
    let games = [
        load(Setting::PLAIN),
        load(SHADOWS),
        load(Setting { point_lights: 8, ..SHADOWS }),
        load(Setting { msaa: Msaa::Sample4, ..Setting::PLAIN }),
        on_one_thread(load(Setting::PLAIN)),
    ];
    let mut runs = games.map(|game| (game, Times::default()));
    for _ in 0..=PASSES {
        for (game, times) in &mut runs {
            pass(game, level, times);
        }
    }

    let [plain, shadows, ships, msaa, one_thread] = runs.map(|(_, times)| times);
    let over_plain = |times: &[f64]| mean(times) / mean(&plain.least);
    let worst_view = ships.least.iter().zip(&plain.least).map(|(ships, plain)| ships / plain).fold(0.0, f64::max);
    [
        mean(&plain.least),
        over_plain(&shadows.least),
        over_plain(&shadows.first),
        over_plain(&ships.least),
        over_plain(&ships.first),
        worst_view,
        over_plain(&msaa.least),
        one_thread.total / plain.total,
        mean(&plain.serial_shares) * 100.0,
        mean(&ships.serial_shares) * 100.0,
    ]
}

fn on_one_thread(mut game: Game) -> Game {
    let mut settings = SoftwareCamera::default();
    settings.max_threads = 1;
    game.app.world_mut().entity_mut(game.cameras[0]).insert(settings);
    game
}

/// Compares the worst frame of a walk with the median. A frame's time is the least of three fresh games', which leaves
/// out the machine's own hitches.
pub fn walk() {
    for level in levels() {
        let mut least = time_walks(&level);
        for _ in 0..2 {
            for (least, time) in least.iter_mut().zip(time_walks(&level)) {
                *least = least.min(time);
            }
        }

        let worst = least.iter().copied().fold(0.0, f64::max);
        let median = median(least);
        println!("  {:16} median {median:.1} ms, worst {worst:.1} ms, {:.2}x", level.name, worst / median);
    }
}

/// Returns the frame times of a fresh game with directional shadows. From each of the first four views, the camera runs
/// at 6 m a second and turns, for two seconds.
fn time_walks(level: &Level) -> Vec<f64> {
    const FRAMES: usize = 120;
    /// The frames after a jump to the next view are not part of a walk.
    const UNTIMED_FRAMES: usize = 2;

    let mut game = Game::load(level, Renderer::Software, SHADOWS);
    let mut times = Vec::new();
    for mut view in level.views.transforms().into_iter().take(4) {
        for frame in 0..UNTIMED_FRAMES + FRAMES {
            view.translation += view.forward().with_y(0.0).normalize_or_zero() * 0.1;
            view.rotate_y(0.01);
            let time = game.step(&[view]).update;
            if frame >= UNTIMED_FRAMES {
                times.push(time);
            }
        }
    }
    times
}
