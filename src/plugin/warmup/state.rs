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
    /// The cascades of every directional light.
    DirectionalShadows,
    /// The maps of every point and spot light.
    LocalShadows,
}

/// A mesh that a camera is to draw once, even if it is hidden.
pub struct WarmupDraw {
    pub camera: Entity,
    pub mesh: Entity,
}

/// One result for each view key that a group has met. Most meet one camera and the two kinds of shadow map.
pub(super) type PerViewKey<T> = SmallVec<[(ViewPipelineKey, Result<T, NotReadyReason>); 3]>;

/// What the render world last said of a group of meshes that need the same pipelines.
#[derive(Default)]
pub(super) struct PipelineGroupStatus {
    pub member_count: usize,
    pub is_deferred: bool,
    pub is_depth_sorted: bool,
    pub raster_states: PerViewKey<RasterState>,
    /// The shaders of its main pass, for every camera.
    pub shaders: Vec<AssetId<Shader>>,
    /// None of those reads a point or spot light.
    pub is_unlit: bool,
}

/// The group that a mesh joined when its assets were on the GPU.
#[derive(Clone, Copy)]
pub(super) struct GroupMembership {
    /// The mesh's fingerprint at that time.
    pub fingerprint: MeshFingerprint,
    /// The group's index, which is the same in both worlds.
    pub group: u32,
}

/// A mesh entity that has been sent to the render world.
#[derive(Clone, Copy)]
struct TrackedMesh {
    entity: Entity,
    /// The fingerprint with which it was last sent.
    requested: MeshFingerprint,
    /// The latest answer, which may be to an earlier request.
    membership: Option<GroupMembership>,
}

/// Tells culling whether and how Bevy's renderer draws each mesh.
#[derive(Resource, Default)]
pub struct PipelineWarmup {
    /// Bevy's renderer is there. Without it nothing is warmed up.
    pub has_gpu_renderer: bool,
    /// This frame's draws: one mesh of each new group, for the sake of other plugins that draw it with pipelines of
    /// their own.
    pub warm_up_draws: Vec<WarmupDraw>,
    /// The meshes that are [`NotReadyReason::SkippedBeforeUpload`], with the change ticks of their `Mesh3d`.
    pub(super) skipped_meshes: EntityHashMap<Tick>,
    pub(super) groups: Vec<PipelineGroupStatus>,
    pub(super) view_keys: HashMap<ViewPass, ViewPipelineKey>,
    /// By entity index.
    meshes: Vec<Option<TrackedMesh>>,
    /// Meshes that have changed with no tick to show it. Culling finds them on several threads.
    outdated: Mutex<Vec<Entity>>,
}

impl PipelineWarmup {
    /// How the pass draws an entity that has this fingerprint at present.
    pub fn raster_state(
        &self,
        entity: Entity,
        fingerprint: MeshFingerprint,
        pass: ViewPass,
    ) -> Result<RasterState, NotReadyReason> {
        // An answer holds only for the fingerprint that it was asked with.
        let Some(membership) = self.membership(entity).filter(|membership| membership.fingerprint == fingerprint)
        else {
            if self.was_requested(entity, fingerprint) {
                return Err(NotReadyReason::Uploading);
            }
            // No change tick may show this change, so the next extraction is told of it.
            self.mark_outdated(entity);
            return Err(NotReadyReason::Changed);
        };
        if self.skipped_meshes.contains_key(&entity) {
            return Err(NotReadyReason::SkippedBeforeUpload);
        }

        // A view that the render world has not met yet has no key, or no pipelines for its key.
        let view_key = self.view_keys.get(&pass).ok_or(NotReadyReason::Compiling)?;
        let states = &self.groups[membership.group as usize].raster_states;
        match states.iter().find(|(key, _)| key == view_key) {
            Some(&(_, state)) => state,
            None => Err(NotReadyReason::Compiling),
        }
    }

    /// Has the entity looked at again at the next extraction.
    pub fn mark_outdated(&self, entity: Entity) {
        // Without an extraction, nothing would empty the list.
        if self.has_gpu_renderer {
            lock(&self.outdated).push(entity);
        }
    }

    /// Whether the entity's material was deferred when the render world last looked.
    pub fn is_deferred(&self, entity: Entity) -> bool {
        self.group(entity).is_some_and(|group| group.is_deferred)
    }

    /// Whether Bevy sorts the entity by distance, as of when the render world last looked. `None` before that.
    pub fn is_depth_sorted(&self, entity: Entity) -> Option<bool> {
        Some(self.group(entity)?.is_depth_sorted)
    }

    /// Whether the pass is known to draw the entity with shaders that read no point or spot light.
    pub fn is_unlit(&self, entity: Entity, fingerprint: MeshFingerprint, pass: ViewPass) -> bool {
        // The group's shaders include this pass's only once the pass has a compiled pipeline.
        self.group(entity).is_some_and(|group| group.is_unlit) && self.raster_state(entity, fingerprint, pass).is_ok()
    }

    fn group(&self, entity: Entity) -> Option<&PipelineGroupStatus> {
        Some(&self.groups[self.membership(entity)?.group as usize])
    }

    fn membership(&self, entity: Entity) -> Option<GroupMembership> {
        self.mesh(entity)?.membership
    }

    fn mesh(&self, entity: Entity) -> Option<&TrackedMesh> {
        let mesh = self.meshes.get(entity.index_u32() as usize)?.as_ref()?;
        // The slot may hold a despawned entity that had the same index.
        (mesh.entity == entity).then_some(mesh)
    }

    pub(super) fn was_requested(&self, entity: Entity, fingerprint: MeshFingerprint) -> bool {
        self.mesh(entity).is_some_and(|mesh| mesh.requested == fingerprint)
    }

    /// Notes that the entity is being sent to the render world. It stays in its group until the answer comes.
    pub(super) fn record_request(&mut self, entity: Entity, fingerprint: MeshFingerprint) {
        let membership = self.membership(entity);
        self.replace_mesh(entity, Some(TrackedMesh { entity, requested: fingerprint, membership }));
    }

    /// Takes the render world's answer, unless the mesh has gone in the meantime.
    pub(super) fn add_to_group(&mut self, entity: Entity, membership: GroupMembership) {
        if let Some(&mesh) = self.mesh(entity) {
            self.replace_mesh(entity, Some(TrackedMesh { membership: Some(membership), ..mesh }));
        }
    }

    pub(super) fn remove_mesh(&mut self, entity: Entity) {
        if self.mesh(entity).is_some() {
            self.replace_mesh(entity, None);
        }
    }

    /// Overwrites the entity's slot, and keeps the groups' counts of members in step.
    fn replace_mesh(&mut self, entity: Entity, new: Option<TrackedMesh>) {
        let index = entity.index_u32() as usize;
        if self.meshes.len() <= index {
            self.meshes.resize(index + 1, None);
        }

        let old = std::mem::replace(&mut self.meshes[index], new);
        if let Some(membership) = old.and_then(|mesh| mesh.membership) {
            self.groups[membership.group as usize].member_count -= 1;
        }
        if let Some(membership) = new.and_then(|mesh| mesh.membership) {
            self.groups[membership.group as usize].member_count += 1;
        }
    }

    pub(super) fn take_outdated(&mut self) -> Vec<Entity> {
        std::mem::take(&mut lock(&self.outdated))
    }
}
