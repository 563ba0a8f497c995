//! Spares Bevy the shadow passes that nothing reads.
//!
//! Each cube face is a view that runs all of Bevy's 3D schedule, which costs more on the CPU than hundreds of draws.
//! Bevy goes on running it for a light that is no longer visible.

use bevy::{
    core_pipeline::schedule::RootNonCameraView,
    ecs::entity::EntityHashMap,
    pbr::{ExtractedPointLight, LightEntity, PointAndSpotLightViewEntities, prepare_lights},
    prelude::*,
    render::{Extract, Render, RenderSystems, sync_world::MainEntity},
};

use crate::plugin::culling::shadows::lists::ShadowCullingResults;

/// The render world's copy of [`ShadowCullingResults::unread_faces`], by main entity.
#[derive(Resource, Default)]
struct UnreadCubeFaces(EntityHashMap<u8>);

pub(super) fn build(render_app: &mut SubApp) {
    let systems = (remove_views_of_hidden_lights.before(prepare_lights), skip_unread_faces.after(prepare_lights));
    render_app
        .init_resource::<UnreadCubeFaces>()
        .add_systems(ExtractSchedule, extract_unread_faces)
        .add_systems(Render, systems.in_set(RenderSystems::CreateViews));
}

fn extract_unread_faces(mut unread: ResMut<UnreadCubeFaces>, results: Extract<Res<ShadowCullingResults>>) {
    unread.0.clone_from(&results.unread_faces);
}

/// Drops the views of each local light that was not extracted. Bevy despawns them along with the component that lists
/// them, and makes new ones when the light is back.
fn remove_views_of_hidden_lights(
    mut commands: Commands,
    hidden_lights: Query<Entity, (With<PointAndSpotLightViewEntities>, Without<ExtractedPointLight>)>,
) {
    for light in &hidden_lights {
        commands.entity(light).remove::<PointAndSpotLightViewEntities>();
    }
}

/// Keeps the unread faces from running, by making them no root views. Bevy makes each a root again in every frame in
/// which the light's lists are written.
fn skip_unread_faces(
    mut commands: Commands,
    unread: Res<UnreadCubeFaces>,
    views: Query<(Entity, &LightEntity), With<RootNonCameraView>>,
    main_entities: Query<&MainEntity>,
) {
    for (view, light) in &views {
        let LightEntity::Point { light_entity, face_index } = *light else { continue };
        let Ok(main_light) = main_entities.get(light_entity) else { continue };
        let is_unread = unread.0.get(&main_light.id()).is_some_and(|faces| faces >> face_index & 1 == 1);
        if is_unread {
            commands.entity(view).remove::<RootNonCameraView>();
        }
    }
}
