//! Benchmarks on generated scenes, with stock Bevy beside the plugin in the same run.
//!
//! `cargo bench` runs them all; `cargo bench -- city rays` runs those named. `frame`, `driver`, `culling`,
//! `threads`, `software` and `walk` take the paths of `.glb` levels too, each with a `.views.json` beside it.

mod churn;
#[path = "../../examples/common/mod.rs"]
mod common;
mod crowd;
mod culling;
mod devices;
mod drawing;
mod entities;
mod frame;
mod game;
mod harness;
mod level;
#[path = "../../tests/all/support/live_bytes.rs"]
mod live_bytes;
mod shaders;
mod software;
#[path = "../../examples/level/views.rs"]
mod views;

const BENCHMARKS: [(&str, fn()); 18] = [
    ("frame", frame::on_idle_devices),
    ("driver", frame::on_the_driver),
    ("culling", culling::by_setting),
    ("threads", culling::by_threads),
    ("city", entities::city),
    ("field", entities::open_field),
    ("ground", entities::open_ground),
    ("shadows", entities::shadow_casters),
    ("churn", churn::all),
    ("update", level::update),
    ("rays", level::rays),
    ("growth", level::growth),
    ("software", software::by_setting),
    ("walk", software::walk),
    ("characters", crowd::characters),
    ("door", crowd::door),
    ("drawing", drawing::features),
    ("shaders", shaders::by_material),
];

fn main() {
    let chosen: Vec<String> =
        std::env::args().skip(1).filter(|name| !name.starts_with('-') && !name.ends_with(".glb")).collect();
    for (name, run) in BENCHMARKS {
        if chosen.is_empty() || chosen.iter().any(|chosen| chosen == name) {
            println!("\n{name}");
            run();
        }
    }
}
