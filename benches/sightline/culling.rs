//! What culling costs on a level, with no renderer: by the samples, by how the camera moves, and by the threads.

use std::process::Command;

use bevy::prelude::*;

use crate::{
    game::{FrameTimes, Game, Level, Renderer, Setting, levels},
    harness::geometric_mean,
};

/// A time is the mean over the views of the least of this many passes.
const PASSES: usize = 12;
/// A walk passes each view after this many steps of this length and turn: 3 m and 35 degrees a second.
const STEPS: u8 = 6;
const STEP: f32 = 0.05;
const TURN: f32 = 0.01;

#[derive(Clone, Copy, PartialEq)]
enum Motion {
    Jumps,
    Walks,
}

struct Run {
    game: Game,
    motion: Motion,
    /// For each view.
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

    /// Further cameras take the views that follow.
    fn pass(&mut self, views: &[Transform]) {
        for (index, least) in self.least.iter_mut().enumerate() {
            for steps_left in (1..=STEPS).rev().map(f32::from).filter(|_| self.motion == Motion::Walks) {
                let mut view = views[index];
                view.translation += view.back() * STEP * steps_left;
                view.rotate_y(TURN * steps_left);
                self.game.step(&[view]);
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

    fn mean(&self, figure: fn(&FrameTimes) -> f64) -> f64 {
        self.least.iter().map(figure).sum::<f64>() / self.least.len() as f64
    }
}

/// Prints one figure for two settings, whose passes take turns, and the second over the first.
fn compare(title: &str, settings: [(Setting, Motion); 2], figure: fn(&FrameTimes) -> f64) {
    let of_level = |level: Level| {
        let mut runs = settings.map(|(setting, motion)| Run::new(&level, setting, motion));
        (0..PASSES).for_each(|_| runs.iter_mut().for_each(|run| run.pass(&level.views.transforms())));
        (level.name, runs.map(|run| run.mean(figure)))
    };
    print_ratios(title, levels().map(of_level));
}

fn print_ratios(title: &str, times: impl Iterator<Item = (String, [f64; 2])>) {
    println!("  {title}");
    let print = |(name, [first, second]): (String, [f64; 2])| {
        println!("    {name:24} {first:6.2} ms {second:6.2} ms {:6.2}x", second / first);
        second / first
    };
    println!("    geometric mean: {:.2}x", geometric_mean(&times.map(print).collect::<Vec<_>>()));
}

pub fn by_setting() {
    use Motion::{Jumps, Walks};
    let (plain, ships) = (Setting::PLAIN, Setting::AS_IT_SHIPS);
    let stock = Setting { with_plugin: false, ..ships };
    compare("Culling at 1280x720, and at 1920x1080 with MSAA", [(plain, Jumps), (Setting::LARGE, Jumps)], |times| {
        times.culling
    });
    compare("Culling at 1280x720: jumps, and a walk", [(plain, Jumps), (plain, Walks)], |times| times.culling);
    compare("Culling as it ships: jumps, and a walk", [(ships, Jumps), (ships, Walks)], |times| times.culling);
    compare("App::update as it ships, with jumps: stock, and ours", [(stock, Jumps), (ships, Jumps)], |times| {
        times.update
    });
    compare("The same on a walk", [(stock, Walks), (ships, Walks)], |times| times.update);
}

/// The plugin reads its limit on threads once, so each count gets a process of its own.
pub fn by_threads() {
    const THREADS: &str = "SIGHTLINE_THREADS";
    if std::env::var_os(THREADS).is_some() {
        for level in levels() {
            let mut run = Run::new(&level, Setting { cameras: 4, ..Setting::AS_IT_SHIPS }, Motion::Jumps);
            (0..PASSES).for_each(|_| run.pass(&level.views.transforms()));
            println!("{}", run.mean(|times| times.span));
        }
        return;
    }
    let time = |level: &Level, threads: &str| {
        let run = |program| Command::new(program).arg("threads").arg(&level.path).env(THREADS, threads).output();
        let output = std::env::current_exe().and_then(run).expect("the benchmark can run itself").stdout;
        String::from_utf8_lossy(&output)
            .lines()
            .last()
            .and_then(|time| time.parse().ok())
            .expect("it prints its time last")
    };
    let times = levels().map(|level| (level.name.clone(), ["2", "1"].map(|threads| time(&level, threads))));
    print_ratios("Culling four cameras as it ships: two threads, and one", times);
}
