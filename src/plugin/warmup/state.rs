//! What the main world knows of Bevy's pipelines: which each mesh needs, and whether they are ready.

use std::sync::Mutex;

use bevy::{
    ecs::{change_detection::Tick, entity::EntityHashMap},
    platform::collections::HashMap,
    prelude::*,
};
use smallvec::SmallVec;

use super::{fingerprint::MeshFingerprint, not_ready::NotReadyReason, specialize::ViewPipelineKey};
use crate::{locking::lock, plugin::materials::raster_state::RasterState};

/// Views that share their pipelines.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ViewPass {
    Camera(Entity),
    DirectionalShadows,
    LocalShadows,
}

/// What the render world last said of a group of meshes that need the same pipelines.
#[derive(Default)]
pub(super) struct PipelineGroupStatus {
    pub member_count: usize,
    pub is_deferred: bool,
    pub is_depth_sorted: bool,
    pub raster_states: SmallVec<[(ViewPipelineKey, Result<RasterState, NotReadyReason>); 3]>,
}

#[derive(Clone, Copy)]
struct TrackedMesh {
    entity: Entity,
    /// The key with which it was last sent to the render world.
    requested: MeshFingerprint,
    /// The latest key whose assets were on the GPU, and its group.
    membership: Option<(MeshFingerprint, u32)>,
}

#[derive(Resource, Default)]
pub struct PipelineWarmup {
    /// Bevy's renderer is there. Without it nothing is warmed up.
    pub has_gpu_renderer: bool,
    /// A camera and a mesh, to be listed in this frame even if it is hidden. It is one mesh of each new group, for
    /// the sake of other plugins that draw it with pipelines of their own.
    pub warm_up_draws: Vec<(Entity, Entity)>,
    /// The meshes that are [`NotReady::Skipped`], with the change ticks of their `Mesh3d`.
    pub(super) skipped_meshes: EntityHashMap<Tick>,
    pub(super) groups: Vec<PipelineGroupStatus>,
    pub(super) view_keys: HashMap<ViewPass, ViewPipelineKey>,
    /// By entity index.
    meshes: Vec<Option<TrackedMesh>>,
    /// Meshes that have changed with no tick to show it.
    outdated: Mutex<Vec<Entity>>,
}

impl PipelineWarmup {
    /// How the pass draws an entity whose key is now `key`.
    pub fn raster_state(
        &self,
        entity: Entity,
        key: MeshFingerprint,
        pass: ViewPass,
    ) -> Result<RasterState, NotReadyReason> {
        let joined = self.mesh(entity).and_then(|mesh| mesh.membership);
        let Some((_, group)) = joined.filter(|&(joined, _)| joined == key) else {
            if self.was_requested(entity, key) {
                return Err(NotReadyReason::Uploading);
            }
            self.mark_outdated(entity);
            return Err(NotReadyReason::Changed);
        };
        if self.skipped_meshes.contains_key(&entity) {
            return Err(NotReadyReason::SkippedBeforeUpload);
        }
        let view = self.view_keys.get(&pass).ok_or(NotReadyReason::Compiling)?;
        let state = self.groups[group as usize].raster_states.iter().find(|(own, _)| own == view);
        state.map_or(Err(NotReadyReason::Compiling), |&(_, state)| state)
    }

    /// Has the entity looked at again at the next extraction.
    pub fn mark_outdated(&self, entity: Entity) {
        if self.has_gpu_renderer {
            lock(&self.outdated).push(entity);
        }
    }

    /// Whether its material was deferred when the render world last looked.
    pub fn is_deferred(&self, entity: Entity) -> bool {
        self.group(entity).is_some_and(|group| group.is_deferred)
    }

    /// Whether Bevy sorts it by distance, as of when the render world last looked. `None` before that.
    pub fn is_depth_sorted(&self, entity: Entity) -> Option<bool> {
        Some(self.group(entity)?.is_depth_sorted)
    }

    fn group(&self, entity: Entity) -> Option<&PipelineGroupStatus> {
        let (_, group) = self.mesh(entity)?.membership?;
        Some(&self.groups[group as usize])
    }

    fn mesh(&self, entity: Entity) -> Option<&TrackedMesh> {
        self.meshes.get(entity.index_u32() as usize)?.as_ref().filter(|mesh| mesh.entity == entity)
    }

    pub(super) fn was_requested(&self, entity: Entity, key: MeshFingerprint) -> bool {
        self.mesh(entity).is_some_and(|mesh| mesh.requested == key)
    }

    pub(super) fn record_request(&mut self, entity: Entity, key: MeshFingerprint) {
        let joined = self.mesh(entity).and_then(|mesh| mesh.membership);
        self.replace_mesh(entity, Some(TrackedMesh { entity, requested: key, membership: joined }));
    }

    pub(super) fn add_to_group(&mut self, entity: Entity, key: MeshFingerprint, group: u32) {
        if let Some(&mesh) = self.mesh(entity) {
            self.replace_mesh(entity, Some(TrackedMesh { membership: Some((key, group)), ..mesh }));
        }
    }

    pub(super) fn remove_mesh(&mut self, entity: Entity) {
        if self.mesh(entity).is_some() {
            self.replace_mesh(entity, None);
        }
    }

    /// Keeps the groups' counts of members in step.
    fn replace_mesh(&mut self, entity: Entity, new: Option<TrackedMesh>) {
        let index = entity.index_u32() as usize;
        if self.meshes.len() <= index {
            self.meshes.resize(index + 1, None);
        }
        let old = std::mem::replace(&mut self.meshes[index], new);
        if let Some((_, group)) = old.and_then(|mesh| mesh.membership) {
            self.groups[group as usize].member_count -= 1;
        }
        if let Some((_, group)) = new.and_then(|mesh| mesh.membership) {
            self.groups[group as usize].member_count += 1;
        }
    }

    pub(super) fn take_outdated(&mut self) -> Vec<Entity> {
        std::mem::take(&mut lock(&self.outdated))
    }
}
