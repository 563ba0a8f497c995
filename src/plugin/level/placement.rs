//! Finds a mesh's level, and its place there.

use std::sync::Arc;

use bevy::{
    ecs::{archetype::Archetype, entity::EntityHashMap, system::SystemParam},
    math::Affine3A,
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    prelude::*,
};

use super::{
    components::{NeverOccludes, Occluder, StaticLevel},
    reasons::NotOccluding,
    roots::{Level, TreeId},
    shapes::{Shape, Shapes},
    solids::{Solid, Solids},
};
use crate::{
    geometry::Bounds,
    plugin::{material_types::MaterialTypes, names::Names, vouched::Vouched},
};

/// How far rounding may move a mesh, as a share of the distances that its transforms span.
const ROUNDING: f32 = 8.0 * f32::EPSILON;

/// Where a mesh is in its level.
#[derive(Clone, Copy)]
pub struct Placement {
    pub level_from_mesh: Affine3A,
    /// The sum of the lengths that went into it, in the level's units.
    pub span: f32,
    /// It is the product of the `Transform`s below the level, which moving the level leaves the same to the
    /// last bit. If not, something has written the mesh's `GlobalTransform`.
    pub is_exact: bool,
}

/// A level's own transform.
pub struct Root {
    world_from_level: Affine3A,
    offset: f32,
    pub scale: f32,
}

impl Root {
    /// How far rounding may move a mesh with this [`Placement::span`].
    #[inline]
    pub fn rounding(&self, span: f32) -> f32 {
        ROUNDING * (self.offset + span * self.scale)
    }

    pub fn new(transform: &GlobalTransform) -> Self {
        let world_from_level = transform.affine();
        Self {
            world_from_level,
            offset: world_from_level.translation.length(),
            scale: largest_scale(&world_from_level),
        }
    }
}

impl Placement {
    /// How far Bevy draws a mesh with this box from where the level's tree has it. `None` if that is more than rounding.
    #[inline]
    pub fn drift(&self, bounds: Bounds, root: &Root, actual: &GlobalTransform) -> Option<f32> {
        let (expected, actual) = (root.world_from_level * self.level_from_mesh, actual.affine());
        let turn = expected.matrix3 - actual.matrix3;
        let shift = expected.translation - actual.translation + turn * bounds.center();
        let drift = (shift.abs() + turn.abs() * bounds.half_size()).max_element();
        (drift <= root.rounding(self.span)).then_some(drift)
    }
}

fn scales(transform: &Affine3A) -> Vec3A {
    Vec3A::from([0, 1, 2].map(|axis| transform.matrix3.col(axis).length()))
}

fn largest_scale(transform: &Affine3A) -> f32 {
    scales(transform).max_element()
}

