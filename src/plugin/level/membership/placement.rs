//! Reads from the ECS what a review needs: a mesh's level, its place there, and how much of it is solid.

use std::sync::Arc;

use bevy::{
    ecs::{archetype::Archetype, entity::EntityHashMap, query::QueryData, system::SystemParam},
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

/// The search for a mesh's level gives up after this many ancestors, which only a hierarchy with a cycle has.
const MAX_HIERARCHY_DEPTH: u16 = u16::MAX;

/// The components that decide where a mesh is, and whether it may go into a tree.
#[derive(QueryData)]
struct MemberData {
    mesh: &'static Mesh3d,
    transform: &'static GlobalTransform,
    has_occluder_marker: Has<Occluder>,
    never_occludes: Has<NeverOccludes>,
    is_skinned: Has<SkinnedMesh>,
    is_morphed: Has<MeshMorphWeights>,
}

/// All of the ECS that a review reads.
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
    meshes: Query<'w, 's, MemberData>,
}

/// A mesh that has been found to be in a level.
pub struct LocatedMesh {
    pub level: Entity,
    pub tree: TreeId,
    pub mesh: AssetId<Mesh>,
    /// Its area in the world's units, or 0 if it has no shape.
    pub world_area: f32,
    /// Its place in the tree, or why it can have none.
    pub placed: Result<PlacedMesh, NotOccluding>,
}

/// A mesh with a place in its level's tree, before its size and its material are judged.
pub struct PlacedMesh {
    pub shape: Arc<OccluderShape>,
    pub placement: LevelPlacement,
    /// See [`LevelPlacement::drift`].
    pub drift: f32,
    /// Its longest side in the world's units.
    pub world_size: f32,
    /// It has `Occluder`.
    pub has_occluder_marker: bool,
}

/// What a mesh's material makes of it.
pub struct MeshOpacity {
    /// Its solid part, or else all of it.
    pub shape: Arc<OccluderShape>,
    /// The share of its area that occludes.
    pub solid_fraction: f32,
    /// Why the rest does not.
    pub shortfall: Option<NotOccluding>,
}

impl MeshOpacity {
    /// All of the shape occludes.
    fn all(shape: &Arc<OccluderShape>) -> Self {
        Self { shape: shape.clone(), solid_fraction: 1.0, shortfall: None }
    }

    /// None of the shape occludes.
    fn nothing(shape: &Arc<OccluderShape>, reason: NotOccluding) -> Self {
        Self { shape: shape.clone(), solid_fraction: 0.0, shortfall: Some(reason) }
    }
}

/// A shape's area after a transform, taken to grow as that of its box does. It is exact for a box, and for an even
/// scale.
fn world_area(shape: &OccluderShape, transform: &Affine3A) -> f32 {
    let scaled_bounds = Bounds::from_center_half_size(Vec3A::ZERO, shape.bounds.half_size() * axis_scales(transform));
    shape.area * scaled_bounds.relative_surface_area() / shape.bounds.relative_surface_area()
}

/// The longest side of a shape's box after a transform.
pub fn longest_side(shape: &OccluderShape, transform: &Affine3A) -> f32 {
    (shape.bounds.half_size() * axis_scales(transform)).max_element() * 2.0
}

/// A mesh's placement in the shared tree, whose space is the world's.
fn placement_in_world(transform: &GlobalTransform) -> LevelPlacement {
    LevelPlacement {
        level_from_mesh: transform.affine(),
        error_magnitude: transform.translation().length(),
        is_exact: true,
    }
}

/// The placement of a mesh whose `GlobalTransform` is not the product of its `Transform`s.
fn placement_from_global_transforms(root: &RootTransform, transform: &GlobalTransform) -> LevelPlacement {
    // Both may be far from the origin, so their difference is taken in double precision.
    let level_from_world = Mat4::from(root.world_from_level).as_dmat4().inverse();
    let level_from_mesh = level_from_world * transform.to_matrix().as_dmat4();
    LevelPlacement {
        level_from_mesh: Affine3A::from_mat4(level_from_mesh.as_mat4()),
        // The lengths are in world units, and the division brings them into the level's.
        error_magnitude: (root.distance_from_origin + transform.translation().length()) / root.max_scale,
        is_exact: false,
    }
}

/// Finds a mesh's place in the tree that has this root. `expected` is tried first.
fn place_mesh(
    member: &MemberDataItem,
    shape: &Arc<OccluderShape>,
    root: &RootTransform,
    expected: LevelPlacement,
) -> Result<PlacedMesh, NotOccluding> {
    let world_from_mesh = member.transform.affine();
    let is_in_range = |transform: &Affine3A| shape.bounds.transformed(transform).is_in_coordinate_range();
    if member.never_occludes {
        return Err(NotOccluding::OptedOut);
    }
    if member.is_skinned || member.is_morphed {
        return Err(NotOccluding::Deforms);
    }
    if !is_in_range(&world_from_mesh) {
        return Err(NotOccluding::UnusableMesh);
    }

    // A placement will do if it puts the mesh where Bevy draws it, but for rounding.
    let try_placement = |mut placement: LevelPlacement| {
        // The vertices' own coordinates add to the rounding error.
        placement.error_magnitude +=
            2.0 * shape.bounds.max_abs_coordinate() * largest_scale(&placement.level_from_mesh);
        let drift = placement.drift(shape.bounds, root, member.transform)?;
        is_in_range(&placement.level_from_mesh).then(|| PlacedMesh {
            shape: shape.clone(),
            placement,
            drift,
            world_size: longest_side(shape, &world_from_mesh),
            has_occluder_marker: member.has_occluder_marker,
        })
    };
    // The expected placement fails if something other than Bevy's propagation has written the `GlobalTransform`.
    try_placement(expected)
        .or_else(|| try_placement(placement_from_global_transforms(root, member.transform)))
        .ok_or(NotOccluding::UnusableMesh)
}

