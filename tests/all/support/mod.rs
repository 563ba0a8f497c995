//! What the tests share: a headless game, reference results, and the harness of the parity tests.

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
