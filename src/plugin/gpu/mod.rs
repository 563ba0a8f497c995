//! The plugin's part in Bevy's render world.

mod shadow_passes;

use bevy::{prelude::*, render::RenderApp};

pub(super) fn finish(app: &mut App) {
    if let Some(render_app) = app.get_sub_app_mut(RenderApp) {
        shadow_passes::build(render_app);
    }
}
