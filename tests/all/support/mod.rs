//! What the tests share.
//!
//! | Module | Job |
//! |---|---|
//! | `game`, `scenery` | A headless app, and short ways to fill it |
//! | `materials`, `scripted` | Standard and custom materials, and materials whose WGSL a test writes |
//! | `brute_force` | Reference results, from every triangle of the world |
//! | `parity`, `parity_scenes`, `readback` | The harness of the parity tests |
//! | `late` | Changes that come after the visibility check |
//! | `pixels`, `random` | Checks of images; seeds and random points |
//! | `process`, `live_bytes` | A process of its own for a test, and the memory that it holds |
//!
//! The tests use these terms:
//!
//! - *Stock* Bevy is Bevy without the plugin, and *ours* is the same game with it.
//! - A *parity test* draws one game both ways and compares every frame. Each of the two games is a *run*.
//! - A game has *settled* once the trees of its levels are built, so that their meshes occlude.
//! - A camera *keeps* or *sees* an entity that is in its `VisibleEntities`.
//! - A *prop* is a mesh that is too small to occlude.

pub mod brute_force;
mod game;
mod late;
pub mod live_bytes;
mod materials;
mod parity;
mod parity_scenes;
mod pixels;
mod process;
mod random;
pub mod readback;
mod scenery;
pub mod scripted;

pub use game::*;
pub use late::*;
pub use materials::*;
pub use parity::*;
pub use parity_scenes::*;
pub use pixels::*;
pub use process::*;
pub use random::*;
pub use scenery::*;
