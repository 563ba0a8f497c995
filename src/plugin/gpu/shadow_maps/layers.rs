//! Works out which layer of which array each shadow view draws into. Bevy does not keep that.

use bevy::{
    pbr::{
        ExtractedPointLight, GlobalClusterableObjectMeta, LightEntity, PointAndSpotLightViewEntities, Shadow,
        ViewLightEntities, ViewShadowBindings,
    },
    prelude::*,
    render::{render_phase::ViewBinnedRenderPhases, view::ExtractedView},
};

use crate::bevy_compat::shadow_layers::cube_face_layer;

/// One of Bevy's two arrays of shadow maps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ShadowArray {
    /// Six layers for each point light.
    Cubes,
    /// The directional lights' cascades, and then the spot lights' maps.
    Flat,
}

/// Where a shadow map is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Layer {
    pub array: ShadowArray,
    pub index: u32,
}

/// This frame's shadow views, each with its layer. The cascades of different cameras share layers.
#[derive(Resource, Default)]
pub struct ShadowLayers(pub Vec<(Entity, Layer)>);

/// Bevy goes on running the views of a light that is no longer visible. It despawns them with this component, and
/// makes new ones when the light is back.
pub fn remove_views_of_hidden_lights(
    mut commands: Commands,
    hidden: Query<Entity, (With<PointAndSpotLightViewEntities>, Without<ExtractedPointLight>)>,
) {
    for light in &hidden {
        commands.entity(light).remove::<PointAndSpotLightViewEntities>();
    }
}

/// Follows the order in which `prepare_lights` hands out layers.
pub fn find_layers(
    mut layers: ResMut<ShadowLayers>,
    cameras: Query<(&ViewLightEntities, Ref<ViewShadowBindings>)>,
    views: Query<(Entity, &LightEntity, &ExtractedView)>,
    phases: Res<ViewBinnedRenderPhases<Shadow>>,
    light_order: Res<GlobalClusterableObjectMeta>,
) {
    layers.0.clear();

    // A camera that is not drawn in this frame still has the components of an earlier one.
    let mut flat_layers = None;
    for (cascades, bindings) in cameras.iter().filter(|(_, bindings)| bindings.is_changed()) {
        flat_layers = Some(bindings.directional_light_depth_texture.depth_or_array_layers());
        for (&view, index) in cascades.lights.iter().zip(0..) {
            layers.0.push((view, Layer { array: ShadowArray::Flat, index }));
        }
    }
    let Some(flat_layers) = flat_layers else { return };

    // A light that is past the limit of maps may still have views, but they have no phases.
    let mut spot_views = Vec::new();
    for (view, light, _) in views.iter().filter(|(.., view)| phases.contains_key(&view.retained_view_entity)) {
        let place_of = |light: Entity| light_order.entity_to_index.get(&light).map(|&place| place as u32);
        match *light {
            LightEntity::Point { light_entity, face_index } => {
                if let Some(place) = place_of(light_entity) {
                    let index = cube_face_layer(place, face_index as u32);
                    layers.0.push((view, Layer { array: ShadowArray::Cubes, index }));
                }
            }
            LightEntity::Spot { light_entity } => spot_views.push((place_of(light_entity), view)),
            LightEntity::Directional { .. } => {}
        }
    }

    // The spot lights take the last layers.
    spot_views.sort_unstable();
    for ((_, view), index) in spot_views.into_iter().rev().zip((0..flat_layers).rev()) {
        layers.0.push((view, Layer { array: ShadowArray::Flat, index }));
    }
}
