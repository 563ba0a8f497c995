//! Occlusion culling and a software renderer for Bevy, both on the CPU.
//!
//! Add [`SightlinePlugin`] and mark the level with [`StaticLevel`]. The plugin builds a BSP tree of the level in the
//! background. From then on it culls the meshes, shadow casters, point lights and spot lights that the level hides.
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
//! Culling is conservative: when in doubt, a mesh is drawn. It cannot read custom shaders, and a GPU's rounding can
//! change a rare pixel. The [limits](manual::limits) list every known case.
//!
//! | For | See |
//! |---|---|
//! | The whole manual | [`manual`] |
//! | Doors and other moving occluders | [`Occluder`] |
//! | Occluders with custom materials | [`SolidMaterialPlugin`], [`SolidMaterial`] |
//! | Opting out | [`NeverOccludes`], [`NeverOccluded`], [`CullingSettings`] |
//! | Ray casts and line of sight | [`LevelQuery`], [`CameraSight`] |
//! | Shadow maps that are kept between frames | [`ShadowMapCaching`] |
//! | Statistics | [`LevelStatus`], [`SightlineStats`], [`ShadowMapStats`] |
#![cfg_attr(
    feature = "software",
    doc = "| Headless rendering, with no GPU | [`WithRenderer`], [`SoftwareCamera`] |",
    doc = "| Golden image tests | [`capture_after`] |"
)]
#![cfg_attr(feature = "debug_ui", doc = "| The debug panel | [`SightlineDebugPlugin`] |")]
#![cfg_attr(docsrs, feature(doc_cfg))]

mod bevy_compat;
mod bsp;
mod geometry;
mod hiz;
#[cfg(feature = "software")]
mod lines;
mod locking;
#[cfg(any(doc, doctest))]
pub mod manual;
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
    gpu::shadow_maps::{ShadowMapCaching, ShadowMapStats},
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

/// Compiles the README's snippets.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
