//! What the plugin culls and keeps, read from the lists that it fills. No test here needs a graphics driver.

pub mod cameras;
pub mod counts;
pub mod debug;
pub mod level_edits;
pub mod level_input;
pub mod many_levels;
pub mod memory;
pub mod neighbours;
pub mod occluders;
pub mod ordinary_walls;
pub mod properties;
pub mod queries;
pub mod shadow_properties;
pub mod shadows;
pub mod still_camera;
