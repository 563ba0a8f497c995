//! Benchmarks on generated scenes, with stock Bevy beside the plugin in the same run.
//!
//! `cargo bench` runs them all; `cargo bench -- city rays` runs those named.

mod drawing;
mod entities;
mod level;
#[path = "../../tests/all/live_bytes.rs"]
mod live_bytes;
mod world;

const BENCHMARKS: [(&str, fn()); 7] = [
    ("city", entities::city),
    ("field", entities::open_field),
    ("shadows", entities::shadow_casters),
    ("update", level::update),
    ("rays", level::rays),
    ("growth", level::growth),
    ("drawing", drawing::features),
];

fn main() {
    let chosen: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    for (name, run) in BENCHMARKS {
        if chosen.is_empty() || chosen.iter().any(|chosen| chosen == name) {
            println!("\n{name}");
            run();
        }
    }
}
