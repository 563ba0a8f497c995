//! Marks an app that runs without a GPU.

use bevy::prelude::*;

/// The app has a render world and a device, but they draw nothing.
#[derive(Resource)]
pub struct NoGpu;
