//! Skins and morphs meshes, and keeps each pose for as long as its joints and weights stay the same.

use std::sync::Arc;

use bevy::{
    ecs::{entity::EntityHashMap, query::QueryData, system::SystemParam},
    math::Affine3A,
    mesh::{
        morph::{MeshMorphWeights, MorphWeights},
        skinning::{SkinnedMesh, SkinnedMeshInverseBindposes},
    },
    prelude::*,
};

use super::rest_mesh::RestMesh;
use crate::{
    parallel,
    raster::{RasterMesh, deform},
};

/// A mesh entity that has a skin, morph weights or both.
#[derive(QueryData)]
struct DeformedMeshData {
    mesh: &'static Mesh3d,
    transform: &'static GlobalTransform,
    skin: Option<&'static SkinnedMesh>,
    morph: Option<&'static MeshMorphWeights>,
}

/// An entity's deformed mesh, and the inputs that it was made from.
pub struct CachedPose {
    rest_mesh: Arc<RestMesh>,
    joints: Vec<Affine3A>,
    morph_weights: Vec<f32>,
    /// `None` while the skin has not loaded, or lacks a joint.
    mesh: Option<Arc<RasterMesh>>,
    world_from_local: Affine3A,
    is_used_this_frame: bool,
}

impl CachedPose {
    /// A pose that is yet to be made.
    fn new(rest_mesh: Arc<RestMesh>) -> Self {
        Self {
            rest_mesh,
            joints: Vec::new(),
            morph_weights: Vec::new(),
            mesh: None,
            world_from_local: Affine3A::IDENTITY,
            is_used_this_frame: false,
        }
    }
}

/// The poses of the entities that were drawn in this frame or the last.
#[derive(SystemParam)]
pub struct PoseCache<'w, 's> {
    inputs: DeformInputs<'w, 's>,
    poses: Local<'s, EntityHashMap<CachedPose>>,
}

impl PoseCache<'_, '_> {
    /// Drops the poses that the last frame did not use, and marks the others as due for an update.
    pub fn next_frame(&mut self) {
        self.poses.retain(|_, pose| std::mem::take(&mut pose.is_used_this_frame));
    }

    /// Brings the poses of the deformed meshes among `entities` up to date, each once in a frame.
    pub fn update(
        &mut self,
        entities: impl Iterator<Item = Entity>,
        mut rest_mesh_of: impl FnMut(AssetId<Mesh>) -> Option<Arc<RestMesh>>,
        max_threads: usize,
    ) {
        if self.inputs.deformed_meshes.is_empty() {
            return;
        }

        // The poses that are due leave the cache, so that threads can work on them side by side.
        let mut due = EntityHashMap::new();
        for entity in entities {
            // An entity may be listed many times, and an earlier call of this frame may have posed it already.
            if let Ok(item) = self.inputs.deformed_meshes.get(entity)
                && !due.contains_key(&entity)
                && self.poses.get(&entity).is_none_or(|pose| !pose.is_used_this_frame)
                && let Some(rest_mesh) = rest_mesh_of(item.mesh.id())
            {
                // A pose of another mesh, or of an older version of this one, is of no use.
                let cached = self.poses.remove(&entity).filter(|pose| Arc::ptr_eq(&pose.rest_mesh, &rest_mesh));
                due.insert(entity, cached.unwrap_or_else(|| CachedPose::new(rest_mesh)));
            }
        }

        let mut due: Vec<_> = due.into_iter().collect();
        parallel::for_each_limited(&mut due, max_threads, |(entity, pose)| {
            pose.is_used_this_frame = true;
            if self.inputs.update_pose(*entity, pose).is_none() {
                pose.mesh = None;
            }
        });
        self.poses.extend(due);
    }

    /// An entity's deformed mesh, and that mesh's transform to the world.
    pub fn get(&self, entity: Entity) -> Option<(Arc<RasterMesh>, Affine3A)> {
        let pose = self.poses.get(&entity)?;
        Some((pose.mesh.clone()?, pose.world_from_local))
    }
}

/// All that a pose is made from. It is only read, so threads can share it.
#[derive(SystemParam)]
struct DeformInputs<'w, 's> {
    deformed_meshes: Query<'w, 's, DeformedMeshData, Or<(With<SkinnedMesh>, With<MeshMorphWeights>)>>,
    inverse_bindposes: Res<'w, Assets<SkinnedMeshInverseBindposes>>,
    joints: Query<'w, 's, &'static GlobalTransform>,
    shared_weights: Query<'w, 's, &'static MorphWeights>,
}

impl DeformInputs<'_, '_> {
    /// Deforms the mesh again if its joints or weights have changed. Returns `None` if it cannot be posed.
    fn update_pose(&self, entity: Entity, pose: &mut CachedPose) -> Option<()> {
        let item = self.deformed_meshes.get(entity).ok()?;
        let rest = &*pose.rest_mesh;
        let weights = self.morph_weights(item.morph);

        // A mesh that is only morphed, or has no joint weights, stays in the entity's space.
        let mut joints = Vec::new();
        pose.world_from_local = item.transform.affine();
        if let Some(skin) = item.skin
            && !rest.skin.is_empty()
        {
            // Skinning gives world space. The entity's position is taken off it, to keep its precision.
            let origin = item.transform.translation();
            pose.world_from_local = Affine3A::from_translation(origin);
            joints = self.joint_matrices(skin, origin)?;
        }
        // The transform is set already, so a morphed mesh that has only moved keeps its vertices.
        if pose.mesh.is_some() && joints == pose.joints && weights == pose.morph_weights {
            return Some(());
        }

        // The last pose's memory is used again, unless a scene still holds it.
        let last_mesh = pose.mesh.take().and_then(Arc::into_inner);
        let mut mesh = last_mesh.unwrap_or_else(|| RasterMesh::from_sorted(rest.mesh.vertices.clone(), Vec::new()));
        let morph_targets = rest.morph_targets.iter().zip(weights.iter().copied());
        let skin = (!joints.is_empty()).then_some((&rest.skin, &joints[..]));
        deform(&rest.mesh, morph_targets, skin, &mut mesh);

        pose.mesh = Some(Arc::new(mesh));
        pose.joints = joints;
        pose.morph_weights = weights.to_vec();
        Some(())
    }

    /// A mesh's own morph weights, or those of the entity that it refers to.
    fn morph_weights<'a>(&'a self, morph: Option<&'a MeshMorphWeights>) -> &'a [f32] {
        match morph {
            Some(MeshMorphWeights::Value { weights }) => weights,
            Some(MeshMorphWeights::Reference(owner)) => {
                self.shared_weights.get(*owner).map_or(&[], MorphWeights::weights)
            }
            None => &[],
        }
    }

    /// For each joint, the transform from the bind pose to world space less `origin`. Returns `None` while the bind
    /// poses have not loaded, or if a joint is gone.
    fn joint_matrices(&self, skin: &SkinnedMesh, origin: Vec3) -> Option<Vec<Affine3A>> {
        let local_from_world = Affine3A::from_translation(-origin);
        let inverse_bindposes = self.inverse_bindposes.get(&skin.inverse_bindposes)?;

        let mut matrices = Vec::new();
        for (&joint, &inverse_bindpose) in skin.joints.iter().zip(inverse_bindposes.iter()) {
            let world_from_joint = self.joints.get(joint).ok()?.affine();
            matrices.push(local_from_world * world_from_joint * Affine3A::from_mat4(inverse_bindpose));
        }
        Some(matrices)
    }
}
