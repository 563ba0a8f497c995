//! Bevy's whole frame, render world included, in a game as it ships: 1920x1080 with MSAA, a directional light with
//! shadows, and a point light with shadows above each of the last 8 views. The camera walks, and a shadow caster
//! circles each view, so that shadow maps cannot all be kept.

use std::process::Command;

use bevy::prelude::*;

use crate::{
    common::{draws::Draws, headless},
    devices,
    game::{Game, Renderer, Setting, level_paths, levels},
    harness::{geometric_mean, median},
};

/// At each view the camera turns by this many radians in a frame.
const TURN: f32 = 0.01;
/// It also walks this far.
const STEP: f32 = 0.02;
/// The frames just after the jump to a view are not timed.
const UNTIMED_FRAMES: usize = 3;

/// Which frames are timed. A level's time is the mean, over the chosen views, of the median of a view's frames.
#[derive(Clone, Copy)]
struct Sampling {
    /// One view in this many is chosen.
    view_stride: usize,
    frames_per_view: usize,
}

const THOROUGH: Sampling = Sampling { view_stride: 1, frames_per_view: 9 };
/// For a driver, which may draw on the CPU and be slow.
const BRIEF: Sampling = Sampling { view_stride: 8, frames_per_view: 1 };

/// Times frames on devices that draw nothing. Bevy keeps some of a device's limits in statics, so each device gets a
/// process of its own.
pub fn on_idle_devices() {
    const DEVICE: &str = "SIGHTLINE_BENCH_DEVICE";
    match std::env::var(DEVICE).as_deref() {
        Ok("full") => compare("full features", || Renderer::Bevy(devices::full()), THOROUGH),
        Ok("webgl2") => compare("WebGL2's limits", || Renderer::Bevy(devices::webgl2()), THOROUGH),
        Ok(_) => compare("no renderer", || Renderer::None, THOROUGH),
        Err(_) => {
            for device in ["none", "full", "webgl2"] {
                let run = |program| Command::new(program).arg("frame").args(level_paths()).env(DEVICE, device).status();
                assert!(std::env::current_exe().and_then(run).is_ok_and(|status| status.success()));
            }
        }
    }
}

/// Times frames on this machine's graphics driver.
pub fn on_the_driver() {
    if !headless::has_driver() {
        println!("  skipped: there is no graphics driver");
        return;
    }
    compare("the driver", || Renderer::Bevy(default()), BRIEF);
}

/// A figure that walks in a circle round this point.
#[derive(Component)]
struct Walker {
    center: Vec3,
}

fn add_walkers(app: &mut App, views: &[Transform]) {
    let world = app.world_mut();
    let mesh = Mesh3d(world.add_asset(Capsule3d::new(0.25, 0.9)));
    let material = MeshMaterial3d(world.add_asset::<StandardMaterial>(StandardMaterial::default()));
    for view in views {
        // The view is at eye level, and the figure's middle is lower.
        let center = view.translation - Vec3::Y * 0.7;
        world.spawn((Walker { center }, mesh.clone(), material.clone()));
    }
    app.add_systems(Update, move_walkers);
}

/// They move by the frame, so that both games of a comparison have them in the same places.
fn move_walkers(mut walkers: Query<(&Walker, &mut Transform)>, mut angle: Local<f32>) {
    *angle += 0.02;
    for (walker, mut transform) in &mut walkers {
        transform.translation = walker.center + Quat::from_rotation_y(*angle) * Vec3::X;
    }
}

/// A game, and its means over the views.
struct Run {
    game: Game,
    time: f64,
    draws: f64,
}

/// Prints the frame time and the draws of each level, without and with the plugin.
fn compare(device_name: &str, renderer: fn() -> Renderer, sampling: Sampling) {
    let mut speed_ups = Vec::new();
    for level in levels() {
        let [mut stock, mut ours] = [false, true].map(|with_plugin| {
            let mut game = Game::load(&level, renderer(), Setting { with_plugin, ..Setting::AS_IT_SHIPS });
            add_walkers(&mut game.app, &level.views.transforms());
            Run { game, time: 0.0, draws: 0.0 }
        });

        let views: Vec<_> = level.views.transforms().into_iter().step_by(sampling.view_stride).collect();
        for &view in &views {
            for Run { game, time, draws } in [&mut stock, &mut ours] {
                *time += median_frame_time(game, view, sampling.frames_per_view) / views.len() as f64;
                *draws += Draws::count(game.app.world_mut(), game.cameras[0]).total() as f64 / views.len() as f64;
            }
        }

        crate::harness::compare(&format!("{}, {device_name}", level.name), stock.time, ours.time);
        println!("  {:32} stock {:9.0}      ours {:9.0}", "  draws", stock.draws, ours.draws);
        speed_ups.push(stock.time / ours.time);
    }
    println!("  geometric mean, {device_name}: {:.2}x", geometric_mean(&speed_ups));
}

fn median_frame_time(game: &mut Game, mut view: Transform, frames: usize) -> f64 {
    let mut times = Vec::new();
    for _ in 0..UNTIMED_FRAMES + frames {
        view.rotate_y(TURN);
        view.translation += view.forward() * STEP;
        times.push(game.step(&[view]).update);
    }
    median(times.split_off(UNTIMED_FRAMES))
}
