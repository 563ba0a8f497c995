//! Every test of the public API, in one binary because linking Bevy is slow.

mod brute_force;
mod cameras;
mod command_line;
mod debug;
mod game;
mod level_edits;
mod level_input;
mod lines;
mod live_bytes;
mod memory;
mod neighbours;
mod occluders;
mod properties;
mod queries;
mod software;
mod software_light;
