//! Selects the entity under the cursor, for the panel to explain.

use bevy::{
    camera::{RenderTarget, primitives::Aabb},
    ecs::system::SystemParam,
    prelude::*,
    window::PrimaryWindow,
};
use bevy_egui::input::EguiWantsInput;

use super::{SightlineDebug, Switch, explain::Inspector};
use crate::geometry::Bounds;

/// The mouse, and what is needed to turn its position into a ray.
#[derive(SystemParam)]
pub(super) struct Pointer<'w, 's> {
    buttons: Res<'w, ButtonInput<MouseButton>>,
    egui: Res<'w, EguiWantsInput>,
    windows: Query<'w, 's, &'static Window>,
    primary_window: Query<'w, 's, Entity, With<PrimaryWindow>>,
    cameras: Query<'w, 's, (&'static Camera, &'static GlobalTransform, &'static RenderTarget)>,
}

impl Pointer<'_, '_> {
    /// Whether the left button has just been pressed, and not on anything of egui's.
    fn has_clicked_scene(&self) -> bool {
        self.buttons.just_pressed(MouseButton::Left) && !self.egui.wants_any_pointer_input()
    }

    /// The ray under the cursor. Returns `None` unless the camera draws to a window that the cursor is in.
    fn ray(&self, camera: Entity) -> Option<Ray3d> {
        let (camera, transform, target) = self.cameras.get(camera).ok()?;
        let RenderTarget::Window(window) = target else { return None };
        let window = window.normalize(self.primary_window.single().ok())?.entity();
        let cursor = self.windows.get(window).ok()?.cursor_position()?;
        camera.viewport_to_world(transform, cursor).ok()
    }
}

/// Selects the nearest thing under the cursor, or nothing. A level's meshes are hit by their triangles, and other
/// meshes by their boxes. While boxes are shown, a box counts even behind the level.
pub(super) fn select_by_click(
    mut debug: ResMut<SightlineDebug>,
    pointer: Pointer,
    inspector: Inspector,
    meshes: Query<(&Aabb, &GlobalTransform, &InheritedVisibility), With<Mesh3d>>,
) {
    if !pointer.has_clicked_scene() {
        return;
    }
    let Some(ray) = debug.shown_camera.and_then(|camera| pointer.ray(camera)) else { return };
    let shows_boxes = debug.is_on(Switch::EntityBoxes) || debug.is_on(Switch::Freeze);

    // The level's hit stands unless a box is picked. While boxes are shown, it does not limit their distance.
    let level_hit = inspector.level_query.cast_ray(ray, f32::INFINITY);
    let mut nearest = level_hit.map(|hit| hit.entity);
    let mut max_distance = level_hit.filter(|_| !shows_boxes).map_or(f32::MAX, |hit| hit.distance);

    // A level's props have boxes of their own in the view of boxes, so only then are they picked by those.
    let is_picked_by_triangles = |entity| {
        if shows_boxes {
            inspector.occluders.is_in_level_tree(entity)
        } else {
            inspector.occluders.levels.member(entity).is_some()
        }
    };
    // The octree's boxes find the candidates. Each hit on a mesh's own box then shortens the ray for the rest.
    inspector.index.search(
        |bounds| bounds.intersects_ray(ray.origin.into(), (*ray.direction).into(), f32::MAX),
        |entity| {
            if let Ok((aabb, transform, visibility)) = meshes.get(entity)
                && visibility.get()
                && !is_picked_by_triangles(entity)
                && let Some(distance) = distance_to_box(ray, aabb, transform, max_distance)
            {
                nearest = Some(entity);
                max_distance = distance;
            }
        },
    );
    debug.selected = nearest;
}

/// How far a ray goes before it enters an entity's box. Returns `None` if it misses within `max_distance`, or starts
/// inside the box.
fn distance_to_box(ray: Ray3d, aabb: &Aabb, transform: &GlobalTransform, max_distance: f32) -> Option<f32> {
    // The direction is not normalized again, so distances stay those of world space.
    let local_from_world = transform.affine().inverse();
    let origin = local_from_world.transform_point3a(ray.origin.into());
    let direction = local_from_world.transform_vector3a((*ray.direction).into());

    let bounds = Bounds::from_center_half_size(aabb.center, aabb.half_extents);
    bounds.ray_entry_distance(origin, direction, max_distance).filter(|&distance| distance > 0.0)
}
