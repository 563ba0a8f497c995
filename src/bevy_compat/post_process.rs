//! The constants of Bevy's post-processing shaders.
