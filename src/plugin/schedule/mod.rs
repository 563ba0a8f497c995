//! Replaces Bevy's visibility systems with ours, and keeps the orderings that the game gave them.
//!
//! | File | Job |
//! |---|---|
//! | [`replace_visibility`] | Places our sets, removes Bevy's checks in the first frame, and starts the observers |
//! | [`ordering`] | Removes one system, and hands its orderings on to our sets |
//!
//! What this assumes of Bevy's schedule is in [`crate::bevy_compat::app::schedule`].

pub mod ordering;
pub mod replace_visibility;
