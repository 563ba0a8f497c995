//! Replaces Bevy's visibility systems with ours, and keeps the orderings that the game gave them.

pub mod ordering;
pub mod replace_visibility;
