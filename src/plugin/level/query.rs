//! Casts rays at the levels and the occluders, through their BSP trees.

use bevy::{ecs::system::SystemParam, math::Affine3A, prelude::*};

use super::{components::Occluder, membership::members::Levels, shapes::ShapeCache};
use crate::{
    bsp::Bsp,
    geometry::{Bounds, Quad},
    plugin::index::EntityIndex,
};

/// The share of a line of sight, at each end, in which a surface does not block it. Points that lie on a floor or a
/// wall can then see each other.
const END_TOLERANCE: f32 = 1e-4;
/// The tolerance grows by this many rounding errors of the largest coordinate, for points far from the origin.
const END_ROUNDING_ERRORS: f32 = 4.0;

/// Casts rays at the meshes of every [`StaticLevel`](crate::StaticLevel), props included, and at every [`Occluder`].
///
/// It is a system parameter. It needs no colliders, and finds meshes whether or not a camera sees them.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::prelude::*;
///
/// #[derive(Component)]
/// struct Guard;
///
/// fn watch(level: LevelQuery, guards: Query<&Transform, With<Guard>>, player: Single<&Transform, With<Camera3d>>) {
///     for guard in &guards {
///         if level.line_of_sight(guard.translation, player.translation) {
///             info!("a guard sees the player");
///         }
///     }
/// }
/// # bevy::ecs::system::assert_is_system(watch);
/// ```
///
/// Rays hit both sides of a triangle, whatever its material, and pass through hidden entities. Answers are for the
/// world as it was in the latest `PostUpdate`, even while a tree is being built. A skinned or morphed mesh is hit in
/// its rest pose.
#[derive(SystemParam)]
#[doc(alias = "raycast", alias = "RayCast3D", alias = "MeshRayCast", alias = "SpatialQuery")]
pub struct LevelQuery<'w, 's> {
    levels: Res<'w, Levels>,
    shapes: Res<'w, ShapeCache>,
    index: Res<'w, EntityIndex>,
    transforms: Query<'w, 's, &'static GlobalTransform>,
    meshes: Query<'w, 's, (&'static Mesh3d, &'static GlobalTransform, &'static InheritedVisibility, Has<Occluder>)>,
}

/// Where a ray met a mesh. [`LevelQuery::cast_ray`] returns it.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::prelude::*;
///
/// fn aim(level: LevelQuery, camera: Single<&GlobalTransform, With<Camera3d>>) {
///     let ray = Ray3d::new(camera.translation(), camera.forward());
///     if let Some(hit) = level.cast_ray(ray, 100.0) {
///         info!("aiming at {}, {:.1} units away", hit.entity, hit.distance);
///     }
/// }
/// # bevy::ecs::system::assert_is_system(aim);
/// ```
#[derive(Reflect, Clone, Copy, Debug, PartialEq)]
#[doc(alias = "RaycastHit", alias = "RayMeshHit")]
#[type_path = "bevy_sightline::plugin::level::query"]
#[non_exhaustive]
pub struct RayHit {
    /// The entity that has the mesh.
    pub entity: Entity,
    /// The point that was hit, in world space.
    pub point: Vec3,
    /// The triangle's unit normal in world space, on the side that the ray came from.
    pub normal: Vec3,
    /// The distance from the ray's origin, in world units.
    pub distance: f32,
}

impl LevelQuery<'_, '_> {
    /// The nearest hit within `max_distance`, which may be infinite.
    #[doc(alias = "raycast", alias = "intersect_ray")]
    pub fn cast_ray(&self, ray: Ray3d, max_distance: f32) -> Option<RayHit> {
        self.cast_ray_filtered(ray, max_distance, |_| true)
    }

    /// The nearest hit on an entity that `filter` accepts. The ray passes through all others.
    ///
    /// `filter` is given the entity that has the `Mesh3d`, and may be asked about it several times.
    pub fn cast_ray_filtered(&self, ray: Ray3d, max_distance: f32, filter: impl Fn(Entity) -> bool) -> Option<RayHit> {
        let is_shown = |entity| self.meshes.get(entity).is_ok_and(|(_, _, visibility, _)| visibility.get());
        let accepts = |entity| is_shown(entity) && filter(entity);

        // The levels' trees come first, since a hit there shortens the ray for the search of the octree.
        let mut cast = LevelRayCast { ray, max_distance: max_distance.min(f32::MAX), nearest: None };
        self.intersect_level_trees(&mut cast, accepts);
        self.intersect_other_meshes(&mut cast, accepts);
        cast.nearest
    }

