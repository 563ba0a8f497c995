use bevy::prelude::*;

/// Switches the stages of culling for one camera. A camera without it has them all on.
#[derive(Component, Reflect, Clone, Copy, Debug, PartialEq, Eq)]
#[reflect(Component, Default)]
#[type_path = "bevy_sightline::plugin::culling::settings"]
#[non_exhaustive]
pub struct CullingSettings {
    /// Cull what is outside the frustum.
    pub frustum: bool,
    /// Test whole octree cells before their entities. It changes the cost, not what is seen.
    pub octree: bool,
    /// Cull what is behind levels and occluders.
    pub occlusion: bool,
    /// Cull the shadow casters that shade nothing seen, and the lamps whose shadows keep their light
    /// from all that is seen. It has no effect without [`occlusion`](Self::occlusion).
    pub shadows: bool,
}

impl Default for CullingSettings {
    fn default() -> Self {
        Self { frustum: true, octree: true, occlusion: true, shadows: true }
    }
}

impl CullingSettings {
    /// No occlusion culling, of shadows either: the same result as stock Bevy's.
    pub const FRUSTUM_ONLY: Self = Self { frustum: true, octree: true, occlusion: false, shadows: true };
}
