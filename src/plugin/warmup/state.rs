//! What the main world knows of Bevy's pipelines: which each mesh needs, and whether they are ready.

use std::sync::Mutex;

use bevy::{
    ecs::{change_detection::Tick, entity::EntityHashMap},
    platform::collections::HashMap,
    prelude::*,
};
use smallvec::SmallVec;

use super::{mesh_key::MeshKey, not_ready::NotReady, specialize::ViewKey};
use crate::{locking::lock, plugin::raster_state::RasterState};

/// Views that share their pipelines.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Pass {
    Camera(Entity),
    SunShadows,
    LampShadows,
}

/// What the render world last said of a group of meshes that need the same pipelines.
#[derive(Default)]
pub(super) struct GroupReport {
    pub members: usize,
    pub is_deferred: bool,
    pub is_sorted: bool,
    pub states: SmallVec<[(ViewKey, Result<RasterState, NotReady>); 3]>,
}

#[derive(Clone, Copy)]
struct KnownMesh {
    entity: Entity,
    /// The key with which it was last sent to the render world.
    requested: MeshKey,
    /// The latest key whose assets were on the GPU, and its group.
    joined: Option<(MeshKey, u32)>,
}

#[derive(Resource, Default)]
pub struct Warmup {
    /// Bevy's renderer is there. Without it nothing is warmed up.
    pub has_renderer: bool,
    /// A camera and a mesh, to be listed in this frame even if it is hidden. It is one mesh of each new group, for
    /// the sake of other plugins that draw it with pipelines of their own.
    pub draws: Vec<(Entity, Entity)>,
    /// The meshes that are [`NotReady::Skipped`], with the change ticks of their `Mesh3d`.
    pub(super) skipped: EntityHashMap<Tick>,
    pub(super) groups: Vec<GroupReport>,
    pub(super) views: HashMap<Pass, ViewKey>,
    /// By entity index.
    meshes: Vec<Option<KnownMesh>>,
    /// Meshes that have changed with no tick to show it.
    outdated: Mutex<Vec<Entity>>,
}

impl Warmup {
    /// How the pass draws an entity whose key is now `key`.
    pub fn state(&self, entity: Entity, key: MeshKey, pass: Pass) -> Result<RasterState, NotReady> {
        let joined = self.mesh(entity).and_then(|mesh| mesh.joined);
        let Some((_, group)) = joined.filter(|&(joined, _)| joined == key) else {
            if self.was_requested(entity, key) {
                return Err(NotReady::Uploading);
            }
            self.reconsider(entity);
            return Err(NotReady::Changed);
        };
        if self.skipped.contains_key(&entity) {
            return Err(NotReady::Skipped);
        }
        let view = self.views.get(&pass).ok_or(NotReady::Compiling)?;
        let state = self.groups[group as usize].states.iter().find(|(own, _)| own == view);
        state.map_or(Err(NotReady::Compiling), |&(_, state)| state)
    }

    /// Has the entity looked at again at the next extraction.
    pub fn reconsider(&self, entity: Entity) {
        if self.has_renderer {
            lock(&self.outdated).push(entity);
        }
    }

    /// Whether its material was deferred when the render world last looked.
    pub fn is_deferred(&self, entity: Entity) -> bool {
        self.group(entity).is_some_and(|group| group.is_deferred)
    }

    /// Whether Bevy sorts it by distance, as of when the render world last looked. `None` before that.
    pub fn is_sorted(&self, entity: Entity) -> Option<bool> {
        Some(self.group(entity)?.is_sorted)
    }

    fn group(&self, entity: Entity) -> Option<&GroupReport> {
        let (_, group) = self.mesh(entity)?.joined?;
        Some(&self.groups[group as usize])
    }

    fn mesh(&self, entity: Entity) -> Option<&KnownMesh> {
        self.meshes.get(entity.index_u32() as usize)?.as_ref().filter(|mesh| mesh.entity == entity)
    }

    pub(super) fn was_requested(&self, entity: Entity, key: MeshKey) -> bool {
        self.mesh(entity).is_some_and(|mesh| mesh.requested == key)
    }

    pub(super) fn note_request(&mut self, entity: Entity, key: MeshKey) {
        let joined = self.mesh(entity).and_then(|mesh| mesh.joined);
        self.replace(entity, Some(KnownMesh { entity, requested: key, joined }));
    }

    pub(super) fn join(&mut self, entity: Entity, key: MeshKey, group: u32) {
        if let Some(&mesh) = self.mesh(entity) {
            self.replace(entity, Some(KnownMesh { joined: Some((key, group)), ..mesh }));
        }
    }

    pub(super) fn forget(&mut self, entity: Entity) {
        if self.mesh(entity).is_some() {
            self.replace(entity, None);
        }
    }

    /// Keeps the groups' counts of members in step.
    fn replace(&mut self, entity: Entity, new: Option<KnownMesh>) {
        let index = entity.index_u32() as usize;
        if self.meshes.len() <= index {
            self.meshes.resize(index + 1, None);
        }
        let old = std::mem::replace(&mut self.meshes[index], new);
        if let Some((_, group)) = old.and_then(|mesh| mesh.joined) {
            self.groups[group as usize].members -= 1;
        }
        if let Some((_, group)) = new.and_then(|mesh| mesh.joined) {
            self.groups[group as usize].members += 1;
        }
    }

    pub(super) fn take_outdated(&mut self) -> Vec<Entity> {
        std::mem::take(&mut lock(&self.outdated))
    }
}
