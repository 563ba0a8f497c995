//! Ray casting (Appel, 1968): a ray through each pixel's centre finds meshes in an octree, and the
//! nearest triangle of each in that mesh's BSP tree.

use std::{cell::Cell, sync::atomic::AtomicUsize};

use bevy::platform::collections::HashMap;
use glam::{Affine3A, IVec2, Vec3A, Vec4Swizzles};

use super::tile_job::TileJob;
use crate::{
    bsp::Bsp,
    geometry::Quad,
    octree::{Octree, OctreeKey},
    raster::{
        scene::{RasterCamera, RasterMesh, RasterScene},
        setup::{BinnedTriangles, NO_TRIANGLE},
    },
};

/// Rays meet triangles where they were before snapping, which may be this many subpixels away.
pub(super) const SAMPLE_MARGIN: i32 = 2;

/// The thickness that is given to a mesh that is scaled flat, as a share of its other sides.
const SLIVER_THICKNESS: f32 = 1e-4;

impl OctreeKey for usize {
    fn slot(self) -> usize {
        self
    }
}

/// A frame's instances, arranged for rays.
pub(in crate::raster) struct RayCastScene {
    /// The indices of the instances, by their boxes in scene space.
    octree: Octree<usize>,
    /// For each instance. It is NaN for one that has no triangle on screen.
    local_from_scene: Vec<Affine3A>,
    /// The id of a screen triangle, by its instance and its index in the mesh. Set-up has left out those that are not
    /// drawn.
    triangle_ids: HashMap<(u32, u32), u32>,
}

/// A mesh's tree, which is built on first use. The `source` of each polygon is the index of its triangle.
fn mesh_bsp(mesh: &RasterMesh) -> &Bsp {
    mesh.bsp.get_or_init(|| {
        let quads = (0..mesh.triangles.len()).filter_map(|index| {
            // A triangle is a quad that repeats its last corner. One with no area has no normal, and is left out.
            let [a, b, c] = mesh.triangle_positions(index);
            let normal = (b - a).as_dvec3().cross((c - a).as_dvec3()).try_normalize()?.as_vec3();
            Some(Quad { corners: [a, b, c, c], normal, source: index as u32 })
        });
        crate::time_slicing::run_to_completion(Bsp::build(quads.collect(), &AtomicUsize::new(0)))
    })
}

/// A ray in scene space, from the near plane to the far one.
struct PixelRay {
    origin: Vec3A,
    direction: Vec3A,
    /// In multiples of `direction`.
    length: f32,
}

impl PixelRay {
    fn through(camera: &RasterCamera, pixel: IVec2) -> Self {
        let center = pixel.as_vec2() + 0.5;
        let near = camera.scene_from_screen * center.extend(1.0).extend(1.0);
        let far = camera.scene_from_screen * center.extend(0.0).extend(1.0);

        // The far point stays homogeneous, since it may be at infinity.
        let origin = Vec3A::from(near.xyz() / near.w);
        let direction = Vec3A::from(far.xyz()) - origin * far.w;

        // `direction` is `far.w` times the vector to the far point, so the ray reaches that at `1 / far.w`.
        let length = if far.w > 0.0 { (1.0 / far.w).min(f32::MAX) } else { f32::MAX };
        Self { origin, direction, length }
    }
}

impl RayCastScene {
    pub fn new(scene: &RasterScene, triangles: &BinnedTriangles) -> Self {
        let mut octree = Octree::default();
        let mut local_from_scene = vec![Affine3A::NAN; scene.visible_count];
        let mut triangle_ids = HashMap::new();

        for (id, triangle) in triangles.iter().filter(|(_, triangle)| !triangle.is_blended) {
            triangle_ids.insert((triangle.instance, triangle.primitive_index), id);

            // An instance is added with its first triangle.
            let index = triangle.instance as usize;
            if local_from_scene[index].is_nan() {
                let instance = &scene.instances[index];
                let scene_from_local = scene.camera.scene_from_local(&instance.world_from_local);
                local_from_scene[index] = make_invertible(scene_from_local).inverse();
                octree.set(index, instance.mesh.bounds().transformed(&scene_from_local));
            }
        }
        Self { octree, local_from_scene, triangle_ids }
    }

    /// Fills a tile's visibility layer, with one ray for each pixel.
    pub(super) fn draw_tile(&self, job: &mut TileJob) {
        let mut last_instance = None;
        for pixel in job.pixels() {
            let id = self.cast_ray(job, job.origin + pixel, last_instance);
            last_instance = (id != NO_TRIANGLE).then(|| job.surfaces.triangles.get(id).instance as usize);
            job.write_visibility(pixel, id);
            job.work.rays += 1;
            job.work.pixel_writes += 1;
        }
    }

    /// The id of the nearest triangle at a pixel of the screen, or `NO_TRIANGLE`.
    fn cast_ray(&self, job: &mut TileJob, pixel: IVec2, likely_instance: Option<usize>) -> u32 {
        let scene = job.surfaces.scene;
        let ray = PixelRay::through(&scene.camera, pixel);

        // Each hit shortens the ray.
        let max_distance = Cell::new(ray.length);
        let mut nearest_id = NO_TRIANGLE;
        let mut try_instance = |instance: usize| {
            // A triangle with no id was culled by set-up or is blended, and the ray passes through it.
            let id_of = |quad: &Quad| self.triangle_ids.get(&(instance as u32, quad.source)).copied();
            let is_drawn = |quad: &Quad| id_of(quad).is_some_and(|id| job.surfaces.passes_alpha_test(id, pixel));

            // The direction is not normalised again, so distances along the ray mean the same in every instance.
            let local_from_scene = &self.local_from_scene[instance];
            let origin = local_from_scene.transform_point3a(ray.origin);
            let direction = local_from_scene.transform_vector3a(ray.direction);
            let tree = mesh_bsp(&scene.instances[instance].mesh);
            if let Some((quad, distance)) = tree.cast_ray(origin, direction, max_distance.get(), is_drawn) {
                nearest_id = id_of(&quad).unwrap_or(NO_TRIANGLE);
                max_distance.set(distance);
            }
        };

        // The instance that the last ray hit is tried first, so that the search starts with a short ray.
        if let Some(instance) = likely_instance {
            try_instance(instance);
        }
        self.octree.search(
            |bounds| bounds.intersects_ray(ray.origin, ray.direction, max_distance.get()),
            |instance| {
                if Some(instance) != likely_instance {
                    try_instance(instance);
                }
            },
        );
        nearest_id
    }
}

/// A mesh that is scaled flat still shows, so it is given a sliver of thickness.
fn make_invertible(mut transform: Affine3A) -> Affine3A {
    for axis in 0..3 {
        if transform.matrix3.col(axis) == Vec3A::ZERO {
            // The cross product's length is an area, so its root is the mean length of the other two axes.
            let normal = transform.matrix3.col((axis + 1) % 3).cross(transform.matrix3.col((axis + 2) % 3));
            *transform.matrix3.col_mut(axis) = normal.normalize_or_zero() * normal.length().sqrt() * SLIVER_THICKNESS;
        }
    }
    transform
}
