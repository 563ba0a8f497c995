//! Detects changes made after culling, and rebuilds this frame's lists without occlusion if they depended on one.
//!
//! A game may open a door or move its camera after `PostUpdate`. Such a *late change* is drawn in the same frame, so
//! what was culled behind the door would be missing.
//!
//! | File | Job |
//! |---|---|
//! | [`schedule`] | Runs the check after `Last`, and ends the frame |
//! | [`changes`] | Finds the changes |
//! | [`rebuild`] | Makes the lists again |

pub mod changes;
mod rebuild;
pub(super) mod schedule;
