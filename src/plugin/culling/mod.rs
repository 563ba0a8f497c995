//! Decides what each camera and each light draws: the cameras' lists, then the lamps that light what
//! they see, then the casters that shade it.

mod audience;
mod cameras;
mod candidates;
mod casters;
mod clusters;
mod hiders;
mod lamps;
mod listing;
mod lookups;
pub mod occluders;
mod occlusion;
mod receivers;
mod search;
pub mod settings;
pub mod shadows;
pub mod sight;
pub mod view;
mod walls;

use bevy::prelude::*;

use super::sets::SightlineSystems;

pub(super) fn build(app: &mut App) {
    app.init_resource::<view::Views>().init_resource::<shadows::ShadowFindings>().add_systems(
        PostUpdate,
        (
            (cameras::cull_cameras, lamps::cull_lamps).chain().in_set(SightlineSystems::CullCameras),
            shadows::find_casters.in_set(SightlineSystems::CullShadows),
        ),
    );
}
