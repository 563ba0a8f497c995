//! Selects the entity under the cursor.

use bevy::{camera::primitives::Aabb, prelude::*, window::PrimaryWindow};
use bevy_egui::input::EguiWantsInput;

use super::{SightlineDebug, Switch, explain::Inspector};
use crate::geometry::Bounds;

/// Picks the nearest thing under the cursor. While boxes are shown, an entity's box counts even
/// behind a wall.
pub(super) fn select_by_click(
    mut debug: ResMut<SightlineDebug>,
    inspector: Inspector,
    buttons: Res<ButtonInput<MouseButton>>,
    egui: Res<EguiWantsInput>,
    windows: Query<&Window>,
    primary: Query<Entity, With<PrimaryWindow>>,
    cameras: Query<(&Camera, &GlobalTransform, &bevy::camera::RenderTarget)>,
    boxes: Query<(&Aabb, &GlobalTransform, &InheritedVisibility), With<Mesh3d>>,
) {
    if !buttons.just_pressed(MouseButton::Left) || egui.wants_any_pointer_input() {
        return;
    }
    let ray = debug.shown_camera.and_then(|camera| {
        let (camera, transform, target) = cameras.get(camera).ok()?;
        let bevy::camera::RenderTarget::Window(window) = target else { return None };
        let window = windows.get(window.normalize(primary.single().ok())?.entity()).ok()?;
        camera.viewport_to_world(transform, window.cursor_position()?).ok()
    });
    let Some(ray) = ray else { return };

    let wall = inspector.level_query.cast_ray(ray, f32::INFINITY);
    let sees_through = debug.is_on(Switch::EntityBoxes) || debug.is_on(Switch::Freeze);
    let mut nearest = (wall.filter(|_| !sees_through).map_or(f32::MAX, |hit| hit.distance), wall.map(|hit| hit.entity));
    inspector.index.search(
        |bounds| bounds.intersects_ray(ray.origin.into(), (*ray.direction).into(), f32::MAX),
        |entity| {
            let levels = &inspector.occluders.levels;
            let is_hit_exactly = if sees_through {
                inspector.occluders.is_in_level_tree(entity)
            } else {
                levels.member(entity).is_some()
            };
            if let Some((aabb, transform, _)) = boxes.get(entity).ok().filter(|item| item.2.get() && !is_hit_exactly) {
                let inverse = transform.affine().inverse();
                let local =
                    (inverse.transform_point3a(ray.origin.into()), inverse.transform_vector3a((*ray.direction).into()));
                let entry = Bounds::from_center_half_size(aabb.center, aabb.half_extents)
                    .ray_entry_distance(local.0, local.1, nearest.0);
                nearest = entry.filter(|&distance| distance > 0.0).map_or(nearest, |distance| (distance, Some(entity)));
            }
        },
    );
    debug.selected = nearest.1;
}
