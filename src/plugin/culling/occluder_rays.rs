//! Finds the polygons of levels and dynamic occluders that lie on a ray.

use bevy::{math::Affine3A, prelude::*};

use super::occluders::{Occluders, PlacedLevel};
use crate::{
    bsp::Bsp,
    geometry::{Bounds, Quad},
    hiz::POSITION_ERROR,
    plugin::level::{LevelTree, Levels, OccluderView, ShapeId},
};

/// Only this many of the levels' moving meshes count, since every ray is tested against the box of each.
const MAX_MOVING_LEVEL_MESHES: usize = 32;

/// A ray in world space.
pub struct OccluderRay {
    pub origin: Vec3A,
    pub direction: Vec3A,
    /// Where the ray ends, in lengths of its direction.
    pub t_max: f32,
    /// Smaller polygons may be skipped.
    pub min_area: f32,
}

/// A mesh, and the shape that a polygon of it came from.
#[derive(Clone, Copy)]
pub struct OccluderId {
    pub entity: Entity,
    shape: ShapeId,
}

/// A polygon on a ray, in world space.
pub struct OccluderHit {
    pub occluder: OccluderId,
    pub quad: Quad,
    pub distance: f32,
    /// The polygon is in a level's tree, so the [`LevelsRevision`] covers it.
    pub is_static: bool,
}

/// While this stays the same, so do the levels' polygons.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct LevelsRevision {
    level_count: usize,
    latest: u64,
}

impl LevelsRevision {
    fn new(levels: &Levels) -> Self {
        let revisions = levels.trees.values().map(|level| level.revision);
        // All levels take their revisions from one counter, so any edit raises the latest. The count shows a level that
        // has gone.
        Self { level_count: revisions.len(), latest: revisions.max().unwrap_or(0) }
    }
}

/// What a tree's polygons belong to.
enum TreeOwner<'a> {
    Level(&'a LevelTree),
    Dynamic(OccluderId),
}

/// A tree, with the transforms that take a ray into its space and a polygon back.
struct PlacedTree<'a> {
    tree: &'a Bsp,
    owner: TreeOwner<'a>,
    /// In world space.
    bounds: Bounds,
    world_from_local: Affine3A,
    local_from_world: Affine3A,
    /// A unit of area in the world is at least this much in the tree's space.
    area_scale: f32,
}

impl<'a> PlacedTree<'a> {
    /// `None` if the tree is empty, or its transform is of no use.
    fn new(tree: &'a Bsp, owner: TreeOwner<'a>, transform: &GlobalTransform) -> Option<Self> {
        let world_from_local = transform.affine();
        let local_from_world = world_from_local.inverse();
        let bounds = tree.bounds()?.transformed(&world_from_local);
        if !bounds.is_in_coordinate_range() || !local_from_world.is_finite() {
            return None;
        }
        // The transform enlarges no area by more than the square of its largest scale.
        let area_scale = transform.scale().abs().max_element().powi(-2);
        Some(Self { tree, owner, bounds, world_from_local, local_from_world, area_scale })
    }
}

/// Casts rays at every tree of large polygons, as it stands in this frame. The levels' detail is left out.
pub struct OccluderRayCaster<'a> {
    trees: Vec<PlacedTree<'a>>,
    occluders: &'a Occluders<'a, 'a>,
    pub revision: LevelsRevision,
    /// How far a GPU may draw a level's polygon from its place here.
    pub position_error: f32,
}

impl<'a> OccluderRayCaster<'a> {
    pub fn new(occluders: &'a Occluders) -> Self {
        let mut trees = Vec::new();
        let mut position_error = 0.0f32;
        for PlacedLevel { level, transform, .. } in occluders.visible_levels() {
            // A position is rounded both as an offset from the root and as the root's own, so the root counts twice.
            let root_error = transform.translation().abs().max_element() * 2.0 * POSITION_ERROR;
            position_error = position_error.max(root_error + level.max_drift);
            if let Some(placed) = PlacedTree::new(&level.bsp.structure, TreeOwner::Level(level), transform) {
                trees.push(placed);
            }
        }

        let moving_level_meshes = occluders.moving_level_meshes().take(MAX_MOVING_LEVEL_MESHES);
        for occluder in occluders.explicit_occluders().chain(moving_level_meshes) {
            let owner = TreeOwner::Dynamic(OccluderId { entity: occluder.entity, shape: occluder.shape.id() });
            if let Some(placed) = PlacedTree::new(occluder.tree, owner, occluder.transform) {
                trees.push(placed);
            }
        }
        Self { trees, occluders, revision: LevelsRevision::new(&occluders.levels), position_error }
    }

    pub fn is_empty(&self) -> bool {
        self.trees.is_empty()
    }

    /// Visits polygons on the ray. `visit` may return a new `t_max`, and a negative one ends the search.
    pub fn cast_ray(&self, ray: &OccluderRay, mut visit: impl FnMut(OccluderHit) -> Option<f32>) {
        // The trees are in no order, but a hit in one shortens the ray for the rest.
        let mut t_max = ray.t_max;
        for placed in &self.trees {
            if !placed.bounds.intersects_ray(ray.origin, ray.direction, t_max) {
                continue;
            }

            // The direction is not normalised, so distances along the ray are the same in both spaces.
            let origin = placed.local_from_world.transform_point3a(ray.origin);
            let direction = placed.local_from_world.transform_vector3a(ray.direction);
            let min_area = ray.min_area * placed.area_scale;
            let is_static = matches!(placed.owner, TreeOwner::Level(_));
            placed.tree.visit_ray_candidates(origin, direction, t_max, min_area, &mut |local_quad, distance| {
                // The walk need not skip every small polygon, so the area is tested here too.
                if let Some(occluder) = self.occluder_of(&placed.owner, local_quad.source)
                    && local_quad.area() >= min_area
                    && let Some(quad) = local_quad.transformed(&placed.world_from_local, 0)
                    && let Some(new_t_max) = visit(OccluderHit { occluder, quad, distance, is_static })
                {
                    t_max = new_t_max;
                }
                t_max
            });
        }
    }

    /// The mesh that is the `source` of a tree's polygon. `None` if it has changed since its level's tree was built.
    #[inline]
    fn occluder_of(&self, owner: &TreeOwner, source: u32) -> Option<OccluderId> {
        match *owner {
            TreeOwner::Level(level) => {
                let source = level.current_source(source, &self.occluders.transforms)?;
                Some(OccluderId { entity: source.entity, shape: source.shape.id() })
            }
            TreeOwner::Dynamic(occluder) => Some(occluder),
        }
    }

    /// Whether a mesh's polygon is drawn, and opaque, for a viewer at this homogeneous point.
    pub fn is_opaque(&self, occluder: OccluderId, quad: &Quad, viewpoint: Vec4, viewer: &OccluderView) -> bool {
        let flags = self.occluders.surfaces.evaluate(occluder.entity, viewer).role(occluder.shape);
        if !flags.occludes {
            return false;
        }
        if quad.is_front_facing(viewpoint) { flags.draws_front_faces } else { flags.draws_back_faces }
    }
}
