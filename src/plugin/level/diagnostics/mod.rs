//! Publishes each level's status, and warns of meshes that cannot occlude.
//!
//! A *shortfall* is known from a level's members alone. An occluder is *blocked* if it ought to work, and is found not
//! to when a view meets it.
//!
//! | File | Job |
//! |---|---|
//! | [`status`] | Writes each level's `LevelStatus` |
//! | [`shortfalls`] | Warns of large shortfalls, and of a game with no level |
//! | [`blocked`] | Warns of occluders that stay blocked |

pub mod blocked;
pub mod shortfalls;
pub mod status;
