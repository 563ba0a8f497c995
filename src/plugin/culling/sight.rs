use bevy::{camera::visibility::VisibleEntities, ecs::system::SystemParam, math::bounding::Aabb3d, prelude::*};

use super::view::CameraViews;
use crate::geometry::{Bounds, Overlap};

/// Asks what a camera saw in the latest culled frame.
///
/// Like culling, it errs towards "yes". A camera that is not active sees nothing.
#[derive(SystemParam)]
pub struct CameraSight<'w, 's> {
    views: Res<'w, CameraViews>,
    lists: Query<'w, 's, &'static VisibleEntities>,
}

impl CameraSight<'_, '_> {
    /// Whether the entity is in the camera's `VisibleEntities`.
    ///
    /// Unlike `ViewVisibility`, this is not true for a mesh that only casts a shadow into view.
    pub fn sees_entity(&self, camera: Entity, entity: Entity) -> bool {
        let lists = self.lists.get(camera).ok().filter(|_| self.views.cameras.contains_key(&camera));
        lists.is_some_and(|lists| lists.entities.values().any(|list| list.binary_search(&entity).is_ok()))
    }

    /// Whether something in this box, in world space, could be seen.
    pub fn sees_box(&self, camera: Entity, aabb: Aabb3d) -> bool {
        let bounds = Bounds { min: aabb.min.min(aabb.max), max: aabb.min.max(aabb.max) };
        self.views.cameras.get(&camera).is_some_and(|view| {
            !bounds.is_in_coordinate_range()
                || (view.frustum_volume.overlap(&bounds) != Overlap::Outside && !view.occlusion.occludes(&bounds))
        })
    }
}
