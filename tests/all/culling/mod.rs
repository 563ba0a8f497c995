//! What the plugin culls and keeps, read from the lists that it fills. No test here needs a graphics driver.
//!
//! | Module | What it checks |
//! |---|---|
//! | `cameras` | Viewports, projections, slits and several cameras |
//! | `occluders` | What may occlude, and what may be occluded |
//! | `ordinary_walls` | Occluders made of atlases, blocks, terrain and instances |
//! | `level_input`, `level_edits`, `many_levels` | Odd meshes, levels that change, and games with many levels |
//! | `shadows` | Which shadow casters and local lights stay |
//! | `properties`, `shadow_properties` | Random worlds, against brute force and stock Bevy |
//! | `still_camera` | The occlusion buffer that a still camera keeps |
//! | `neighbours` | The plugin beside other parts of Bevy and of a game |
//! | `queries`, `counts`, `debug` | Rays, statistics and the debug panel |
//! | `memory` | That long runs do not leak |

mod cameras;
mod counts;
mod debug;
mod level_edits;
mod level_input;
mod many_levels;
mod memory;
mod neighbours;
mod occluders;
mod ordinary_walls;
mod properties;
mod queries;
mod shadow_properties;
mod shadows;
mod still_camera;
