//! What the tests share: a headless game, reference results, and the harness of the parity tests.

pub mod brute_force;
pub mod game;
pub mod live_bytes;
pub mod parity;
pub mod readback;
pub mod scripted;
