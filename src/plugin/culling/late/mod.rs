//! Detects changes made after culling, and rebuilds this frame's lists without occlusion if they depended on one.

pub mod changes;
mod rebuild;
pub(super) mod schedule;
