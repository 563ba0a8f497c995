//! Finds a mesh's level, and its place there.

use std::sync::Arc;

use bevy::{
    ecs::system::SystemParam,
    math::Affine3A,
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    prelude::*,
};

use super::{
    components::{NeverOccludes, Occluder, StaticLevel},
    shapes::{Shape, Shapes},
    surfaces::NotOccluding,
};
use crate::plugin::names::Names;

#[derive(SystemParam)]
pub(super) struct Scene<'w, 's> {
    assets: Res<'w, Assets<Mesh>>,
    pub roots: Query<'w, 's, &'static GlobalTransform, With<StaticLevel>>,
    ancestry: Query<'w, 's, (Option<&'static Transform>, Option<&'static ChildOf>)>,
    pub children: Query<'w, 's, &'static Children>,
    names: Names<'w, 's>,
    meshes: Query<
        'w,
        's,
        (
            &'static Mesh3d,
            &'static GlobalTransform,
            Has<Occluder>,
            Has<NeverOccludes>,
            Has<SkinnedMesh>,
            Has<MeshMorphWeights>,
        ),
    >,
}

/// A mesh of a level, before its size is judged.
pub struct Placed {
    pub mesh: AssetId<Mesh>,
    pub shape: Arc<Shape>,
    pub level_from_mesh: Affine3A,
    pub world_size: f32,
}

pub fn longest_side(shape: &Shape, transform: &Affine3A) -> f32 {
    let scale = Vec3A::from([0, 1, 2].map(|axis| transform.matrix3.col(axis).length()));
    (shape.bounds.half_size() * scale).max_element() * 2.0
}

impl Scene<'_, '_> {
    /// The entity's level, and the product of the `Transform`s below it, which moving the level
    /// leaves the same to the last bit.
    fn level_of(&self, mut entity: Entity) -> Option<(Entity, Affine3A)> {
        let mut level_from_mesh = Affine3A::IDENTITY;
        // The count only stops a hierarchy that has a cycle.
        for _ in 0..u16::MAX {
            if self.roots.contains(entity) {
                return Some((entity, level_from_mesh));
            }
            let (transform, parent) = self.ancestry.get(entity).ok()?;
            level_from_mesh = transform.map_or(Affine3A::IDENTITY, Transform::compute_affine) * level_from_mesh;
            entity = parent?.parent();
        }
        None
    }

    pub fn read<'a>(
        &self,
        entity: Entity,
        mesh: &Mesh3d,
        shapes: &'a mut Shapes,
    ) -> Result<&'a Arc<Shape>, NotOccluding> {
        let shape = shapes.read(mesh.id(), &self.assets, || self.names.describe(entity));
        shape.ok_or(NotOccluding::Loading)?.as_ref().map_err(|_| NotOccluding::UnusableMesh)
    }

    pub fn place(&self, entity: Entity, shapes: &mut Shapes) -> Option<(Entity, Result<Placed, NotOccluding>)> {
        let (mesh, transform, is_occluder, opted_out, is_skinned, is_morphed) = self.meshes.get(entity).ok()?;
        let (level, level_from_mesh) = self.level_of(entity)?;
        let expected = self.roots.get(level).ok()?.affine() * level_from_mesh;
        let placed = self.read(entity, mesh, shapes).and_then(|shape| {
            if opted_out {
                return Err(NotOccluding::OptedOut);
            }
            let (actual, world_size) = (transform.affine(), longest_side(shape, &transform.affine()));
            let bounds = shape.bounds.transformed(&actual);
            let drift = (shape.bounds.transformed(&expected).center() - bounds.center()).abs().max_element();
            let turned = !expected
                .matrix3
                .abs_diff_eq(actual.matrix3, 1e-5 * world_size / longest_side(shape, &Affine3A::IDENTITY));
            if is_skinned || is_morphed {
                Err(NotOccluding::Deforms)
            } else if !bounds.is_usable() || !shape.bounds.transformed(&level_from_mesh).is_usable() {
                Err(NotOccluding::UnusableMesh)
            } else if is_occluder
                || turned
                || drift > 2e-6 * (bounds.magnitude() + level_from_mesh.translation.length())
            {
                // Without `Occluder`, something has written its `GlobalTransform` directly.
                Err(NotOccluding::Moving)
            } else {
                Ok(Placed { mesh: mesh.id(), shape: shape.clone(), level_from_mesh, world_size })
            }
        });
        Some((level, placed))
    }
}
