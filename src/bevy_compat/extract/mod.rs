//! Bevy's components, as the software renderer reads them.
