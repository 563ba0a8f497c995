//! The plugin's public system sets.

use bevy::prelude::*;

/// The plugin's systems, to order your own against.
///
/// Most games need none of these: a system in `Update` sees the results of the frame before. Order a system after a set
/// to read this frame's results. An ordering against one of the visibility checks that the plugin replaces still holds.
///
/// ```no_run
/// use bevy::prelude::*;
/// use bevy_sightline::{SightlineSystems, prelude::*};
///
/// fn log_shadow_draws(stats: Res<SightlineStats>) {
///     info!("{} draws in cascades", stats.shadows.sun_draws);
/// }
///
/// App::new()
///     .add_plugins((DefaultPlugins, SightlinePlugin::default()))
///     .add_systems(PostUpdate, log_shadow_draws.after(SightlineSystems::CullShadows))
///     .run();
/// ```
#[derive(SystemSet, Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[doc(alias = "SightlineSet", alias = "execution order")]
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
