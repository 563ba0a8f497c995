//! What the plugin tells the developer: counts and times, entity names for logs, and the warning about a slow build.

pub mod entity_names;
pub mod slow_build;
pub mod stats;
