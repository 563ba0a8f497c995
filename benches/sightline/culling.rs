//! What culling costs on a level, with no renderer: by the samples, by how the camera moves, and by the threads.

use std::process::Command;

use bevy::prelude::*;

use crate::{
    game::{FrameTimes, Game, Level, Renderer, Setting, levels},
    harness::geometric_mean,
};

/// A time is the mean over the views of the least of this many passes.
const PASSES: usize = 12;
/// A walk reaches each view after this many untimed frames.
const STEPS: u8 = 6;
/// The length and the turn of a step: 3 m and 35 degrees a second, at 60 frames a second.
const STEP: f32 = 0.05;
const TURN: f32 = 0.01;

/// How the camera arrives at each view.
#[derive(Clone, Copy, PartialEq)]
enum Motion {
    /// Straight from the last view, so that nothing from the frame before is of use.
    Jumps,
    /// In small steps.
    Walks,
}

/// A game that is being measured.
struct Run {
    game: Game,
    motion: Motion,
    /// The least times so far at each view.
    least: Vec<FrameTimes>,
}

impl Run {
    fn new(level: &Level, setting: Setting, motion: Motion) -> Self {
        let never = FrameTimes { update: f64::MAX, span: f64::MAX, culling: f64::MAX };
        Self {
            game: Game::load(level, Renderer::None, setting),
            motion,
            least: vec![never; level.views.transforms().len()],
        }
    }

    /// Times one frame at each view. Further cameras take the views that follow.
    fn pass(&mut self, views: &[Transform]) {
        for (index, least) in self.least.iter_mut().enumerate() {
            if self.motion == Motion::Walks {
                walk_up_to(&mut self.game, views[index]);
            }

            let places: Vec<_> = views.iter().cycle().skip(index).take(self.game.cameras.len()).copied().collect();
            let FrameTimes { update, span, culling } = self.game.step(&places);
            *least = FrameTimes {
                update: least.update.min(update),
                span: least.span.min(span),
                culling: least.culling.min(culling),
            };
        }
    }

    /// The mean of one figure over the views.
    fn mean(&self, figure: fn(&FrameTimes) -> f64) -> f64 {
        self.least.iter().map(figure).sum::<f64>() / self.least.len() as f64
    }
}

/// Runs the frames of a walk that ends one step short of `goal`.
fn walk_up_to(game: &mut Game, goal: Transform) {
    for steps_left in (1..=STEPS).rev().map(f32::from) {
        let mut view = goal;
        view.translation += view.back() * STEP * steps_left;
        view.rotate_y(TURN * steps_left);
        game.step(&[view]);
    }
}

/// Prints one figure for two settings, whose passes take turns.
fn compare(title: &str, settings: [(Setting, Motion); 2], figure: fn(&FrameTimes) -> f64) {
    print_ratios(title, |level| {
        let mut runs = settings.map(|(setting, motion)| Run::new(level, setting, motion));
        for _ in 0..PASSES {
            for run in &mut runs {
                run.pass(&level.views.transforms());
            }
        }
        runs.map(|run| run.mean(figure))
    });
}

/// Prints the two times that `measure` returns for each level, and the second over the first.
fn print_ratios(title: &str, measure: impl Fn(&Level) -> [f64; 2]) {
    println!("  {title}");
    let mut ratios = Vec::new();
    for level in levels() {
        let [first, second] = measure(&level);
        println!("    {:24} {first:6.2} ms {second:6.2} ms {:6.2}x", level.name, second / first);
        ratios.push(second / first);
    }
    println!("    geometric mean: {:.2}x", geometric_mean(&ratios));
}

/// Compares resolutions, jumps with walks, and stock Bevy with the plugin.
pub fn by_setting() {
    use Motion::{Jumps, Walks};

    let plain = Setting::PLAIN;
    let ships = Setting::AS_IT_SHIPS;
    let stock = Setting { with_plugin: false, ..ships };
    let culling = |times: &FrameTimes| times.culling;
    let update = |times: &FrameTimes| times.update;

    compare("Culling at 1280x720, and at 1920x1080 with MSAA", [(plain, Jumps), (Setting::LARGE, Jumps)], culling);
    compare("Culling at 1280x720: jumps, and a walk", [(plain, Jumps), (plain, Walks)], culling);
    compare("Culling as it ships: jumps, and a walk", [(ships, Jumps), (ships, Walks)], culling);
    compare("App::update as it ships, with jumps: stock, and ours", [(stock, Jumps), (ships, Jumps)], update);
    compare("The same on a walk", [(stock, Walks), (ships, Walks)], update);
}

/// The plugin's limit on threads. It is read once, so each count gets a process of its own.
const THREADS_VARIABLE: &str = "SIGHTLINE_THREADS";

/// Compares culling four cameras on two threads and on one.
pub fn by_threads() {
    let is_child_process = std::env::var_os(THREADS_VARIABLE).is_some();
    if is_child_process {
        print_four_camera_times();
    } else {
        print_ratios("Culling four cameras as it ships: two threads, and one", |level| {
            ["2", "1"].map(|threads| time_in_child_process(level, threads))
        });
    }
}

fn print_four_camera_times() {
    for level in levels() {
        let mut run = Run::new(&level, Setting { cameras: 4, ..Setting::AS_IT_SHIPS }, Motion::Jumps);
        for _ in 0..PASSES {
            run.pass(&level.views.transforms());
        }
        println!("{}", run.mean(|times| times.span));
    }
}

fn time_in_child_process(level: &Level, threads: &str) -> f64 {
    let run = |program| Command::new(program).arg("threads").arg(&level.path).env(THREADS_VARIABLE, threads).output();
    let output = std::env::current_exe().and_then(run).expect("the benchmark can run itself");
    let printed = String::from_utf8_lossy(&output.stdout);
    printed.lines().last().and_then(|time| time.parse().ok()).expect("it prints its time last")
}
