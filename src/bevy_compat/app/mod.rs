//! Bevy's schedules, assets and material types, as the plugin relies on them.
//!
//! | File | What it assumes |
//! |---|---|
//! | [`assets`] | What Bevy does when a mesh or an image is edited |
//! | [`change_ticks`] | How change ticks are compared and stored |
//! | [`materials`] | What reflection finds in a material's component, and how a material's fields are read |
//! | [`schedule`] | Where the systems that we replace are scheduled |

pub mod assets;
pub mod change_ticks;
pub mod materials;
pub mod schedule;
