//! Finds a box around a mesh that has none to rely on, such as first-person arms with `NoFrustumCulling`.

use bevy::{
    camera::primitives::MeshAabb,
    ecs::system::SystemParam,
    math::Affine3A,
    mesh::{
        morph::MeshMorphWeights,
        skinning::{SkinnedMesh, SkinnedMeshInverseBindposes},
    },
    prelude::*,
};

use crate::geometry::Bounds;

/// The vertices are read in every frame, so a larger mesh is not worth it.
const MAX_VERTICES: usize = 1 << 16;
/// Of the box's size, for joint weights that were rounded and do not add up to one.
const JOINT_WEIGHT_MARGIN: f32 = 0.02;

#[derive(SystemParam)]
pub struct PosedBounds<'w, 's> {
    assets: Res<'w, Assets<Mesh>>,
    bindposes: Option<Res<'w, Assets<SkinnedMeshInverseBindposes>>>,
    /// Only a `StandardMaterial` is known to move no vertex.
    meshes: Query<
        'w,
        's,
        (&'static Mesh3d, Option<&'static SkinnedMesh>),
        (With<MeshMaterial3d<StandardMaterial>>, Without<MeshMorphWeights>),
    >,
    transforms: Query<'w, 's, &'static GlobalTransform>,
}

impl PosedBounds<'_, '_> {
    /// In world space, for this frame's pose.
    pub fn compute(&self, entity: Entity) -> Option<Bounds> {
        let (mesh, skin) = self.meshes.get(entity).ok()?;
        let mesh = self.assets.get(mesh)?;
        let positions = mesh.try_attribute(Mesh::ATTRIBUTE_POSITION).map_or(0, |positions| positions.len());
        let aabb = (positions <= MAX_VERTICES).then(|| mesh.compute_aabb())??;
        let at_rest = Bounds::from_center_half_size(aabb.center, aabb.half_extents);
        let Some(skin) = skin else { return Some(at_rest.transformed(&self.transforms.get(entity).ok()?.affine())) };

        // A vertex is a weighted mean of where its joints take it, so it lies among the boxes that they make.
        let mut posed = Bounds::EMPTY;
        for (&joint, bindpose) in skin.joints.iter().zip(self.bindposes.as_ref()?.get(&skin.inverse_bindposes)?.iter())
        {
            let world_from_mesh = self.transforms.get(joint).ok()?.affine() * Affine3A::from_mat4(*bindpose);
            posed = posed.union(at_rest.transformed(&world_from_mesh));
        }
        Some(posed.grown(posed.half_size().max_element() * JOINT_WEIGHT_MARGIN))
    }
}
