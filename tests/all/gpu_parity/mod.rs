//! Parity tests under Bevy's renderer: culling must change no pixel of any frame.
//!
//! Each frame that a test draws is compared with stock Bevy's, so a call of `frame` or `settle` is a check in itself.
//! The assertions add that something was culled, since a plugin that culled nothing would pass. These tests need a
//! graphics driver, such as lavapipe, and are skipped without one.
//!
//! | Module | What it checks |
//! |---|---|
//! | `frame_timing` | Occluders that Bevy does not draw yet, and changes that come late in a frame |
//! | `occluder_materials` | Masked, blended and declared solid occluders |
//! | `retained_state` | State that Bevy keeps by what was visible |
//! | `shadows` | Culled shadow casters and local lights |
//! | `shadow_maps` | Shadow maps that are kept |
//! | `warmup` | The pipelines and assets of hidden meshes |
//! | `random_games` | All of those together, with random edits |
//! | `whole_level` | A real level at full size |

mod frame_timing;
mod occluder_materials;
pub mod random_games;
mod retained_state;
mod shadow_maps;
mod shadows;
mod warmup;
mod whole_level;
