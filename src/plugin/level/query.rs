use bevy::{ecs::system::SystemParam, math::Affine3A, prelude::*};

use super::{components::Occluder, membership::members::Levels, shapes::ShapeCache};
use crate::{bsp::Bsp, geometry::Quad, plugin::index::EntityIndex};

/// The share of a line of sight, at each end, in which a surface does not block it. Points that
/// lie on a floor or a wall can then see each other.
const END_TOLERANCE: f32 = 1e-4;

/// Casts rays at the meshes of every [`StaticLevel`](crate::StaticLevel), props included, and at every [`Occluder`].
///
/// Rays hit both sides of a triangle, whatever its material, and pass through hidden entities.
/// Answers are for the world as it was in the latest `PostUpdate`, also while a tree is being
/// built. A skinned or morphed mesh is hit in its rest pose.
#[derive(SystemParam)]
pub struct LevelQuery<'w, 's> {
    levels: Res<'w, Levels>,
    shapes: Res<'w, ShapeCache>,
    index: Res<'w, EntityIndex>,
    transforms: Query<'w, 's, &'static GlobalTransform>,
    meshes: Query<'w, 's, (&'static Mesh3d, &'static GlobalTransform, &'static InheritedVisibility, Has<Occluder>)>,
}

/// Where a ray met a mesh.
#[derive(Reflect, Clone, Copy, Debug, PartialEq)]
#[type_path = "bevy_sightline::plugin::level::query"]
#[non_exhaustive]
pub struct RayHit {
    /// The entity that has the mesh.
    pub entity: Entity,
    /// In world space.
    pub point: Vec3,
    /// The triangle's unit normal in world space, on the side that the ray came from.
    pub normal: Vec3,
    /// From the ray's origin, in world units.
    pub distance: f32,
}

impl LevelQuery<'_, '_> {
    /// The nearest hit within `max_distance`, which may be infinite.
    pub fn cast_ray(&self, ray: Ray3d, max_distance: f32) -> Option<RayHit> {
        self.cast_ray_filtered(ray, max_distance, |_| true)
    }

    /// The nearest hit on an entity that `filter` accepts.
    pub fn cast_ray_filtered(&self, ray: Ray3d, max_distance: f32, filter: impl Fn(Entity) -> bool) -> Option<RayHit> {
        let mut cast = LevelRayCast { ray, max_distance: max_distance.min(f32::MAX), nearest: None };
        let accepts =
            |entity| self.meshes.get(entity).is_ok_and(|(_, _, visibility, _)| visibility.get()) && filter(entity);
        for tree in self.levels.trees.values() {
            let owner = |quad: &Quad| {
                tree.current_source(quad.source, &self.transforms)
                    .map(|source| source.entity)
                    .filter(|&entity| accepts(entity))
            };
            for bsp in tree.bsp.trees() {
                cast.intersect_tree(bsp, &tree.transform.affine(), owner);
            }
        }

        // What no tree holds whole is found by its box, and hit through the mesh's own tree.
        let (origin, direction, reach) = (ray.origin.into(), (*ray.direction).into(), cast.max_distance);
        self.index.search(
            |bounds| bounds.intersects_ray(origin, direction, reach),
            |entity| {
                if self.levels.current_source(entity, &self.transforms).is_none_or(|source| !source.is_complete)
                    && let Ok((mesh, transform, _, is_occluder)) = self.meshes.get(entity)
                    && (is_occluder || self.levels.member(entity).is_some())
                    && let Some(shape) = self.shapes.get(mesh.id())
                    && accepts(entity)
                {
                    match shape.tree() {
                        Some(tree) => cast.intersect_tree(tree, &transform.affine(), |_| Some(entity)),
                        None => cast.intersect_quads(shape.triangles(), &transform.affine(), entity),
                    }
                }
            },
        );
        cast.nearest
    }

    /// Whether nothing stands between two points. A surface that either point lies on does not count.
    pub fn line_of_sight(&self, from: Vec3, to: Vec3) -> bool {
        let Ok((direction, length)) = Dir3::new_and_length(to - from) else {
            return from == to;
        };
        let tolerance = length * END_TOLERANCE + from.abs().max(to.abs()).max_element() * 4.0 * f32::EPSILON;
        self.cast_ray(Ray3d::new(from + direction * tolerance, direction), length - 2.0 * tolerance).is_none()
    }
}

struct LevelRayCast {
    ray: Ray3d,
    max_distance: f32,
    nearest: Option<RayHit>,
}

impl LevelRayCast {
    /// The direction is not normalised, so distances along it stay in world units.
    fn local_ray(&self, local_from_world: &Affine3A) -> Option<(Vec3A, Vec3A)> {
        let origin = local_from_world.transform_point3a(self.ray.origin.into());
        let direction = local_from_world.transform_vector3a((*self.ray.direction).into());
        (origin.is_finite() && direction.is_finite()).then_some((origin, direction))
    }

    fn intersect_tree(&mut self, tree: &Bsp, world_from_local: &Affine3A, owner: impl Fn(&Quad) -> Option<Entity>) {
        let local_from_world = world_from_local.inverse();
        if let Some((origin, direction)) = self.local_ray(&local_from_world)
            && let Some((quad, distance)) =
                tree.cast_ray(origin, direction, self.max_distance, |quad| owner(quad).is_some())
            && let Some(entity) = owner(&quad)
        {
            self.record_hit(entity, &quad, distance, &local_from_world);
        }
    }

    fn intersect_quads(&mut self, quads: impl Iterator<Item = Quad>, world_from_local: &Affine3A, entity: Entity) {
        let local_from_world = world_from_local.inverse();
        let Some((origin, direction)) = self.local_ray(&local_from_world) else { return };
        for quad in quads {
            if let Some(distance) = quad.intersect_ray(origin, direction, self.max_distance) {
                self.record_hit(entity, &quad, distance, &local_from_world);
            }
        }
    }

    fn record_hit(&mut self, entity: Entity, quad: &Quad, distance: f32, local_from_world: &Affine3A) {
        let normal = (local_from_world.matrix3.transpose() * quad.normal).normalize_or_zero();
        let normal = if normal.dot(*self.ray.direction) > 0.0 { -normal } else { normal };
        self.max_distance = distance;
        self.nearest = Some(RayHit { entity, point: self.ray.get_point(distance), normal, distance });
    }
}
