//! Spares Bevy the shadow passes that nothing reads.
//!
//! Each cube face is a view that runs all of Bevy's 3D schedule, which costs more on the CPU than
//! hundreds of draws. Bevy goes on running it for a lamp that is no longer visible.

use bevy::{
    core_pipeline::schedule::RootNonCameraView,
    ecs::entity::EntityHashMap,
    pbr::{ExtractedPointLight, LightEntity, PointAndSpotLightViewEntities, prepare_lights},
    prelude::*,
    render::{Extract, Render, RenderSystems, sync_world::MainEntity},
};

use crate::plugin::culling::shadows::lists::ShadowCullingResults;

#[derive(Resource, Default)]
struct UnreadCubeFaces(EntityHashMap<u8>);

pub(super) fn build(render_app: &mut SubApp) {
    let systems = (remove_views_of_hidden_lights.before(prepare_lights), skip_unread_faces.after(prepare_lights));
    render_app
        .init_resource::<UnreadCubeFaces>()
        .add_systems(ExtractSchedule, extract_unread_faces)
        .add_systems(Render, systems.in_set(RenderSystems::CreateViews));
}

fn extract_unread_faces(mut unread: ResMut<UnreadCubeFaces>, findings: Extract<Res<ShadowCullingResults>>) {
    unread.0.clone_from(&findings.unread_faces);
}

/// Bevy despawns the views with this component, and makes new ones when the lamp is back.
fn remove_views_of_hidden_lights(
    mut commands: Commands,
    hidden: Query<Entity, (With<PointAndSpotLightViewEntities>, Without<ExtractedPointLight>)>,
) {
    for lamp in &hidden {
        commands.entity(lamp).remove::<PointAndSpotLightViewEntities>();
    }
}

/// Bevy makes each a root again in every frame in which the lamp's lists are written.
fn skip_unread_faces(
    mut commands: Commands,
    unread: Res<UnreadCubeFaces>,
    views: Query<(Entity, &LightEntity), With<RootNonCameraView>>,
    lamps: Query<&MainEntity>,
) {
    for (view, light) in &views {
        if let LightEntity::Point { light_entity, face_index } = *light
            && let Some(faces) = lamps.get(light_entity).ok().and_then(|lamp| unread.0.get(&lamp.id()))
            && faces >> face_index & 1 == 1
        {
            commands.entity(view).remove::<RootNonCameraView>();
        }
    }
}
