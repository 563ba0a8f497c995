//! Decides what each camera and each light draws.

mod cameras;
mod candidates;
mod index;
mod listing;
mod occlusion;
mod shadows;
mod sight;

use bevy::prelude::*;
pub(crate) use cameras::Views;
pub(crate) use index::EntityIndex;
pub use sight::CameraSight;
#[cfg(feature = "debug_ui")]
pub(crate) use {cameras::CameraView, occlusion::Occluders};

use super::SightlineSystems;
use crate::geometry::ConvexVolume;

/// Switches the stages of culling for one camera. A camera without it has them all on.
#[derive(Component, Reflect, Clone, Copy, Debug, PartialEq, Eq)]
#[reflect(Component, Default)]
#[non_exhaustive]
pub struct CullingSettings {
    /// Cull what is outside the frustum.
    pub frustum: bool,
    /// Test whole octree cells before their entities. It changes the cost, not what is seen.
    pub octree: bool,
    /// Cull what is behind levels and occluders.
    pub occlusion: bool,
}

impl Default for CullingSettings {
    fn default() -> Self {
        Self { frustum: true, octree: true, occlusion: true }
    }
}

impl CullingSettings {
    /// No occlusion culling: the same result as stock Bevy's.
    pub const FRUSTUM_ONLY: Self = Self { frustum: true, octree: true, occlusion: false };
}

/// Keeps this entity from being culled as occluded. The frustum still culls it.
///
/// Use it for a mesh that shows through walls, or that a shader moves out of its `Aabb`.
#[derive(Component, Reflect, Clone, Copy, Debug, Default)]
#[reflect(Component, Default)]
pub struct NeverOccluded;

pub(super) fn build(app: &mut App) {
    app.init_resource::<Views>().add_systems(PostUpdate, cameras::cull_cameras.in_set(SightlineSystems::CullCameras));
    index::build(app);
    shadows::build(app);
}

/// The four sides of a frustum, and its near and far planes if asked for.
fn volume_of(frustum: &bevy::camera::primitives::Frustum, near: bool, far: bool) -> ConvexVolume {
    let planes = frustum.half_spaces.iter().zip([true, true, true, true, near, far]);
    ConvexVolume::new(planes.filter(|(_, used)| *used).map(|(plane, _)| plane.normal_d()))
}
