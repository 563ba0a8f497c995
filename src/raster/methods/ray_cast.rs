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
        scene::{RasterMesh, RasterScene},
        setup::{BinnedTriangles, NO_TRIANGLE},
    },
};

impl OctreeKey for usize {
    fn slot(self) -> usize {
        self
    }
}

pub(in crate::raster) struct RayCastScene {
    /// Of instances, in scene space.
    octree: Octree<usize>,
    local_from_scene: Vec<Affine3A>,
    /// By instance and index in the mesh. Set-up has left out the triangles that are not drawn.
    triangle_ids: HashMap<(u32, u32), u32>,
}

/// A tree whose polygons' sources are the mesh's triangles.
fn mesh_bsp(mesh: &RasterMesh) -> &Bsp {
    mesh.bsp.get_or_init(|| {
        let quads = (0..mesh.triangles.len()).filter_map(|index| {
            let [a, b, c] = mesh.triangle_positions(index);
            let normal = (b - a).as_dvec3().cross((c - a).as_dvec3()).try_normalize()?.as_vec3();
            Some(Quad { corners: [a, b, c, c], normal, source: index as u32 })
        });
        crate::time_slicing::run_to_completion(Bsp::build(quads.collect(), &AtomicUsize::new(0)))
    })
}

impl RayCastScene {
    pub fn new(scene: &RasterScene, triangles: &BinnedTriangles) -> Self {
        let mut world = Self {
            octree: Octree::default(),
            local_from_scene: vec![Affine3A::NAN; scene.visible_count],
            triangle_ids: HashMap::new(),
        };
        for (id, triangle) in triangles.iter().filter(|(_, triangle)| !triangle.is_blended) {
            world.triangle_ids.insert((triangle.instance, triangle.primitive_index), id);
            let index = triangle.instance as usize;
            if world.local_from_scene[index].is_nan() {
                let transform = scene.camera.scene_from_local(&scene.instances[index].world_from_local);
                world.local_from_scene[index] = make_invertible(transform).inverse();
                world.octree.set(index, scene.instances[index].mesh.bounds().transformed(&transform));
            }
        }
        world
    }

    pub(super) fn draw_tile(&self, job: &mut TileJob) {
        let mut last_hit = None;
        for pixel in job.pixels() {
            let id = self.cast_ray(job, job.origin + pixel, last_hit);
            last_hit = (id != NO_TRIANGLE).then(|| job.surfaces.triangles.get(id).instance as usize);
            job.write_visibility(pixel, id);
            job.work.rays += 1;
            job.work.pixel_writes += 1;
        }
    }

    /// Trying the instance that the last ray hit first shortens the ray early.
    fn cast_ray(&self, job: &mut TileJob, pixel: IVec2, likely: Option<usize>) -> u32 {
        let scene = job.surfaces.scene;
        let [near, far] =
            [1.0, 0.0].map(|depth| scene.camera.scene_from_screen * (pixel.as_vec2() + 0.5).extend(depth).extend(1.0));
        let origin = Vec3A::from(near.xyz() / near.w);
        // From the near plane to the far one, which may be at infinity.
        let direction = Vec3A::from(far.xyz()) - origin * far.w;
        let reach = Cell::new(if far.w > 0.0 { (1.0 / far.w).min(f32::MAX) } else { f32::MAX });
        let mut nearest = NO_TRIANGLE;
        let mut try_instance = |instance: usize| {
            let transform = &self.local_from_scene[instance];
            let id_of = |quad: &Quad| self.triangle_ids.get(&(instance as u32, quad.source)).copied();
            let accept = |quad: &Quad| id_of(quad).is_some_and(|id| job.surfaces.passes_alpha_test(id, pixel));
            let tree = mesh_bsp(&scene.instances[instance].mesh);
            if let Some((quad, distance)) = tree.cast_ray(
                transform.transform_point3a(origin),
                transform.transform_vector3a(direction),
                reach.get(),
                accept,
            ) {
                nearest = id_of(&quad).unwrap_or(NO_TRIANGLE);
                reach.set(distance);
            }
        };
        likely.into_iter().for_each(&mut try_instance);
        self.octree.search(
            |bounds| bounds.intersects_ray(origin, direction, reach.get()),
            |instance| {
                if Some(instance) != likely {
                    try_instance(instance);
                }
            },
        );
        nearest
    }
}

/// A mesh that is scaled flat still shows, so it is given a sliver of thickness.
fn make_invertible(mut transform: Affine3A) -> Affine3A {
    for axis in 0..3 {
        let across = transform.matrix3.col((axis + 1) % 3).cross(transform.matrix3.col((axis + 2) % 3));
        if transform.matrix3.col(axis) == Vec3A::ZERO {
            *transform.matrix3.col_mut(axis) = across.normalize_or_zero() * across.length().sqrt() * 1e-4;
        }
    }
    transform
}
