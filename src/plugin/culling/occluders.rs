//! Gathers all that may occlude: the levels' trees, and the meshes that have trees of their own.

use std::sync::Arc;

use bevy::{
    ecs::{query::QueryData, system::SystemParam},
    prelude::*,
};

use crate::{
    bsp::Bsp,
    hiz::POSITION_ERROR,
    plugin::level::{
        LevelTree, Levels, Occluder, OccluderShape, OccluderSurfaces, SourceMesh, StaticLevel, TreeId, TreeInclusion,
    },
};

/// A level's rounding error matters only from so near that it is more than this share of the distance.
const NEGLIGIBLE_RELATIVE_ERROR: f32 = 2e-5;

#[derive(QueryData)]
struct DynamicOccluderData {
    entity: Entity,
    mesh: &'static Mesh3d,
    material: Option<&'static MeshMaterial3d<StandardMaterial>>,
    transform: &'static GlobalTransform,
}

/// The world's occluders, for any view. Whether one occludes in a given view is for `surfaces` to say.
#[derive(SystemParam)]
pub struct Occluders<'w, 's> {
    pub levels: Res<'w, Levels>,
    pub surfaces: OccluderSurfaces<'w, 's>,
    pub transforms: Query<'w, 's, &'static GlobalTransform>,
    level_roots: Query<'w, 's, &'static InheritedVisibility, With<StaticLevel>>,
    with_occluder: Query<'w, 's, DynamicOccluderData, With<Occluder>>,
    without_occluder: Query<'w, 's, DynamicOccluderData, Without<Occluder>>,
}

/// A mesh with a tree of its own.
pub struct DynamicOccluder<'a> {
    pub entity: Entity,
    pub tree: &'a Bsp,
    pub shape: &'a Arc<OccluderShape>,
    pub transform: &'a GlobalTransform,
}

/// A level's tree, and where it stands in the world.
pub struct PlacedLevel<'a> {
    pub id: TreeId,
    pub level: &'a LevelTree,
    pub transform: &'a GlobalTransform,
}

impl PlacedLevel<'_> {
    /// The error in this level's positions near a point. `None` if the level is too far from the point for it to
    /// matter.
    fn position_error_near(&self, point: Vec3A) -> Option<f32> {
        // A position is rounded both as an offset from the root and as the root's own.
        let root = self.transform.translation_vec3a();
        let magnitude = (root.abs() + (point - root).abs()).max_element();
        let error = magnitude * POSITION_ERROR + self.level.max_drift;

        // The same error shifts less on screen the farther away it is, so it is weighed against the distance to the
        // level's nearest tree.
        let local_bounds = self.level.bsp.trees().into_iter().filter_map(Bsp::bounds);
        let bounds = local_bounds.map(|bounds| bounds.transformed(&self.transform.affine()));
        let distance = bounds.map(|bounds| bounds.distance_squared(point)).reduce(f32::min)?.sqrt();
        (error > distance * NEGLIGIBLE_RELATIVE_ERROR).then_some(error)
    }
}

impl Occluders<'_, '_> {
    /// The levels whose roots are not hidden. The tree that small levels share has no root, and always counts.
    pub fn visible_levels(&self) -> impl Iterator<Item = PlacedLevel<'_>> {
        let is_visible = |id| match id {
            TreeId::Own(root) => self.level_roots.get(root).is_ok_and(|visibility| visibility.get()),
            TreeId::Shared => true,
        };
        let visible = self.levels.trees.iter().filter(move |&(&id, _)| is_visible(id));
        visible.map(|(&id, level)| PlacedLevel { id, level, transform: &level.transform })
    }

    /// The meshes that have the [`Occluder`] component.
    pub fn explicit_occluders(&self) -> impl Iterator<Item = DynamicOccluder<'_>> {
        self.with_occluder.iter().filter_map(|item| self.dynamic_occluder(item))
    }

    /// The levels' meshes that move too often to be in their trees.
    pub fn moving_level_meshes(&self) -> impl Iterator<Item = DynamicOccluder<'_>> {
        // One that also has `Occluder` is left out, since it is among the explicit occluders.
        self.without_occluder.iter_many(&self.levels.dynamic_occluders).filter_map(|item| self.dynamic_occluder(item))
    }

    /// `None` until the mesh's tree is built.
    fn dynamic_occluder<'a>(&'a self, item: DynamicOccluderDataItem<'a, '_>) -> Option<DynamicOccluder<'a>> {
        let shape = self.surfaces.solid_shape(item.mesh, item.material)?;
        Some(DynamicOccluder { entity: item.entity, tree: shape.tree()?, shape, transform: item.transform })
    }

    /// The entity's own tree, if it is a mesh of small faces, such as a rock, of which its level has next to nothing.
    pub fn instanced_occluder(&self, entity: Entity) -> Option<DynamicOccluder<'_>> {
        let SourceMesh { shape, inclusion, .. } = self.levels.current_source(entity, &self.transforms)?;
        if *inclusion != TreeInclusion::LargestPolygonsAndOwnTree || !shape.is_mostly_small_faces() {
            return None;
        }
        Some(DynamicOccluder { entity, tree: shape.tree()?, shape, transform: self.transforms.get(entity).ok()? })
    }

    /// Whether a level's tree has the entity's polygons, where the entity is in this frame.
    pub fn is_in_level_tree(&self, entity: Entity) -> bool {
        self.levels.current_source(entity, &self.transforms).is_some()
    }

    /// Whether the entity is an occluder of any kind, whatever its material.
    pub fn may_occlude(&self, entity: Entity) -> bool {
        self.with_occluder.contains(entity)
            || self.is_in_level_tree(entity)
            || self.levels.dynamic_occluders.contains(&entity)
    }

    /// How far from where a GPU draws it a polygon near this point may be taken to be.
    pub fn position_error_near(&self, point: Vec3A) -> f32 {
        // An `f32`'s rounding error grows with its magnitude, so there is some even with no level near.
        let error_of_point = point.abs().max_element() * POSITION_ERROR;
        let errors_of_levels = self.visible_levels().filter_map(|level| level.position_error_near(point));
        errors_of_levels.fold(error_of_point, f32::max)
    }
}