#[derive(SystemParam)]
pub(super) struct Scene<'w, 's> {
    pub assets: Res<'w, Assets<Mesh>>,
    pub materials: Option<Res<'w, Assets<StandardMaterial>>>,
    types: Res<'w, MaterialTypes>,
    pub vouched: Res<'w, Vouched>,
    paints: Query<'w, 's, (Option<&'static MeshMaterial3d<StandardMaterial>>, &'static Archetype)>,
    pub roots: Query<'w, 's, &'static GlobalTransform, With<StaticLevel>>,
    ancestry: Query<'w, 's, (Option<&'static Transform>, Option<&'static ChildOf>)>,
    pub transforms: Query<'w, 's, &'static GlobalTransform>,
    pub mesh_handles: Query<'w, 's, &'static Mesh3d>,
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

pub struct Found {
    pub level: Entity,
    pub tree: TreeId,
    pub mesh: AssetId<Mesh>,
    /// In the world.
    pub area: f32,
    pub placed: Result<Placed, NotOccluding>,
}

/// What a mesh's material makes of it.
pub struct Painted {
    /// Its solid part, or else all of it.
    pub shape: Arc<Shape>,
    pub solid_share: f32,
    /// Why the rest hides nothing.
    pub shortfall: Option<NotOccluding>,
}

/// A mesh of a level, before its size is judged.
pub struct Placed {
    pub shape: Arc<Shape>,
    pub placement: Placement,
    /// See [`Placement::drift`].
    pub drift: f32,
    pub world_size: f32,
    /// It has `Occluder`.
    pub is_marked: bool,
}

/// Exact for a box, and for an even scale.
fn world_area(shape: &Shape, transform: &Affine3A) -> f32 {
    let scale = scales(transform);
    shape.area * Bounds::around(Vec3A::ZERO, shape.bounds.half_size() * scale).exposure() / shape.bounds.exposure()
}

pub fn longest_side(shape: &Shape, transform: &Affine3A) -> f32 {
    let scale = scales(transform);
    (shape.bounds.half_size() * scale).max_element() * 2.0
}

impl Scene<'_, '_> {
    /// The entity's level, and its place there by the `Transform`s between them.
    fn level_of(&self, mut entity: Entity) -> Option<(Entity, Placement)> {
        let mut placement = Placement { level_from_mesh: Affine3A::IDENTITY, span: 0.0, is_exact: true };
        // The count only stops a hierarchy that has a cycle.
        for _ in 0..u16::MAX {
            if self.roots.contains(entity) {
                return Some((entity, placement));
            }
            let (transform, parent) = self.ancestry.get(entity).ok()?;
            let transform = transform.unwrap_or(&Transform::IDENTITY);
            placement.level_from_mesh = transform.compute_affine() * placement.level_from_mesh;
            placement.span = placement.span * transform.scale.abs().max_element() + transform.translation.length();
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

    /// `None` if the entity is no mesh of a level.
    pub fn place(&self, entity: Entity, levels: &EntityHashMap<Level>, shapes: &mut Shapes) -> Option<Found> {
        let (mesh, actual, is_occluder, opted_out, is_skinned, is_morphed) = self.meshes.get(entity).ok()?;
        let (level, in_level) = self.level_of(entity)?;
        let tree = levels.get(&level)?.tree;
        let (root, by_transforms) = match tree {
            TreeId::Own(_) => (Root::new(self.roots.get(level).ok()?), in_level),
            TreeId::Shared => {
                let in_world =
                    Placement { level_from_mesh: actual.affine(), span: actual.translation().length(), is_exact: true };
                (Root::new(&GlobalTransform::IDENTITY), in_world)
            }
        };
        let shape = self.read(entity, mesh, shapes);
        let area = shape.map_or(0.0, |shape| world_area(shape, &actual.affine()));
        let placed = shape.and_then(|shape| {
            let is_usable = |transform: &Affine3A| shape.bounds.transformed(transform).is_usable();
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
                let span = (root.offset + actual.translation().length()) / root.scale;
                Placement { level_from_mesh, span, is_exact: false }
            };
            let measured = |mut placement: Placement| {
                placement.span += 2.0 * shape.bounds.magnitude() * largest_scale(&placement.level_from_mesh);
                let drift = placement.drift(shape.bounds, &root, actual)?;
                is_usable(&placement.level_from_mesh).then_some((placement, drift))
            };
            let (placement, drift) = measured(by_transforms)
                .or_else(|| measured(by_global_transforms()))
                .ok_or(NotOccluding::UnusableMesh)?;
            Ok(Placed {
                shape: shape.clone(),
                placement,
                drift,
                is_marked: is_occluder,
                world_size: longest_side(shape, &actual.affine()),
            })
        });
        Some(Found { level, tree, mesh: mesh.id(), area, placed })
    }

    /// It has the solid part of a masked or blended mesh worked out.
    pub fn paint(&self, entity: Entity, mesh: AssetId<Mesh>, shape: &Arc<Shape>, solids: &mut Solids) -> Painted {
        let whole = |shortfall: Option<_>| Painted {
            shape: shape.clone(),
            solid_share: f32::from(shortfall.is_none()),
            shortfall,
        };
        let Ok((handle, archetype)) = self.paints.get(entity) else { return whole(Some(NotOccluding::NotDrawn)) };
        let handle = match (self.types.count_in(archetype), self.vouched.get(entity), handle) {
            (0, _, Some(handle)) => handle,
            (1, Some(_), Some(_)) => return whole(Some(NotOccluding::TwoMaterials)),
            (1, Some(vouch), None) => return whole((!vouch.is_opaque).then_some(NotOccluding::NotOpaque)),
            _ => return whole(Some(NotOccluding::UnknownMaterial)),
        };
        let material = self.materials.as_ref().and_then(|materials| materials.get(handle));
        solids.watch(handle.id(), material);
        let Some(material) = material else { return whole(Some(NotOccluding::Loading)) };
        match solids.ask((mesh, handle.id()), shape, material) {
            Solid::All => whole(None),
            Solid::Part(part) => Painted {
                shape: part.clone(),
                solid_share: part.area / shape.area,
                shortfall: Some(NotOccluding::NotOpaque),
            },
            Solid::Nothing | Solid::Unknown => whole(Some(NotOccluding::NotOpaque)),
        }
    }
}
