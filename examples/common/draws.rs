//! Counts draws from Bevy's own visibility lists, so the counts compare with and without the plugin.

use std::any::TypeId;

use bevy::{
    camera::visibility::{CascadesVisibleEntities, CubemapVisibleEntities, VisibleEntities, VisibleMeshEntities},
    light::cluster::ClusterVisibilityClass,
    prelude::*,
};

/// The draws of one camera's frame. A draw is one mesh in one list.
#[derive(Clone, Copy, Debug, Default)]
pub struct Draws {
    /// In the camera's own view.
    pub camera: usize,
    /// In the shadow cascades of directional lights, for this camera.
    pub directional: usize,
    /// In the shadow maps of the point and spot lights that the camera keeps.
    pub local: usize,
}

impl Draws {
    /// Counts the draws of the last frame.
    pub fn count(world: &mut World, camera: Entity) -> Self {
        let mut directional_lights = world.query::<&CascadesVisibleEntities>();
        let cascades = directional_lights.iter(world).filter_map(|lists| lists.entities.get(&camera)).flatten();
        let Some(visible) = world.get::<VisibleEntities>(camera) else { return default() };

        // A point light has a list for each face of its cube map, and a spot light has one list.
        let maps = visible.iter(TypeId::of::<ClusterVisibilityClass>()).flat_map(|&light| {
            let faces = world.get::<CubemapVisibleEntities>(light).into_iter().flat_map(|faces| faces.iter());
            faces.chain(world.get::<VisibleMeshEntities>(light))
        });
        Self {
            camera: visible.len(TypeId::of::<Mesh3d>()),
            directional: cascades.map(|list| list.entities.len()).sum(),
            local: maps.map(|list| list.entities.len()).sum(),
        }
    }

    pub fn total(self) -> usize {
        self.camera + self.directional + self.local
    }
}
