//! All that may hide things: the levels' trees, and meshes that move.

use std::sync::Arc;

use bevy::{
    ecs::{query::QueryData, system::SystemParam},
    prelude::*,
};

use crate::{
    bsp::Bsp,
    hiz::POSITION_ERROR,
    plugin::level::{LevelTree, Levels, Occluder, Shape, Share, Source, StaticLevel, Surfaces, TreeId},
};

/// A level's rounding matters only from so near that it is more than this share of the distance.
const NEGLIGIBLE_ROUNDING: f32 = 2e-5;

#[derive(QueryData)]
struct MoverData {
    entity: Entity,
    mesh: &'static Mesh3d,
    material: Option<&'static MeshMaterial3d<StandardMaterial>>,
    transform: &'static GlobalTransform,
}

#[derive(SystemParam)]
pub struct Occluders<'w, 's> {
    pub levels: Res<'w, Levels>,
    pub surfaces: Surfaces<'w, 's>,
    pub transforms: Query<'w, 's, &'static GlobalTransform>,
    roots: Query<'w, 's, &'static InheritedVisibility, With<StaticLevel>>,
    marked: Query<'w, 's, MoverData, With<Occluder>>,
    unmarked: Query<'w, 's, MoverData, Without<Occluder>>,
}

/// A mesh with a tree of its own.
pub struct Mover<'a> {
    pub entity: Entity,
    pub tree: &'a Bsp,
    pub shape: &'a Arc<Shape>,
    pub transform: &'a GlobalTransform,
}

pub struct PlacedLevel<'a> {
    pub id: TreeId,
    pub level: &'a LevelTree,
    pub transform: &'a GlobalTransform,
}

impl Occluders<'_, '_> {
    /// Those whose roots are not hidden.
    pub fn placed_levels(&self) -> impl Iterator<Item = PlacedLevel<'_>> {
        let is_shown = |id| match id {
            TreeId::Own(root) => self.roots.get(root).is_ok_and(|visibility| visibility.get()),
            TreeId::Shared => true,
        };
        let shown = self.levels.trees.iter().filter(move |&(&id, _)| is_shown(id));
        shown.map(|(&id, level)| PlacedLevel { id, level, transform: &level.transform })
    }

    /// The meshes with `Occluder`.
    pub fn marked_movers(&self) -> impl Iterator<Item = Mover<'_>> {
        self.marked.iter().filter_map(|item| self.mover(item))
    }

    /// The levels' restless meshes.
    pub fn unmarked_movers(&self) -> impl Iterator<Item = Mover<'_>> {
        self.unmarked.iter_many(&self.levels.movers).filter_map(|item| self.mover(item))
    }

    fn mover<'a>(
        &'a self,
        MoverDataItem { entity, mesh, material, transform }: MoverDataItem<'a, '_>,
    ) -> Option<Mover<'a>> {
        let shape = self.surfaces.solid_shape(mesh, material)?;
        Some(Mover { entity, tree: shape.tree()?, shape, transform })
    }

    /// If it is a rugged mesh of which its level's tree has next to nothing.
    pub fn instance(&self, entity: Entity) -> Option<Mover<'_>> {
        let has_own_tree = |source: &&Source| source.share == Share::LargestAndOwnTree && source.shape.is_rugged();
        let shape = &self.levels.in_tree(entity, &self.transforms).filter(has_own_tree)?.shape;
        Some(Mover { entity, tree: shape.tree()?, shape, transform: self.transforms.get(entity).ok()? })
    }

    pub fn is_in_tree(&self, entity: Entity) -> bool {
        self.levels.in_tree(entity, &self.transforms).is_some()
    }

    pub fn may_occlude(&self, entity: Entity) -> bool {
        self.marked.contains(entity) || self.is_in_tree(entity) || self.levels.movers.contains(&entity)
    }

    /// How far from where a GPU draws it a polygon near this point may be taken to be.
    pub fn rounding_near(&self, point: Vec3A) -> f32 {
        let of_level = |PlacedLevel { level, transform, .. }: PlacedLevel| {
            let root = transform.translation_vec3a();
            let rounding = (root.abs() + (point - root).abs()).max_element() * POSITION_ERROR + level.drift;
            let bounds = level.bsp.trees().into_iter().filter_map(Bsp::bounds);
            let distance = bounds
                .map(|bounds| bounds.transformed(&transform.affine()).distance_squared(point))
                .reduce(f32::min)?;
            (rounding > distance.sqrt() * NEGLIGIBLE_ROUNDING).then_some(rounding)
        };
        self.placed_levels().filter_map(of_level).fold(point.abs().max_element() * POSITION_ERROR, f32::max)
    }
}
