//! All that knows the ECS.

mod assets;
pub mod common;
pub mod culling;
#[cfg(feature = "debug_ui")]
pub mod debug;
pub mod diagnostics;
mod gpu;
pub mod index;
pub mod level;
pub mod materials;
mod saved_scenes;
mod schedule;
#[cfg(feature = "software")]
pub mod software;
mod warmup;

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
    /// Leaves `ViewVisibility` as stock Bevy has it, true behind walls too, for code that acts on it. Meshes
    /// are still culled from the draw lists, but no lamp is, and the check costs more. The default is false.
    pub keep_view_visibility: bool,
}

impl Default for SightlinePlugin {
    fn default() -> Self {
        Self { min_occluder_size: 0.75, keep_view_visibility: false }
    }
}

impl SightlinePlugin {
    /// Sets [`min_occluder_size`](Self::min_occluder_size).
    #[must_use]
    pub fn with_min_occluder_size(mut self, size: f32) -> Self {
        self.min_occluder_size = size;
        self
    }

    /// Turns [`keep_view_visibility`](Self::keep_view_visibility) on.
    #[must_use]
    pub fn with_view_visibility_kept(mut self) -> Self {
        self.keep_view_visibility = true;
        self
    }
}

impl Plugin for SightlinePlugin {
    fn build(&self, app: &mut App) {
        saved_scenes::register(app);
        schedule::replace_visibility::build(app);
        diagnostics::stats::build(app);
        assets::versions::build(app);
        assets::replaced_textures::build(app);
        warmup::build(app);
        materials::declared_solid::build(app);
        assets::default_sampler::build(app);
        level::build(app, self.min_occluder_size);
        index::build(app);
        culling::build(app, self.keep_view_visibility);
    }

    fn finish(&self, app: &mut App) {
        diagnostics::slow_build::warn_if_slow();
        culling::finish(app);
        warmup::finish(app);
        gpu::finish(app);
    }
}
