//! Every test of the public API, in one binary because linking Bevy is slow.

mod brute_force;
mod cameras;
mod command_line;
#[path = "../../examples/common/mod.rs"]
mod common;
mod counts;
mod debug;
mod film;
mod film_games;
mod film_level;
mod film_promise;
mod film_retained;
mod film_shaders;
mod film_shadows;
mod film_walls;
mod film_warmup;
mod frames;
mod game;
mod level_edits;
mod level_input;
mod lines;
mod live_bytes;
mod many_levels;
mod memory;
mod neighbours;
mod occluders;
mod ordinary_walls;
mod properties;
mod queries;
mod random_wgsl;
mod scripted;
mod shader_faults;
mod shader_values;
mod shadow_properties;
mod shadows;
mod snapshots;
mod software;
mod software_flat;
mod software_games;
mod software_light;
mod software_samples;
mod software_shadow_maps;
mod software_upkeep;
mod trenchbroom;
#[path = "../../examples/level/views.rs"]
mod views;
