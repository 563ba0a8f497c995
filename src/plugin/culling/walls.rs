//! Finds the polygons of levels and occluders that lie on a ray.

use bevy::{math::Affine3A, prelude::*};

use super::occluders::{Occluders, PlacedLevel};
use crate::{
    bsp::Bsp,
    geometry::{Bounds, Quad},
    hiz::POSITION_ERROR,
    plugin::level::{LevelTree, ShapeId, Viewer},
};

/// Every ray is tested against each mover's box.
const MAX_UNMARKED_MOVERS: usize = 32;

enum Owner<'a> {
    Level(&'a LevelTree),
    Mover(Entity, ShapeId),
}

struct PlacedTree<'a> {
    tree: &'a Bsp,
    owner: Owner<'a>,
    bounds: Bounds,
    world_from_local: Affine3A,
    local_from_world: Affine3A,
    /// An area in its own space for a unit of area in the world, or less.
    area_scale: f32,
}

/// Every tree of large polygons, as it stands in this frame.
pub struct Walls<'a> {
    trees: Vec<PlacedTree<'a>>,
    occluders: &'a Occluders<'a, 'a>,
    pub revision: Revision,
    /// How far a GPU may draw a level's polygon from its place here.
    pub rounding: f32,
}

/// While it stays the same, so do the levels' polygons.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Revision {
    levels: usize,
    latest: u64,
}

/// A mesh, and the shape that a polygon of it came from.
#[derive(Clone, Copy)]
pub struct WallId {
    pub entity: Entity,
    shape: ShapeId,
}

/// A polygon on a ray, in world space.
pub struct WallHit {
    pub wall: WallId,
    pub quad: Quad,
    pub distance: f32,
    /// It is in a level's tree, so the [`Revision`] covers it.
    pub is_static: bool,
}

/// A ray in world space. Its reach is in lengths of its direction.
pub struct Probe {
    pub origin: Vec3A,
    pub direction: Vec3A,
    pub reach: f32,
    /// Smaller polygons may be skipped.
    pub min_area: f32,
}

impl<'a> Walls<'a> {
    pub fn new(occluders: &'a Occluders) -> Self {
        let levels = occluders
            .placed_levels()
            .map(|placed| (&placed.level.bsp.structure, Owner::Level(placed.level), placed.transform));
        let movers = occluders.marked_movers().chain(occluders.unmarked_movers().take(MAX_UNMARKED_MOVERS));
        let movers = movers.map(|mover| (mover.tree, Owner::Mover(mover.entity, mover.shape.id()), mover.transform));
        let place = |(tree, owner, transform): (&'a Bsp, _, &GlobalTransform)| {
            let (world_from_local, local_from_world) = (transform.affine(), transform.affine().inverse());
            let bounds = tree.bounds()?.transformed(&world_from_local);
            let area_scale = transform.scale().abs().max_element().powi(-2);
            (bounds.is_usable() && local_from_world.is_finite()).then_some(PlacedTree {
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
            occluders.placed_levels().map(|placed| root_of(&placed) + placed.level.drift).fold(0.0, f32::max);
        let revisions = occluders.levels.trees.values().map(|level| level.revision);
        let revision = Revision { levels: revisions.len(), latest: revisions.max().unwrap_or(0) };
        Self { trees: levels.chain(movers).filter_map(place).collect(), occluders, revision, rounding }
    }

    pub fn is_empty(&self) -> bool {
        self.trees.is_empty()
    }

    /// Visits polygons on the ray. `visit` may return a new reach, and a negative one ends the search.
    pub fn along(&self, probe: &Probe, mut visit: impl FnMut(WallHit) -> Option<f32>) {
        let mut reach = probe.reach;
        for placed in &self.trees {
            if !placed.bounds.meets_ray(probe.origin, probe.direction, reach) {
                continue;
            }
            let origin = placed.local_from_world.transform_point3a(probe.origin);
            let direction = placed.local_from_world.transform_vector3a(probe.direction);
            let is_static = matches!(placed.owner, Owner::Level(_));
            let min_area = probe.min_area * placed.area_scale;
            placed.tree.along_ray(origin, direction, reach, min_area, &mut |quad, distance| {
                let wall = match placed.owner {
                    Owner::Level(level) => level
                        .current(quad.source, &self.occluders.transforms)
                        .map(|source| WallId { entity: source.entity, shape: source.shape.id() }),
                    Owner::Mover(entity, shape) => Some(WallId { entity, shape }),
                };
                let found = wall.filter(|_| quad.area() >= min_area).zip(quad.transformed(&placed.world_from_local, 0));
                reach =
                    found.and_then(|(wall, quad)| visit(WallHit { wall, quad, distance, is_static })).unwrap_or(reach);
                reach
            });
        }
    }

    /// Whether a mesh's polygon is drawn, and opaque, for a viewer at this homogeneous point.
    pub fn is_opaque(&self, wall: WallId, quad: &Quad, viewpoint: Vec4, viewer: &Viewer) -> bool {
        let role = self.occluders.surfaces.of(wall.entity, viewer).role(wall.shape);
        role.occludes && if quad.faces(viewpoint) { role.draws_fronts } else { role.draws_backs }
    }
}
