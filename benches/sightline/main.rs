//! Benchmarks on generated scenes, with stock Bevy beside the plugin in the same run.
//!
//! `cargo bench` runs them all; `cargo bench -- city rays` runs those named. `frame`, `driver`, `culling`,
//! `threads`, `software` and `walk` take the paths of `.glb` levels too, each with a `.views.json` beside it.
//!
//! `harness` is an app for generated scenes, `game` is one for a level from a file, and `devices` has idle GPUs. Each
//! other module holds benchmarks. *Stock* is Bevy without the plugin. A game *as it ships* has 1920x1080 with MSAA, and
//! shadows from a directional light and 8 point lights.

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

/// Each benchmark, with its name on the command line.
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
    // Cargo passes flags of its own, such as `--bench`.
    let chosen: Vec<String> =
        std::env::args().skip(1).filter(|name| !name.starts_with('-') && !name.ends_with(".glb")).collect();
    for (name, run) in BENCHMARKS {
        if chosen.is_empty() || chosen.iter().any(|chosen| chosen == name) {
            println!("\n{name}");
            run();
        }
    }
}
