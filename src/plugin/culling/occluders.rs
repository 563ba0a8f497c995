//! All that may hide things: the levels' trees, and meshes that move.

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

/// A level's rounding matters only from so near that it is more than this share of the distance.
const NEGLIGIBLE_RELATIVE_ERROR: f32 = 2e-5;

#[derive(QueryData)]
struct DynamicOccluderData {
    entity: Entity,
    mesh: &'static Mesh3d,
    material: Option<&'static MeshMaterial3d<StandardMaterial>>,
    transform: &'static GlobalTransform,
}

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

pub struct PlacedLevel<'a> {
    pub id: TreeId,
    pub level: &'a LevelTree,
    pub transform: &'a GlobalTransform,
}

impl Occluders<'_, '_> {
    /// Those whose roots are not hidden.
    pub fn visible_levels(&self) -> impl Iterator<Item = PlacedLevel<'_>> {
        let is_shown = |id| match id {
            TreeId::Own(root) => self.level_roots.get(root).is_ok_and(|visibility| visibility.get()),
            TreeId::Shared => true,
        };
        let shown = self.levels.trees.iter().filter(move |&(&id, _)| is_shown(id));
        shown.map(|(&id, level)| PlacedLevel { id, level, transform: &level.transform })
    }

    /// The meshes with `Occluder`.
    pub fn explicit_occluders(&self) -> impl Iterator<Item = DynamicOccluder<'_>> {
        self.with_occluder.iter().filter_map(|item| self.dynamic_occluder(item))
    }

    /// The levels' restless meshes.
    pub fn moving_level_meshes(&self) -> impl Iterator<Item = DynamicOccluder<'_>> {
        self.without_occluder.iter_many(&self.levels.dynamic_occluders).filter_map(|item| self.dynamic_occluder(item))
    }

    fn dynamic_occluder<'a>(
        &'a self,
        DynamicOccluderDataItem { entity, mesh, material, transform }: DynamicOccluderDataItem<'a, '_>,
    ) -> Option<DynamicOccluder<'a>> {
        let shape = self.surfaces.solid_shape(mesh, material)?;
        Some(DynamicOccluder { entity, tree: shape.tree()?, shape, transform })
    }

    /// If it is a rugged mesh of which its level's tree has next to nothing.
    pub fn instanced_occluder(&self, entity: Entity) -> Option<DynamicOccluder<'_>> {
        let has_own_tree = |source: &&SourceMesh| {
            source.inclusion == TreeInclusion::LargestPolygonsAndOwnTree && source.shape.is_mostly_small_faces()
        };
        let shape = &self.levels.current_source(entity, &self.transforms).filter(has_own_tree)?.shape;
        Some(DynamicOccluder { entity, tree: shape.tree()?, shape, transform: self.transforms.get(entity).ok()? })
    }

    pub fn is_in_level_tree(&self, entity: Entity) -> bool {
        self.levels.current_source(entity, &self.transforms).is_some()
    }

    pub fn may_occlude(&self, entity: Entity) -> bool {
        self.with_occluder.contains(entity)
            || self.is_in_level_tree(entity)
            || self.levels.dynamic_occluders.contains(&entity)
    }

    /// How far from where a GPU draws it a polygon near this point may be taken to be.
    pub fn position_error_near(&self, point: Vec3A) -> f32 {
        let of_level = |PlacedLevel { level, transform, .. }: PlacedLevel| {
            let root = transform.translation_vec3a();
            let rounding = (root.abs() + (point - root).abs()).max_element() * POSITION_ERROR + level.max_drift;
            let bounds = level.bsp.trees().into_iter().filter_map(Bsp::bounds);
            let distance = bounds
                .map(|bounds| bounds.transformed(&transform.affine()).distance_squared(point))
                .reduce(f32::min)?;
            (rounding > distance.sqrt() * NEGLIGIBLE_RELATIVE_ERROR).then_some(rounding)
        };
        self.visible_levels().filter_map(of_level).fold(point.abs().max_element() * POSITION_ERROR, f32::max)
    }
}
