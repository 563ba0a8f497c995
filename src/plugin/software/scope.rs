use bevy::{camera::RenderTarget, prelude::*};

use super::settings::SoftwareCamera;

/// Whether Bevy's renderer is there, as it was when the app was built.
#[derive(Resource, Clone, Copy)]
pub struct Scope {
    pub draws_everything: bool,
}

impl Scope {
    pub fn includes(self, settings: Option<&SoftwareCamera>, target: &RenderTarget) -> bool {
        self.draws_everything || (settings.is_some() && target.as_image().is_some())
    }
}
