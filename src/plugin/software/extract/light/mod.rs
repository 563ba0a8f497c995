//! Reads all that lights a camera's scene.
//!
//! | Module | Reads |
//! |---|---|
//! | [`lights`] | Ambient, directional and *local* (point and spot) lights, with the layout of their shadow maps |
//! | [`environment`] | The skybox, the camera's environment map, and reflection probes |

pub mod environment;
pub mod lights;
