//! Bevy's visibility checks, light clusters and pipeline keys, as culling relies on them.