    /// Whether nothing stands between two points. A surface that either point lies on does not count.
    #[doc(alias = "linecast", alias = "can_see")]
    pub fn line_of_sight(&self, from: Vec3, to: Vec3) -> bool {
        let Ok((direction, length)) = Dir3::new_and_length(to - from) else {
            // There is no direction if the points are the same, too close to measure, or not finite.
            return from == to;
        };

        let largest_coordinate = from.abs().max(to.abs()).max_element();
        let tolerance = length * END_TOLERANCE + largest_coordinate * END_ROUNDING_ERRORS * f32::EPSILON;
        // The segment is shortened by the tolerance at both ends.
        let ray = Ray3d::new(from + direction * tolerance, direction);
        self.cast_ray(ray, length - 2.0 * tolerance).is_none()
    }

    /// Intersects the polygons that the levels' trees hold, and that are up to date.
    fn intersect_level_trees(&self, cast: &mut LevelRayCast, accepts: impl Fn(Entity) -> bool) {
        for tree in self.levels.trees.values() {
            // The ray passes through stale polygons. Their meshes are hit where they now are, by
            // `intersect_other_meshes`.
            let owner = |quad: &Quad| {
                let entity = tree.current_source(quad.source, &self.transforms)?.entity;
                accepts(entity).then_some(entity)
            };
            for bsp in tree.bsp.trees() {
                cast.intersect_tree(bsp, &tree.transform.affine(), owner);
            }
        }
    }

    /// Intersects the members and occluders that no tree holds whole. Each is found by its box, and hit through its
    /// shape's own tree.
    fn intersect_other_meshes(&self, cast: &mut LevelRayCast, accepts: impl Fn(Entity) -> bool) {
        let origin = cast.ray.origin.into();
        let direction = (*cast.ray.direction).into();
        let max_distance = cast.max_distance;
        let is_on_ray = |bounds: &Bounds| bounds.intersects_ray(origin, direction, max_distance);

        self.index.search(is_on_ray, |entity| {
            // A mesh that a tree holds whole has been tested already, and one that is in no level needs `Occluder`.
            if self.levels.current_source(entity, &self.transforms).is_none_or(|source| !source.is_complete)
                && let Ok((mesh, transform, _, is_occluder)) = self.meshes.get(entity)
                && (is_occluder || self.levels.member(entity).is_some())
                && let Some(shape) = self.shapes.get(mesh.id())
                && accepts(entity)
            {
                match shape.tree() {
                    Some(tree) => cast.intersect_tree(tree, &transform.affine(), |_| Some(entity)),
                    // While the tree is being built, every triangle is tested.
                    None => cast.intersect_quads(shape.triangles(), &transform.affine(), entity),
                }
            }
        });
    }
}

/// The search for one ray's nearest hit.
struct LevelRayCast {
    ray: Ray3d,
    /// It shrinks to the distance of each hit.
    max_distance: f32,
    nearest: Option<RayHit>,
}

/// A ray in the space of a tree or a mesh.
struct LocalRay {
    origin: Vec3A,
    /// It is not normalised, so distances along it stay in world units.
    direction: Vec3A,
}

impl LevelRayCast {
    /// `None` if the transform makes it infinite or NaN, as one that flattens its mesh does.
    fn local_ray(&self, local_from_world: &Affine3A) -> Option<LocalRay> {
        let origin = local_from_world.transform_point3a(self.ray.origin.into());
        let direction = local_from_world.transform_vector3a((*self.ray.direction).into());
        (origin.is_finite() && direction.is_finite()).then_some(LocalRay { origin, direction })
    }

    /// `owner` gives a polygon's entity, or `None` if the ray passes through the polygon.
    fn intersect_tree(&mut self, tree: &Bsp, world_from_local: &Affine3A, owner: impl Fn(&Quad) -> Option<Entity>) {
        let local_from_world = world_from_local.inverse();
        let Some(LocalRay { origin, direction }) = self.local_ray(&local_from_world) else { return };
        let hit = tree.cast_ray(origin, direction, self.max_distance, |quad| owner(quad).is_some());
        if let Some((quad, distance)) = hit
            && let Some(entity) = owner(&quad)
        {
            self.record_hit(entity, &quad, distance, &local_from_world);
        }
    }

    fn intersect_quads(&mut self, quads: impl Iterator<Item = Quad>, world_from_local: &Affine3A, entity: Entity) {
        let local_from_world = world_from_local.inverse();
        let Some(LocalRay { origin, direction }) = self.local_ray(&local_from_world) else { return };
        for quad in quads {
            if let Some(distance) = quad.intersect_ray(origin, direction, self.max_distance) {
                self.record_hit(entity, &quad, distance, &local_from_world);
            }
        }
    }

    /// Takes a hit that is the nearest so far.
    fn record_hit(&mut self, entity: Entity, quad: &Quad, distance: f32, local_from_world: &Affine3A) {
        // A normal is transformed by the transpose of the inverse, and then turned to face the ray.
        let normal = (local_from_world.matrix3.transpose() * quad.normal).normalize_or_zero();
        let normal = if normal.dot(*self.ray.direction) > 0.0 { -normal } else { normal };

        self.max_distance = distance;
        self.nearest = Some(RayHit { entity, point: self.ray.get_point(distance), normal, distance });
    }
}
