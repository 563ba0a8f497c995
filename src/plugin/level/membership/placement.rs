//! Finds a mesh's level, and its place there.

use std::sync::Arc;

use bevy::{
    ecs::{archetype::Archetype, entity::EntityHashMap, system::SystemParam},
    math::Affine3A,
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    prelude::*,
};

use super::roots::{LevelState, TreeId};
use crate::{
    geometry::Bounds,
    plugin::{
        diagnostics::entity_names::EntityNames,
        level::{
            build::placement::{LevelPlacement, RootTransform, axis_scales, largest_scale},
            components::{NeverOccludes, Occluder, StaticLevel},
            opacity::solid_parts::{SolidPartCache, Solidity},
            reasons::NotOccluding,
            shapes::{OccluderShape, ShapeCache},
        },
        materials::{custom_types::CustomMaterialTypes, declared_solid::SolidDeclarations},
    },
};

#[derive(SystemParam)]
pub struct MembershipParams<'w, 's> {
    pub mesh_assets: Res<'w, Assets<Mesh>>,
    pub materials: Option<Res<'w, Assets<StandardMaterial>>>,
    material_types: Res<'w, CustomMaterialTypes>,
    pub declared_solid: Res<'w, SolidDeclarations>,
    mesh_materials: Query<'w, 's, (Option<&'static MeshMaterial3d<StandardMaterial>>, &'static Archetype)>,
    pub roots: Query<'w, 's, &'static GlobalTransform, With<StaticLevel>>,
    ancestry: Query<'w, 's, (Option<&'static Transform>, Option<&'static ChildOf>)>,
    pub transforms: Query<'w, 's, &'static GlobalTransform>,
    pub mesh_handles: Query<'w, 's, &'static Mesh3d>,
    pub children: Query<'w, 's, &'static Children>,
    names: EntityNames<'w, 's>,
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

pub struct LocatedMesh {
    pub level: Entity,
    pub tree: TreeId,
    pub mesh: AssetId<Mesh>,
    /// In the world.
    pub world_area: f32,
    pub placed: Result<PlacedMesh, NotOccluding>,
}

/// What a mesh's material makes of it.
pub struct MeshOpacity {
    /// Its solid part, or else all of it.
    pub shape: Arc<OccluderShape>,
    pub solid_fraction: f32,
    /// Why the rest hides nothing.
    pub shortfall: Option<NotOccluding>,
}

/// A mesh of a level, before its size is judged.
pub struct PlacedMesh {
    pub shape: Arc<OccluderShape>,
    pub placement: LevelPlacement,
    /// See [`Placement::drift`].
    pub drift: f32,
    pub world_size: f32,
    /// It has `Occluder`.
    pub has_occluder_marker: bool,
}

/// Exact for a box, and for an even scale.
fn world_area(shape: &OccluderShape, transform: &Affine3A) -> f32 {
    let scale = axis_scales(transform);
    shape.area * Bounds::from_center_half_size(Vec3A::ZERO, shape.bounds.half_size() * scale).relative_surface_area()
        / shape.bounds.relative_surface_area()
}

pub fn longest_side(shape: &OccluderShape, transform: &Affine3A) -> f32 {
    let scale = axis_scales(transform);
    (shape.bounds.half_size() * scale).max_element() * 2.0
}

impl MembershipParams<'_, '_> {
    /// The entity's level, and its place there by the `Transform`s between them.
    fn find_level(&self, mut entity: Entity) -> Option<(Entity, LevelPlacement)> {
        let mut placement =
            LevelPlacement { level_from_mesh: Affine3A::IDENTITY, error_magnitude: 0.0, is_exact: true };
        // The count only stops a hierarchy that has a cycle.
        for _ in 0..u16::MAX {
            if self.roots.contains(entity) {
                return Some((entity, placement));
            }
            let (transform, parent) = self.ancestry.get(entity).ok()?;
            let transform = transform.unwrap_or(&Transform::IDENTITY);
            placement.level_from_mesh = transform.compute_affine() * placement.level_from_mesh;
            placement.error_magnitude =
                placement.error_magnitude * transform.scale.abs().max_element() + transform.translation.length();
            entity = parent?.parent();
        }
        None
    }

