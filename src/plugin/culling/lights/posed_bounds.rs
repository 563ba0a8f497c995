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

/// A skinned mesh's box grows by this share of its half size, for joint weights that do not quite add up to one.
const JOINT_WEIGHT_MARGIN: f32 = 0.02;

/// Measures meshes from their vertices and their joints.
#[derive(SystemParam)]
pub struct PosedBounds<'w, 's> {
    assets: Res<'w, Assets<Mesh>>,
    inverse_bindposes: Option<Res<'w, Assets<SkinnedMeshInverseBindposes>>>,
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
    /// The entity's box in world space, for this frame's pose. `None` if it cannot be known, or only at too high a
    /// cost.
    pub fn compute(&self, entity: Entity) -> Option<Bounds> {
        let (mesh, skin) = self.meshes.get(entity).ok()?;
        let mesh = self.assets.get(mesh)?;
        let vertex_count = mesh.try_attribute(Mesh::ATTRIBUTE_POSITION).map_or(0, |positions| positions.len());
        if vertex_count > MAX_VERTICES {
            return None;
        }

        let aabb = mesh.compute_aabb()?;
        let at_rest = Bounds::from_center_half_size(aabb.center, aabb.half_extents);
        match skin {
            Some(skin) => self.skinned_bounds(at_rest, skin),
            None => Some(at_rest.transformed(&self.transforms.get(entity).ok()?.affine())),
        }
    }

    /// A vertex is a weighted mean of where its joints take it, so it lies among the boxes that they make of `at_rest`.
    fn skinned_bounds(&self, at_rest: Bounds, skin: &SkinnedMesh) -> Option<Bounds> {
        let inverse_bindposes = self.inverse_bindposes.as_ref()?.get(&skin.inverse_bindposes)?;
        let mut posed = Bounds::EMPTY;
        for (&joint, &joint_from_mesh) in skin.joints.iter().zip(inverse_bindposes.iter()) {
            let world_from_joint = self.transforms.get(joint).ok()?.affine();
            let world_from_mesh = world_from_joint * Affine3A::from_mat4(joint_from_mesh);
            posed = posed.union(at_rest.transformed(&world_from_mesh));
        }
        Some(posed.grown(posed.half_size().max_element() * JOINT_WEIGHT_MARGIN))
    }
}