impl MembershipParams<'_, '_> {
    /// Whether the entity has this mesh.
    pub fn uses_mesh(&self, entity: Entity, mesh: AssetId<Mesh>) -> bool {
        self.mesh_handles.get(entity).is_ok_and(|handle| handle.id() == mesh)
    }

    /// The entity's nearest level, and its place there by the `Transform`s between them.
    fn find_level(&self, mut entity: Entity) -> Option<(Entity, LevelPlacement)> {
        let mut placement =
            LevelPlacement { level_from_mesh: Affine3A::IDENTITY, error_magnitude: 0.0, is_exact: true };
        for _ in 0..MAX_HIERARCHY_DEPTH {
            if self.roots.contains(entity) {
                return Some((entity, placement));
            }

            // The placement moves up into the parent's space.
            let (transform, child_of) = self.ancestry.get(entity).ok()?;
            let transform = transform.unwrap_or(&Transform::IDENTITY);
            placement.level_from_mesh = transform.compute_affine() * placement.level_from_mesh;
            // The lengths so far are scaled into the parent's units, and this translation adds one more.
            placement.error_magnitude =
                placement.error_magnitude * transform.scale.abs().max_element() + transform.translation.length();
            entity = child_of?.parent();
        }
        None
    }

    /// The shape of an entity's mesh, which is copied from its asset if need be.
    pub fn read_shape<'a>(
        &self,
        entity: Entity,
        mesh: &Mesh3d,
        shapes: &'a mut ShapeCache,
    ) -> Result<&'a Arc<OccluderShape>, NotOccluding> {
        match shapes.get_or_read(mesh.id(), &self.mesh_assets, || self.names.describe(entity)) {
            Some(Ok(shape)) => Ok(shape),
            Some(Err(_)) => Err(NotOccluding::UnusableMesh),
            None => Err(NotOccluding::Loading),
        }
    }

    /// Finds an entity's level, and its place in that level's tree. `None` if it is no mesh of a level.
    pub fn locate_mesh(
        &self,
        entity: Entity,
        levels: &EntityHashMap<LevelState>,
        shapes: &mut ShapeCache,
    ) -> Option<LocatedMesh> {
        let member = self.meshes.get(entity).ok()?;
        let (level, placement_in_level) = self.find_level(entity)?;
        let tree = levels.get(&level)?.tree;
        // The shared tree is in world space, so there the level's own transform plays no part.
        let (root, expected) = match tree {
            TreeId::Own(_) => (RootTransform::new(self.roots.get(level).ok()?), placement_in_level),
            TreeId::Shared => (RootTransform::new(&GlobalTransform::IDENTITY), placement_in_world(member.transform)),
        };

        let shape = self.read_shape(entity, member.mesh, shapes);
        let world_area = shape.map_or(0.0, |shape| world_area(shape, &member.transform.affine()));
        let placed = shape.and_then(|shape| place_mesh(&member, shape, &root, expected));
        Some(LocatedMesh { level, tree, mesh: member.mesh.id(), world_area, placed })
    }

    /// How much of an entity's mesh its material leaves solid, as far as is known. For a masked or blended material,
    /// this also has the solid part worked out.
    pub fn evaluate_opacity(
        &self,
        entity: Entity,
        mesh: AssetId<Mesh>,
        shape: &Arc<OccluderShape>,
        solid_parts: &mut SolidPartCache,
    ) -> MeshOpacity {
        let Ok((standard, archetype)) = self.mesh_materials.get(entity) else {
            return MeshOpacity::nothing(shape, NotOccluding::NotDrawn);
        };

        // A mesh occludes only if it has exactly one material: a standard one, or a custom one that is declared solid.
        let custom_count = self.material_types.count_in(archetype);
        match (custom_count, self.declared_solid.get(entity), standard) {
            (0, _, Some(standard)) => self.standard_opacity(mesh, standard.id(), shape, solid_parts),
            (1, Some(_), Some(_)) => MeshOpacity::nothing(shape, NotOccluding::TwoMaterials),
            (1, Some(declaration), None) if declaration.is_opaque => MeshOpacity::all(shape),
            (1, Some(_), None) => MeshOpacity::nothing(shape, NotOccluding::NotOpaque),
            _ => MeshOpacity::nothing(shape, NotOccluding::UnknownMaterial),
        }
    }

    fn standard_opacity(
        &self,
        mesh: AssetId<Mesh>,
        material_id: AssetId<StandardMaterial>,
        shape: &Arc<OccluderShape>,
        solid_parts: &mut SolidPartCache,
    ) -> MeshOpacity {
        let material = self.materials.as_ref().and_then(|materials| materials.get(material_id));
        // The material is watched even if it is missing, so that the mesh is reviewed again when it loads.
        solid_parts.watch_material(material_id, material);
        let Some(material) = material else { return MeshOpacity::nothing(shape, NotOccluding::Loading) };

        match solid_parts.get_or_request((mesh, material_id), shape, material) {
            Solidity::All => MeshOpacity::all(shape),
            Solidity::Part(part) => MeshOpacity {
                shape: part.clone(),
                solid_fraction: part.area / shape.area,
                shortfall: Some(NotOccluding::NotOpaque),
            },
            // A pending mesh is reviewed again when its result arrives.
            Solidity::Nothing | Solidity::Pending => MeshOpacity::nothing(shape, NotOccluding::NotOpaque),
        }
    }
}