    pub fn read_shape<'a>(
        &self,
        entity: Entity,
        mesh: &Mesh3d,
        shapes: &'a mut ShapeCache,
    ) -> Result<&'a Arc<OccluderShape>, NotOccluding> {
        let shape = shapes.get_or_read(mesh.id(), &self.mesh_assets, || self.names.describe(entity));
        shape.ok_or(NotOccluding::Loading)?.as_ref().map_err(|_| NotOccluding::UnusableMesh)
    }

    /// `None` if the entity is no mesh of a level.
    pub fn locate_mesh(
        &self,
        entity: Entity,
        levels: &EntityHashMap<LevelState>,
        shapes: &mut ShapeCache,
    ) -> Option<LocatedMesh> {
        let (mesh, actual, is_occluder, opted_out, is_skinned, is_morphed) = self.meshes.get(entity).ok()?;
        let (level, in_level) = self.find_level(entity)?;
        let tree = levels.get(&level)?.tree;
        let (root, by_transforms) = match tree {
            TreeId::Own(_) => (RootTransform::new(self.roots.get(level).ok()?), in_level),
            TreeId::Shared => {
                let in_world = LevelPlacement {
                    level_from_mesh: actual.affine(),
                    error_magnitude: actual.translation().length(),
                    is_exact: true,
                };
                (RootTransform::new(&GlobalTransform::IDENTITY), in_world)
            }
        };
        let shape = self.read_shape(entity, mesh, shapes);
        let area = shape.map_or(0.0, |shape| world_area(shape, &actual.affine()));
        let placed = shape.and_then(|shape| {
            let is_usable = |transform: &Affine3A| shape.bounds.transformed(transform).is_in_coordinate_range();
            if opted_out {
                return Err(NotOccluding::OptedOut);
            } else if is_skinned || is_morphed {
                return Err(NotOccluding::Deforms);
            } else if !is_usable(&actual.affine()) {
                return Err(NotOccluding::UnusableMesh);
            }
            let by_global_transforms = || {
                let level_from_world = Mat4::from(root.world_from_level).as_dmat4().inverse();
                let level_from_mesh = Affine3A::from_mat4((level_from_world * actual.to_matrix().as_dmat4()).as_mat4());
                let span = (root.distance_from_origin + actual.translation().length()) / root.max_scale;
                LevelPlacement { level_from_mesh, error_magnitude: span, is_exact: false }
            };
            let measured = |mut placement: LevelPlacement| {
                placement.error_magnitude +=
                    2.0 * shape.bounds.max_abs_coordinate() * largest_scale(&placement.level_from_mesh);
                let drift = placement.drift(shape.bounds, &root, actual)?;
                is_usable(&placement.level_from_mesh).then_some((placement, drift))
            };
            let (placement, drift) = measured(by_transforms)
                .or_else(|| measured(by_global_transforms()))
                .ok_or(NotOccluding::UnusableMesh)?;
            Ok(PlacedMesh {
                shape: shape.clone(),
                placement,
                drift,
                has_occluder_marker: is_occluder,
                world_size: longest_side(shape, &actual.affine()),
            })
        });
        Some(LocatedMesh { level, tree, mesh: mesh.id(), world_area: area, placed })
    }

    /// It has the solid part of a masked or blended mesh worked out.
    pub fn evaluate_opacity(
        &self,
        entity: Entity,
        mesh: AssetId<Mesh>,
        shape: &Arc<OccluderShape>,
        solids: &mut SolidPartCache,
    ) -> MeshOpacity {
        let whole = |shortfall: Option<_>| MeshOpacity {
            shape: shape.clone(),
            solid_fraction: f32::from(shortfall.is_none()),
            shortfall,
        };
        let Ok((handle, archetype)) = self.mesh_materials.get(entity) else {
            return whole(Some(NotOccluding::NotDrawn));
        };
        let handle = match (self.material_types.count_in(archetype), self.declared_solid.get(entity), handle) {
            (0, _, Some(handle)) => handle,
            (1, Some(_), Some(_)) => return whole(Some(NotOccluding::TwoMaterials)),
            (1, Some(vouch), None) => return whole((!vouch.is_opaque).then_some(NotOccluding::NotOpaque)),
            _ => return whole(Some(NotOccluding::UnknownMaterial)),
        };
        let material = self.materials.as_ref().and_then(|materials| materials.get(handle));
        solids.watch_material(handle.id(), material);
        let Some(material) = material else { return whole(Some(NotOccluding::Loading)) };
        match solids.get_or_request((mesh, handle.id()), shape, material) {
            Solidity::All => whole(None),
            Solidity::Part(part) => MeshOpacity {
                shape: part.clone(),
                solid_fraction: part.area / shape.area,
                shortfall: Some(NotOccluding::NotOpaque),
            },
            Solidity::Nothing | Solidity::Pending => whole(Some(NotOccluding::NotOpaque)),
        }
    }
}
