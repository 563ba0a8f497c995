//! Where the results of the searches for shadow casters go.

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
    /// The meshes that are missing from a light's lists because of a wall.
    pub occluded_casters: Vec<Entity>,
    /// For each point light, a bit for each cube face that no seen point reads.
    pub unread_faces: EntityHashMap<u8>,
}

/// Where a search's lists go.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum CasterListId {
    Cascades { sun: Entity, camera: Entity, first: usize },
    CubeFaces(Entity),
    Spot(Entity),
}

#[derive(SystemParam)]
pub struct CasterLists<'w, 's> {
    cascades: Query<'w, 's, &'static mut CascadesVisibleEntities>,
    cube_faces: Query<'w, 's, &'static mut CubemapVisibleEntities>,
    spots: Query<'w, 's, &'static mut VisibleMeshEntities>,
    visibilities: Query<'w, 's, &'static mut ViewVisibility>,
}

impl CasterLists<'_, '_> {
    /// Gives a sun a list for each of its cascades. Returns whether it has any.
    pub fn prepare_cascades(&mut self, sun: Entity, light: &DirectionalLight, frusta: &CascadesFrusta) -> bool {
        let casts = light.shadow_maps_enabled && self.visibilities.get(sun).is_ok_and(|shown| shown.get());
        let Ok(mut lists) = self.cascades.get_mut(sun) else { return false };
        lists.entities.retain(|camera, _| casts && frusta.frusta.contains_key(camera));
        for (&camera, frusta) in frusta.frusta.iter().filter(|_| casts) {
            lists.entities.entry(camera).or_default().resize_with(frusta.len(), default);
        }
        casts
    }

    pub fn mark_visible(&mut self, entities: &[Entity]) {
        let mut visibilities = self.visibilities.iter_many_mut(entities);
        while let Some(mut visibility) = visibilities.fetch_next() {
            visibility.set_visible();
        }
    }

    pub fn edit(
        &mut self,
        destination: CasterListId,
        edit: impl FnOnce(&mut dyn Iterator<Item = &mut VisibleMeshEntities>),
    ) -> Option<()> {
        match destination {
            CasterListId::Cascades { sun, camera, first } => {
                edit(&mut self.cascades.get_mut(sun).ok()?.entities.get_mut(&camera)?.iter_mut().skip(first));
            }
            CasterListId::CubeFaces(lamp) => edit(&mut self.cube_faces.get_mut(lamp).ok()?.iter_mut()),
            CasterListId::Spot(lamp) => edit(&mut std::iter::once(&mut *self.spots.get_mut(lamp).ok()?)),
        }
        Some(())
    }
}
