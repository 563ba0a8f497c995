//! Skins and morphs meshes, and keeps each pose for as long as its joints and weights stay.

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
    raster::{self, deform},
};

#[derive(QueryData)]
struct DeformedMeshData {
    mesh: &'static Mesh3d,
    transform: &'static GlobalTransform,
    skin: Option<&'static SkinnedMesh>,
    morph: Option<&'static MeshMorphWeights>,
}

pub struct CachedPose {
    rest_mesh: Arc<RestMesh>,
    joints: Vec<Affine3A>,
    morph_weights: Vec<f32>,
    /// `None` while its skin has not loaded, or lacks a joint.
    mesh: Option<Arc<raster::RasterMesh>>,
    world_from_local: Affine3A,
    is_used_this_frame: bool,
}

#[derive(SystemParam)]
struct DeformInputs<'w, 's> {
    deformed_meshes: Query<'w, 's, DeformedMeshData, Or<(With<SkinnedMesh>, With<MeshMorphWeights>)>>,
    inverse_bindposes: Res<'w, Assets<SkinnedMeshInverseBindposes>>,
    joints: Query<'w, 's, &'static GlobalTransform>,
    shared_weights: Query<'w, 's, &'static MorphWeights>,
}

#[derive(SystemParam)]
pub struct PoseCache<'w, 's> {
    inputs: DeformInputs<'w, 's>,
    poses: Local<'s, EntityHashMap<CachedPose>>,
}

impl PoseCache<'_, '_> {
    pub fn next_frame(&mut self) {
        self.poses.retain(|_, pose| std::mem::take(&mut pose.is_used_this_frame));
    }

    pub fn update(
        &mut self,
        entities: impl Iterator<Item = Entity>,
        mut rest_of: impl FnMut(AssetId<Mesh>) -> Option<Arc<RestMesh>>,
        max_threads: usize,
    ) {
        if self.inputs.deformed_meshes.is_empty() {
            return;
        }
        let mut due = EntityHashMap::new();
        for entity in entities {
            if let Ok(item) = self.inputs.deformed_meshes.get(entity)
                && !due.contains_key(&entity)
                && self.poses.get(&entity).is_none_or(|pose| !pose.is_used_this_frame)
                && let Some(rest) = rest_of(item.mesh.id())
            {
                let last = self.poses.remove(&entity).filter(|pose| Arc::ptr_eq(&pose.rest_mesh, &rest));
                let (joints, weights, mesh, world_from_local, is_of_this_frame) = Default::default();
                due.insert(
                    entity,
                    last.unwrap_or(CachedPose {
                        rest_mesh: rest,
                        joints,
                        morph_weights: weights,
                        mesh,
                        world_from_local,
                        is_used_this_frame: is_of_this_frame,
                    }),
                );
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

    /// Its mesh, and that mesh's transform to the world.
    pub fn get(&self, entity: Entity) -> Option<(Arc<raster::RasterMesh>, Affine3A)> {
        self.poses.get(&entity).and_then(|pose| Some((pose.mesh.clone()?, pose.world_from_local)))
    }
}

impl DeformInputs<'_, '_> {
    fn update_pose(&self, entity: Entity, pose: &mut CachedPose) -> Option<()> {
        let (item, rest) = (self.deformed_meshes.get(entity).ok()?, &*pose.rest_mesh);
        let weights = match item.morph {
            Some(MeshMorphWeights::Value { weights }) => weights,
            Some(MeshMorphWeights::Reference(owner)) => {
                self.shared_weights.get(*owner).map_or(&[][..], MorphWeights::weights)
            }
            None => &[],
        };
        let mut joints = Vec::new();
        pose.world_from_local = item.transform.affine();
        if let Some(skin) = item.skin.filter(|_| !rest.skin.is_empty()) {
            // Skinning gives world space. Less the entity's position, it keeps its precision.
            pose.world_from_local = Affine3A::from_translation(item.transform.translation());
            let local_from_world = Affine3A::from_translation(-item.transform.translation());
            for (&joint, &bind_pose) in
                skin.joints.iter().zip(self.inverse_bindposes.get(&skin.inverse_bindposes)?.iter())
            {
                joints.push(local_from_world * self.joints.get(joint).ok()?.affine() * Affine3A::from_mat4(bind_pose));
            }
        }
        if pose.mesh.is_some() && joints == pose.joints && weights == pose.morph_weights {
            return Some(());
        }
        let unposed = || raster::RasterMesh::from_sorted(rest.mesh.vertices.clone(), Vec::new());
        let mut mesh = pose.mesh.take().and_then(Arc::into_inner).unwrap_or_else(unposed);
        let skin = (!joints.is_empty()).then_some((&rest.skin, &joints[..]));
        deform(&rest.mesh, rest.morph_targets.iter().zip(weights.iter().copied()), skin, &mut mesh);
        (pose.mesh, pose.joints, pose.morph_weights) = (Some(Arc::new(mesh)), joints, weights.to_vec());
        Some(())
    }
}
