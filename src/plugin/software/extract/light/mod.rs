//! Reads the lights that a camera sees, with their shadow map layouts, and its skybox, environment map and reflection
//! probes.

pub mod environment;
pub mod lights;
