//! All that knows the ECS.

mod changes;
pub mod culling;
#[cfg(feature = "debug_ui")]
pub mod debug;
pub mod level;
mod mesh_data;
mod names;
#[cfg(feature = "software")]
pub mod software;
pub mod stats;
mod takeover;

use bevy::prelude::*;

/// Replaces Bevy's visibility checks with culling by frustum, octree and occlusion.
///
/// Add it beside `DefaultPlugins`, and mark the level with [`StaticLevel`](crate::StaticLevel).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SightlinePlugin {
    /// A level's mesh whose longest side is under this many world units is a prop and hides
    /// nothing, unless it spans a fiftieth of the level. The default is 0.75.
    pub min_occluder_size: f32,
}

impl Default for SightlinePlugin {
    fn default() -> Self {
        Self { min_occluder_size: 0.75 }
    }
}

impl SightlinePlugin {
    /// Sets [`min_occluder_size`](Self::min_occluder_size).
    #[must_use]
    pub fn with_min_occluder_size(mut self, size: f32) -> Self {
        self.min_occluder_size = size;
        self
    }
}

/// The plugin's systems, to order others against.
#[derive(SystemSet, Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SightlineSystems {
    /// In `PostUpdate`: brings the levels' trees and the octree up to date.
    Update,
    /// In `PostUpdate`, inside Bevy's `CheckVisibility`: fills each camera's `VisibleEntities`.
    CullCameras,
    /// In `PostUpdate`, inside Bevy's `CheckLightVisibility`: finds each light's shadow casters.
    CullShadows,
    /// In `Last`: the software renderer draws.
    SoftwareRender,
}

impl Plugin for SightlinePlugin {
    fn build(&self, app: &mut App) {
        takeover::build(app);
        stats::build(app);
        level::build(app, self.min_occluder_size);
        culling::build(app);
    }
}
