use std::time::Duration;

use bevy::{ecs::entity::EntityHashMap, prelude::*};

use crate::raster::methods::RenderWork;

/// What the software renderer did in the latest frame.
#[derive(Resource, Clone, Debug, Default)]
pub struct SoftwareStats {
    pub(super) cameras: EntityHashMap<SoftwareFrame>,
}

impl SoftwareStats {
    /// The figures of a camera that it drew.
    pub fn camera(&self, camera: Entity) -> Option<&SoftwareFrame> {
        self.cameras.get(&camera)
    }
}

/// One camera's frame.
#[derive(Reflect, Clone, Copy, Debug, Default)]
#[type_path = "bevy_sightline::plugin::software::stats"]
#[non_exhaustive]
pub struct SoftwareFrame {
    /// From reading the scene to the end of the user interface.
    pub time: Duration,
    /// The part of that which more threads would not shorten.
    pub serial_time: Duration,
    /// The scale at which the scene was drawn.
    pub render_scale: f32,
    /// The hidden-surface method's counts.
    pub work: RenderWork,
}
