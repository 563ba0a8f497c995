//! Finds the polygons of levels and occluders that lie on a ray.

use bevy::{math::Affine3A, prelude::*};

use super::occluders::{Occluders, PlacedLevel};
use crate::{
    bsp::Bsp,
    geometry::{Bounds, Quad},
    hiz::POSITION_ERROR,
    plugin::level::{LevelTree, OccluderView, ShapeId},
};

/// Every ray is tested against each mover's box.
const MAX_MOVING_LEVEL_MESHES: usize = 32;

enum TreeOwner<'a> {
    Level(&'a LevelTree),
    Dynamic(Entity, ShapeId),
}

struct PlacedTree<'a> {
    tree: &'a Bsp,
    owner: TreeOwner<'a>,
    bounds: Bounds,
    world_from_local: Affine3A,
    local_from_world: Affine3A,
    /// An area in its own space for a unit of area in the world, or less.
    area_scale: f32,
}

/// Every tree of large polygons, as it stands in this frame.
pub struct OccluderRayCaster<'a> {
    trees: Vec<PlacedTree<'a>>,
    occluders: &'a Occluders<'a, 'a>,
    pub revision: LevelsRevision,
    /// How far a GPU may draw a level's polygon from its place here.
    pub position_error: f32,
}

/// While it stays the same, so do the levels' polygons.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct LevelsRevision {
    level_count: usize,
    latest: u64,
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
    /// It is in a level's tree, so the [`Revision`] covers it.
    pub is_static: bool,
}

/// A ray in world space. Its reach is in lengths of its direction.
pub struct OccluderRay {
    pub origin: Vec3A,
    pub direction: Vec3A,
    pub t_max: f32,
    /// Smaller polygons may be skipped.
    pub min_area: f32,
}

impl<'a> OccluderRayCaster<'a> {
    pub fn new(occluders: &'a Occluders) -> Self {
        let levels = occluders
            .visible_levels()
            .map(|placed| (&placed.level.bsp.structure, TreeOwner::Level(placed.level), placed.transform));
        let movers =
            occluders.explicit_occluders().chain(occluders.moving_level_meshes().take(MAX_MOVING_LEVEL_MESHES));
        let movers =
            movers.map(|mover| (mover.tree, TreeOwner::Dynamic(mover.entity, mover.shape.id()), mover.transform));
        let place = |(tree, owner, transform): (&'a Bsp, _, &GlobalTransform)| {
            let (world_from_local, local_from_world) = (transform.affine(), transform.affine().inverse());
            let bounds = tree.bounds()?.transformed(&world_from_local);
            let area_scale = transform.scale().abs().max_element().powi(-2);
            (bounds.is_in_coordinate_range() && local_from_world.is_finite()).then_some(PlacedTree {
                tree,
                owner,
                bounds,
                world_from_local,
                local_from_world,
                area_scale,
            })
        };
        let root_of = |placed: &PlacedLevel| placed.transform.translation().abs().max_element() * 2.0 * POSITION_ERROR;
        let rounding =
            occluders.visible_levels().map(|placed| root_of(&placed) + placed.level.max_drift).fold(0.0, f32::max);
        let revisions = occluders.levels.trees.values().map(|level| level.revision);
        let revision = LevelsRevision { level_count: revisions.len(), latest: revisions.max().unwrap_or(0) };
        Self { trees: levels.chain(movers).filter_map(place).collect(), occluders, revision, position_error: rounding }
    }

    pub fn is_empty(&self) -> bool {
        self.trees.is_empty()
    }

    /// Visits polygons on the ray. `visit` may return a new reach, and a negative one ends the search.
    pub fn cast_ray(&self, probe: &OccluderRay, mut visit: impl FnMut(OccluderHit) -> Option<f32>) {
        let mut reach = probe.t_max;
        for placed in &self.trees {
            if !placed.bounds.intersects_ray(probe.origin, probe.direction, reach) {
                continue;
            }
            let origin = placed.local_from_world.transform_point3a(probe.origin);
            let direction = placed.local_from_world.transform_vector3a(probe.direction);
            let is_static = matches!(placed.owner, TreeOwner::Level(_));
            let min_area = probe.min_area * placed.area_scale;
            placed.tree.visit_ray_candidates(origin, direction, reach, min_area, &mut |quad, distance| {
                let wall = match placed.owner {
                    TreeOwner::Level(level) => level
                        .current_source(quad.source, &self.occluders.transforms)
                        .map(|source| OccluderId { entity: source.entity, shape: source.shape.id() }),
                    TreeOwner::Dynamic(entity, shape) => Some(OccluderId { entity, shape }),
                };
                let found = wall.filter(|_| quad.area() >= min_area).zip(quad.transformed(&placed.world_from_local, 0));
                reach = found
                    .and_then(|(wall, quad)| visit(OccluderHit { occluder: wall, quad, distance, is_static }))
                    .unwrap_or(reach);
                reach
            });
        }
    }

    /// Whether a mesh's polygon is drawn, and opaque, for a viewer at this homogeneous point.
    pub fn is_opaque(&self, wall: OccluderId, quad: &Quad, viewpoint: Vec4, viewer: &OccluderView) -> bool {
        let role = self.occluders.surfaces.evaluate(wall.entity, viewer).role(wall.shape);
        role.occludes && if quad.is_front_facing(viewpoint) { role.draws_front_faces } else { role.draws_back_faces }
    }
}
