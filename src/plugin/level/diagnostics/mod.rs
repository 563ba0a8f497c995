//! Publishes each level's status, and warns of meshes that cannot occlude.

pub mod blocked;
pub mod shortfalls;
pub mod status;
