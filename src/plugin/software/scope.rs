use bevy::{camera::RenderTarget, prelude::*};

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
