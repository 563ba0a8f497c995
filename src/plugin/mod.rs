//! All that knows the ECS. The algorithms are in the crate's other modules.
//!
//! Imports run down this table, never up.
//!
//! | Module | Job |
//! |---|---|
//! | `debug` | The panel, its overlays, and explanations of why an entity is drawn or culled |
//! | `software` | Extracts a scene for the software renderer, and presents the result |
//! | [`saved_scenes`] | Registers the reflected types, so that scenes from any release load |
//! | [`schedule`] | Replaces Bevy's visibility checks with our systems |
//! | [`gpu`] | Our part in Bevy's render world |
//! | [`culling`] | Culls each camera's entities, the local lights and the shadow casters |
//! | [`level`] | Tracks which meshes occlude, builds their BSP trees, and casts rays |
//! | [`warmup`] | Has Bevy compile the pipelines of hidden meshes, and reports which are ready |
//! | [`index`] | Keeps the entities in octrees |
//! | [`materials`] | Finds the game's custom materials, and which are declared solid |
//! | [`assets`] | Reads meshes, and tracks the edits of assets |
//! | [`diagnostics`] | Counts and times, and entity names for logs |
//! | [`common`] | System sets and change detection |

mod assets;
pub mod common;
pub mod culling;
#[cfg(feature = "debug_ui")]
pub mod debug;
pub mod diagnostics;
pub mod gpu;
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
/// Add it beside `DefaultPlugins`, and mark the level with [`StaticLevel`](crate::StaticLevel). There is nothing to
/// bake, and cameras need no set-up. Meshes behind the level's walls are then left out of each camera's draws, as are
/// the lights and shadow casters that affect nothing visible.
///
/// ```no_run
/// use bevy::prelude::*;
/// use bevy_sightline::prelude::*;
///
/// App::new().add_plugins((DefaultPlugins, SightlinePlugin::default())).run();
/// ```
///
/// `ViewVisibility` is usually false for an occluded mesh, where in stock Bevy it is true anywhere in the frustum. If
/// your code relies on that, see [`keep_view_visibility`](Self::keep_view_visibility).
#[derive(Clone, Debug)]
#[doc(alias = "occlusion culling", alias = "OcclusionCullingPlugin", alias = "PVS", alias = "hierarchical Z")]
#[non_exhaustive]
pub struct SightlinePlugin {
    /// The size, in world units, under which a mesh of a level is a *prop* and hides nothing. The default is 0.75.
    ///
    /// It is compared with the mesh's longest side. A mesh that spans a fiftieth of its level is never a prop.
    pub min_occluder_size: f32,
    /// Leaves `ViewVisibility` as stock Bevy has it, true for occluded meshes too, for code that acts on it. The
    /// default is false.
    ///
    /// Meshes are still culled from the draw lists, but no point or spot light is, and the check costs more.
    pub keep_view_visibility: bool,
    /// Culls point and spot lights even when there are more with shadows than Bevy has shadow maps, as on WebGL2 with its
    /// one cube map. The maps then go to the lights that are visible. The default is false.
    ///
    /// This changes the image. In stock Bevy the first lights get the maps, and the rest shine through walls.
    #[doc(alias = "shadow map limit")]
    pub shadow_maps_for_visible_lights: bool,
}

impl Default for SightlinePlugin {
    fn default() -> Self {
        Self { min_occluder_size: 0.75, keep_view_visibility: false, shadow_maps_for_visible_lights: false }
    }
}

impl SightlinePlugin {
    /// Sets [`min_occluder_size`](Self::min_occluder_size).
    ///
    /// ```
    /// # use bevy_sightline::prelude::*;
    /// // This game's unit is the centimetre.
    /// let plugin = SightlinePlugin::default().with_min_occluder_size(75.0);
    /// ```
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

    /// Turns [`shadow_maps_for_visible_lights`](Self::shadow_maps_for_visible_lights) on.
    #[must_use]
    pub fn with_shadow_maps_for_visible_lights(mut self) -> Self {
        self.shadow_maps_for_visible_lights = true;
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
        gpu::build(app);
        culling::build(app, self.keep_view_visibility);
        if self.shadow_maps_for_visible_lights {
            app.init_resource::<culling::ShadowMapsForVisibleLights>();
        }
    }

    fn finish(&self, app: &mut App) {
        diagnostics::slow_build::warn_if_slow();
        culling::finish(app);
        warmup::finish(app);
        gpu::finish(app);
    }
}
