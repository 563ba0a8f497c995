//! Decides which cameras the software renderer draws, and keeps Bevy's renderer from drawing them too.

use bevy::{camera::RenderTarget, prelude::*, render::RenderApp};

use super::settings::SoftwareCamera;

/// Which cameras the software renderer draws. It is settled when the app is built.
#[derive(Resource, Clone, Copy)]
pub struct SoftwareScope {
    /// Whether the app is without Bevy's renderer.
    pub draws_all_cameras: bool,
}

impl SoftwareScope {
    /// Beside Bevy's renderer, a camera is drawn in software if it has a [`SoftwareCamera`] and an `Image` target.
    pub fn draws_camera(self, settings: Option<&SoftwareCamera>, target: &RenderTarget) -> bool {
        self.draws_all_cameras || (settings.is_some() && target.as_image().is_some())
    }
}

/// Wraps Bevy's extraction, so that the cameras drawn in software are inactive while it reads them. Every part of
/// Bevy's renderer skips an inactive camera.
pub fn skip_software_cameras_in_extract(app: &mut App) {
    let Some(render_app) = app.get_sub_app_mut(RenderApp) else { return };
    let Some(mut extract) = render_app.take_extract() else { return };
    render_app.set_extract(move |main_world, render_world| {
        let deactivated = deactivate_software_cameras(main_world);
        extract(main_world, render_world);
        for entity in deactivated {
            if let Some(mut camera) = main_world.get_mut::<Camera>(entity) {
                camera.bypass_change_detection().is_active = true;
            }
        }
    });
}

/// Returns the cameras that were active. They are not marked as changed, so the game sees nothing of this.
fn deactivate_software_cameras(world: &mut World) -> Vec<Entity> {
    let mut deactivated = Vec::new();
    let mut cameras = world.query_filtered::<(Entity, &mut Camera, &RenderTarget), With<SoftwareCamera>>();
    for (entity, mut camera, target) in cameras.iter_mut(world) {
        if target.as_image().is_none() {
            warn_once!("Camera {entity} has a SoftwareCamera but no Image target, so Bevy's renderer draws it.");
        } else if camera.is_active {
            camera.bypass_change_detection().is_active = false;
            deactivated.push(entity);
        }
    }
    deactivated
}
