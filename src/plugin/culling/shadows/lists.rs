//! Writes the results of the searches into Bevy's lists of shadow casters.

use bevy::{
    camera::{
        primitives::CascadesFrusta,
        visibility::{CascadesVisibleEntities, CubemapVisibleEntities, SetViewVisibility, VisibleMeshEntities},
    },
    ecs::{entity::EntityHashMap, system::SystemParam},
    prelude::*,
};

/// What the latest searches found, besides Bevy's lists.
#[derive(Resource, Default)]
pub struct ShadowCullingResults {
    /// The meshes that are missing from a light's lists because an occluder hides them from it.
    pub occluded_casters: Vec<Entity>,
    /// For each point light, a bit for each cube face that no visible point reads.
    pub unread_faces: EntityHashMap<u8>,
}

/// The lists that one search fills. It also names the search from one frame to the next.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum CasterListId {
    /// A directional light's cascades for one camera, from the index `first` on.
    Cascades { light: Entity, camera: Entity, first: usize },
    /// The six faces of a point light.
    CubeFaces(Entity),
    /// The one map of a spot light.
    Spot(Entity),
}

/// Every light's lists of casters.
#[derive(SystemParam)]
pub struct CasterLists<'w, 's> {
    cascades: Query<'w, 's, &'static mut CascadesVisibleEntities>,
    cube_faces: Query<'w, 's, &'static mut CubemapVisibleEntities>,
    spots: Query<'w, 's, &'static mut VisibleMeshEntities>,
    visibilities: Query<'w, 's, &'static mut ViewVisibility>,
}

impl CasterLists<'_, '_> {
    /// Gives a directional light a list for each of its cascades, or none if it casts no shadows. Returns whether it
    /// does.
    pub fn prepare_cascades(&mut self, entity: Entity, light: &DirectionalLight, frusta: &CascadesFrusta) -> bool {
        let Ok(mut lists) = self.cascades.get_mut(entity) else { return false };
        let casts_shadows =
            light.shadow_maps_enabled && self.visibilities.get(entity).is_ok_and(|visibility| visibility.get());
        if !casts_shadows {
            lists.entities.clear();
            return false;
        }

        // The lists are only sized here. A search replaces their contents.
        lists.entities.retain(|camera, _| frusta.frusta.contains_key(camera));
        for (&camera, frusta) in &frusta.frusta {
            lists.entities.entry(camera).or_default().resize_with(frusta.len(), default);
        }
        true
    }

    pub fn mark_visible(&mut self, entities: &[Entity]) {
        let mut visibilities = self.visibilities.iter_many_mut(entities);
        while let Some(mut visibility) = visibilities.fetch_next() {
            visibility.set_visible();
        }
    }

    /// Replaces the casters of each of a search's maps.
    pub fn write(&mut self, id: CasterListId, per_map: impl IntoIterator<Item = Vec<Entity>>) {
        match id {
            CasterListId::Cascades { light, camera, first } => {
                if let Ok(mut lists) = self.cascades.get_mut(light)
                    && let Some(cascades) = lists.entities.get_mut(&camera)
                {
                    replace_casters(cascades.iter_mut().skip(first), per_map);
                }
            }
            CasterListId::CubeFaces(light) => {
                if let Ok(mut faces) = self.cube_faces.get_mut(light) {
                    replace_casters(faces.iter_mut(), per_map);
                }
            }
            CasterListId::Spot(light) => {
                if let Ok(mut list) = self.spots.get_mut(light) {
                    replace_casters(std::iter::once(&mut *list), per_map);
                }
            }
        }
    }
}

fn replace_casters<'a>(
    lists: impl Iterator<Item = &'a mut VisibleMeshEntities>,
    per_map: impl IntoIterator<Item = Vec<Entity>>,
) {
    for (list, casters) in lists.zip(per_map) {
        list.entities = casters;
    }
}
