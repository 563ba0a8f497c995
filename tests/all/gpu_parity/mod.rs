//! Tests that draw one game with and without the plugin under Bevy's renderer, and compare every frame.

pub mod frame_timing;
pub mod occluder_materials;
pub mod random_games;
pub mod retained_state;
pub mod shadows;
pub mod warmup;
pub mod whole_level;
