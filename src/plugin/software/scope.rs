use bevy::{camera::RenderTarget, prelude::*, render::RenderApp};

use super::settings::SoftwareCamera;

/// Whether Bevy's renderer is there, as it was when the app was built.
#[derive(Resource, Clone, Copy)]
pub struct SoftwareScope {
    pub draws_all_cameras: bool,
}

impl SoftwareScope {
    pub fn draws_camera(self, settings: Option<&SoftwareCamera>, target: &RenderTarget) -> bool {
        self.draws_all_cameras || (settings.is_some() && target.as_image().is_some())
    }
}

/// Every part of Bevy's renderer skips an inactive camera, so ours are inactive while it reads them.
pub fn skip_software_cameras_in_extract(app: &mut App) {
    let Some(render_app) = app.get_sub_app_mut(RenderApp) else { return };
    let Some(mut extract) = render_app.take_extract() else { return };
    render_app.set_extract(move |main, render| {
        let mut hidden = Vec::new();
        for (entity, mut camera, target) in
            main.query_filtered::<(Entity, &mut Camera, &RenderTarget), With<SoftwareCamera>>().iter_mut(main)
        {
            if target.as_image().is_none() {
                warn_once!("Camera {entity} has a SoftwareCamera but no Image target, so Bevy's renderer draws it.");
            } else if std::mem::take(&mut camera.bypass_change_detection().is_active) {
                hidden.push(entity);
            }
        }
        extract(main, render);
        for entity in hidden {
            if let Some(mut camera) = main.get_mut::<Camera>(entity) {
                camera.bypass_change_detection().is_active = true;
            }
        }
    });
}
