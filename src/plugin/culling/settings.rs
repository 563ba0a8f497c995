//! The component that switches a camera's stages of culling on and off.

use bevy::prelude::*;

/// Switches the stages of culling for one camera. A camera without it has them all on.
///
/// Most games never need it. It helps to measure what a stage gains, or to spare the work for a camera that sees
/// everything anyway, such as one that draws a map from above. It can be changed in any frame.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::prelude::*;
///
/// fn spawn_cameras(mut commands: Commands) {
///     // This camera culls hidden meshes, but keeps their shadows.
///     commands.spawn((Camera3d::default(), CullingSettings::default().with_shadows(false)));
///
///     // This one draws what it would without the plugin.
///     commands.spawn((Camera3d::default(), Camera { order: 1, ..default() }, CullingSettings::FRUSTUM_ONLY));
/// }
/// # bevy::ecs::system::assert_is_system(spawn_cameras);
/// ```
///
/// To exempt one mesh instead of a whole camera, use [`NeverOccluded`](crate::NeverOccluded).
#[derive(Component, Reflect, Clone, Copy, Debug, PartialEq, Eq)]
#[reflect(Component, Default)]
#[type_path = "bevy_sightline::plugin::culling::settings"]
#[doc(alias = "useOcclusionCulling", alias = "use_occlusion_culling", alias = "OcclusionCulling")]
#[non_exhaustive]
pub struct CullingSettings {
    /// Cull what is outside the frustum.
    pub frustum: bool,
    /// Test whole octree cells before their entities. It changes the cost, not what is seen.
    pub octree: bool,
    /// Cull what is behind levels and occluders.
    pub occlusion: bool,
    /// Cull the shadow casters that shade nothing visible, and the point and spot lights whose shadows keep their light
    /// from all that is visible. It has no effect without [`occlusion`](Self::occlusion).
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

    /// Sets [`frustum`](Self::frustum).
    #[must_use]
    pub const fn with_frustum(mut self, enabled: bool) -> Self {
        self.frustum = enabled;
        self
    }

    /// Sets [`octree`](Self::octree).
    #[must_use]
    pub const fn with_octree(mut self, enabled: bool) -> Self {
        self.octree = enabled;
        self
    }

    /// Sets [`occlusion`](Self::occlusion).
    #[must_use]
    pub const fn with_occlusion(mut self, enabled: bool) -> Self {
        self.occlusion = enabled;
        self
    }

    /// Sets [`shadows`](Self::shadows).
    #[must_use]
    pub const fn with_shadows(mut self, enabled: bool) -> Self {
        self.shadows = enabled;
        self
    }
}
