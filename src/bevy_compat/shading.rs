//! The constants of Bevy's lighting shaders.
