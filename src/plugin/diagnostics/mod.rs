//! What the plugin tells the developer. The warnings about levels and occluders are in `level::diagnostics`.
//!
//! | File | Job |
//! |---|---|
//! | [`entity_names`] | Names entities in logs and in the panel |
//! | [`slow_build`] | Warns if the crate was compiled without optimisation or SIMD |
//! | [`stats`] | Counts and times of each frame's culling |

pub mod entity_names;
pub mod slow_build;
pub mod stats;
