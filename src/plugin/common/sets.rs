use bevy::prelude::*;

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
