//! The public query for what a camera saw.

use bevy::{camera::visibility::VisibleEntities, ecs::system::SystemParam, math::bounding::Aabb3d, prelude::*};

use super::view::CameraViews;
use crate::geometry::Bounds;

/// A system parameter that asks what a camera saw in the latest culled frame.
///
/// Bevy's `ViewVisibility` is true if any camera or light draws an entity. This asks about one camera, and can also ask
/// about a place where there is no entity yet. Culling runs in `PostUpdate`, so in `Update` the answers are those of
/// the frame before.
///
/// Like culling, it errs towards "yes". A camera that is not active sees nothing.
///
/// ```
/// use bevy::{math::bounding::Aabb3d, prelude::*};
/// use bevy_sightline::prelude::*;
///
/// #[derive(Component)]
/// struct Ghost;
///
/// /// Moves each ghost only while the player cannot see it, and only to where the player cannot see it.
/// fn creep(
///     sight: CameraSight,
///     camera: Single<Entity, With<Camera3d>>,
///     mut ghosts: Query<(Entity, &mut Transform), With<Ghost>>,
/// ) {
///     for (ghost, mut transform) in &mut ghosts {
///         let next = transform.translation + transform.forward() * 0.1;
///         if !sight.sees_entity(*camera, ghost) && !sight.sees_box(*camera, Aabb3d::new(next, Vec3::ONE)) {
///             transform.translation = next;
///         }
///     }
/// }
/// # bevy::ecs::system::assert_is_system(creep);
/// ```
///
/// For a line of sight between two points, use [`LevelQuery`](crate::LevelQuery).
#[derive(SystemParam)]
#[doc(alias = "CullingGroup", alias = "VisibleOnScreenNotifier3D", alias = "OnBecameVisible")]
pub struct CameraSight<'w, 's> {
    views: Res<'w, CameraViews>,
    lists: Query<'w, 's, &'static VisibleEntities>,
}

impl CameraSight<'_, '_> {
    /// Whether the entity is in the camera's `VisibleEntities`. Ask about the entity that has the mesh, not its parent.
    ///
    /// Unlike `ViewVisibility`, this is not true for a mesh that only casts a shadow into view.
    #[doc(alias = "isVisible", alias = "is_on_screen")]
    pub fn sees_entity(&self, camera: Entity, entity: Entity) -> bool {
        let Ok(lists) = self.lists.get(camera) else { return false };
        // An inactive camera still has the lists of its last frame.
        let is_active = self.views.cameras.contains_key(&camera);
        is_active && lists.entities.values().any(|list| list.binary_search(&entity).is_ok())
    }

    /// Whether something in this box, in world space, could be seen: it is neither outside the frustum nor occluded.
    #[doc(alias = "TestPlanesAABB", alias = "is_position_in_frustum")]
    pub fn sees_box(&self, camera: Entity, aabb: Aabb3d) -> bool {
        let Some(view) = self.views.cameras.get(&camera) else { return false };
        // The caller may have swapped the corners.
        let bounds = Bounds { min: aabb.min.min(aabb.max), max: aabb.min.max(aabb.max) };
        // The tests cannot be trusted with huge or NaN coordinates, and in doubt the answer is yes.
        if !bounds.is_in_coordinate_range() {
            return true;
        }
        view.frustum_touches(&bounds) && !view.occlusion.occludes(&bounds)
    }
}
