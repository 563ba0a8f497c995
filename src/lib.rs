//! Occlusion culling and a software renderer for Bevy.
//!
//! Add [`SightlinePlugin`] and mark the level with [`StaticLevel`]. The plugin builds a BSP tree of
//! the level in the background, and from then on culls what its walls hide, on the CPU. Whatever
//! covers a sample of the camera's viewport is never culled, in any frame.
//!
//! ```no_run
//! use bevy::prelude::*;
//! use bevy_sightline::prelude::*;
//!
//! App::new()
//!     .add_plugins((DefaultPlugins, SightlinePlugin::default()))
//!     .add_systems(Startup, |mut commands: Commands, assets: Res<AssetServer>| {
//!         commands.spawn((WorldAssetRoot(assets.load("keep.glb#Scene0")), StaticLevel));
//!         commands.spawn(Camera3d::default());
//!     })
//!     .run();
//! ```
//!
//! | For | See |
//! |---|---|
//! | Doors and other moving walls | [`Occluder`] |
//! | Walls with custom materials | [`SolidMaterialPlugin`], [`SolidMaterial`] |
//! | Opting out | [`NeverOccludes`], [`NeverOccluded`], [`CullingSettings`] |
//! | Rays and line of sight | [`LevelQuery`], [`CameraSight`] |
//! | Figures | [`LevelStatus`], [`SightlineStats`] |
//! | Drawing with no GPU (feature `software`) | `WithRenderer`, `SoftwareCamera` |
//! | Picture tests (feature `software`) | `capture_after` |
//! | The panel (feature `debug_ui`) | `SightlineDebugPlugin` |

mod bevy_compat;
mod bsp;
mod geometry;
mod hiz;
#[cfg(feature = "software")]
mod lines;
mod locking;
mod octree;
mod parallel;
mod plugin;
#[cfg(feature = "software")]
mod raster;
#[cfg(feature = "shaders")]
mod shader;
mod shadow_culling;
mod simd;
#[cfg(test)]
mod testing;
mod time_slicing;

#[cfg(feature = "debug_ui")]
pub use plugin::debug::{Explanation, Fate, SightlineDebug, SightlineDebugPlugin, Switch};
#[cfg(feature = "shaders")]
pub use plugin::software::{SoftwareMaterial2dPlugin, SoftwareUiMaterialPlugin};
pub use plugin::{
    SightlinePlugin,
    common::sets::SightlineSystems,
    culling::{settings::CullingSettings, sight::CameraSight},
    diagnostics::stats::{CameraStats, ShadowStats, SightlineStats},
    index::NeverOccluded,
    level::{LevelQuery, LevelStatus, NeverOccludes, NotOccluding, Occluder, RayHit, Shortfall, StaticLevel},
    materials::declared_solid::{SolidMaterial, SolidMaterialPlugin},
};
#[cfg(feature = "software")]
pub use {
    lines::{FloatingHorizon, HiddenLines, Line, LineDrawing, LineGroup},
    plugin::software::{
        ActiveRenderer, CaptureError, HiddenLineCamera, RendererChoice, SoftwareCamera, SoftwareFrame,
        SoftwareRenderPlugin, SoftwareStats, WithRenderer, capture_after, has_display,
    },
    raster::{
        DebugView,
        methods::{Method, RenderWork, UnknownMethod},
    },
};

/// What most games use.
pub mod prelude {
    pub use crate::{
        CameraSight, CullingSettings, LevelQuery, LevelStatus, NeverOccluded, NeverOccludes, Occluder, SightlinePlugin,
        SightlineStats, SolidMaterial, SolidMaterialPlugin, StaticLevel,
    };
    #[cfg(feature = "software")]
    pub use crate::{RendererChoice, SoftwareCamera, SoftwareRenderPlugin, WithRenderer};
    #[cfg(feature = "debug_ui")]
    pub use crate::{SightlineDebug, SightlineDebugPlugin};
    #[cfg(feature = "shaders")]
    pub use crate::{SoftwareMaterial2dPlugin, SoftwareUiMaterialPlugin};
}

/// Compiles the manual's snippets.
#[cfg(all(doctest, feature = "software", feature = "debug_ui"))]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/guide.md")]
#[doc = include_str!("../docs/software-renderer.md")]
#[doc = include_str!("../docs/methods.md")]
struct Manual;
