//! Bevy's whole frame, render world included, in a game as it ships: 1920x1080 with MSAA, a directional light with
//! shadows, and a point light with shadows above each of the last 8 views.

use std::process::Command;

use bevy::prelude::*;

use crate::{
    common::{draws::Draws, headless},
    devices,
    game::{Game, Renderer, Setting, level_paths, levels},
    harness::{geometric_mean, median},
};

/// At each view the camera turns by this much in a frame. The frames just after the jump are not timed.
const TURN: f32 = 0.01;
const UNTIMED_FRAMES: usize = 3;

/// Bevy keeps some of a device's limits in statics, so each device gets a process of its own.
pub fn on_idle_devices() {
    const DEVICE: &str = "SIGHTLINE_BENCH_DEVICE";
    match std::env::var(DEVICE).as_deref() {
        Ok("full") => compare("full features", || Renderer::Bevy(devices::full()), 1, 9),
        Ok("webgl2") => compare("WebGL2's limits", || Renderer::Bevy(devices::webgl2()), 1, 9),
        Ok(_) => compare("no renderer", || Renderer::None, 1, 9),
        Err(_) => {
            for device in ["none", "full", "webgl2"] {
                let run = |program| Command::new(program).arg("frame").args(level_paths()).env(DEVICE, device).status();
                assert!(std::env::current_exe().and_then(run).is_ok_and(|status| status.success()));
            }
        }
    }
}

pub fn on_the_driver() {
    if !headless::has_driver() {
        return println!("  skipped: there is no graphics driver");
    }
    compare("the driver", || Renderer::Bevy(default()), 8, 1);
}

/// A time is the mean, over every `stride`th view, of the median of `frames` frames.
fn compare(device_name: &str, renderer: fn() -> Renderer, stride: usize, frames: usize) {
    let mut ratios = Vec::new();
    for level in levels() {
        let mut games = [false, true]
            .map(|with_plugin| Game::load(&level, renderer(), Setting { with_plugin, ..Setting::AS_IT_SHIPS }));
        let (mut times, mut draws) = ([0.0; 2], [0.0; 2]);
        let chosen: Vec<_> = level.views.transforms().into_iter().step_by(stride).collect();
        for view in &chosen {
            for (index, game) in games.iter_mut().enumerate() {
                times[index] += time(game, *view, frames) / chosen.len() as f64;
                draws[index] +=
                    Draws::count(game.app.world_mut(), game.cameras[0]).total() as f64 / chosen.len() as f64;
            }
        }
        crate::harness::compare(&format!("{}, {device_name}", level.name), times[0], times[1]);
        println!("  {:32} stock {:9.0}      ours {:9.0}", "  draws", draws[0], draws[1]);
        ratios.push(times[0] / times[1]);
    }
    println!("  geometric mean, {device_name}: {:.2}x", geometric_mean(&ratios));
}

fn time(game: &mut Game, mut view: Transform, frames: usize) -> f64 {
    let frame = |_| {
        view.rotate_y(TURN);
        game.step(&[view]).update
    };
    median((0..UNTIMED_FRAMES + frames).map(frame).collect::<Vec<_>>().split_off(UNTIMED_FRAMES))
}
