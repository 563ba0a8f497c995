//! Shares out triangle set-up, and bins to tiles.

use std::{ops::Range, sync::Mutex};

use smallvec::SmallVec;

use super::{
    tile::{TILE_SIZE, tile_grid},
    triangle_setup::{MAX_CHUNK_TRIANGLES, OcclusionQuery, TriangleSetup},
    triangles::ScreenTriangle,
};
use crate::{
    parallel,
    raster::scene::{BlendMode, Instance, MeshCluster, RasterScene},
    simd::*,
};

/// The scene is set up in this many parts, whatever the threads, so the picture is always the same.
const CHUNK_COUNT: usize = 16;
const CHUNK_SHIFT: u32 = 28;
/// A large mesh is shared out by the boxes of this level: 8,192 triangles each.
const JOB_CLUSTER_LEVEL: usize = 3;

#[derive(Default)]
struct TriangleChunk {
    triangles: Vec<ScreenTriangle>,
    /// Where each bin ends in `binned`. A tile has two: opaque and blended.
    bin_ends: Vec<u32>,
    binned_ids: Vec<u32>,
}

/// A frame's triangles. Their ids rise in drawing order: opaque near to far, then blended far to near. In a flat
/// scene all count as blended, and keep their order.
#[derive(Default)]
pub struct BinnedTriangles {
    chunks: [TriangleChunk; CHUNK_COUNT],
    jobs: Vec<(u64, u32, MeshCluster)>,
    all_receive_shadows: bool,
}

impl BinnedTriangles {
    #[inline(always)]
    pub fn get(&self, id: u32) -> &ScreenTriangle {
        &self.chunks[(id >> CHUNK_SHIFT) as usize].triangles[(id & ((1 << CHUNK_SHIFT) - 1)) as usize]
    }

    pub fn len(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.triangles.len()).sum()
    }

    pub fn all_receive_shadows(&self) -> bool {
        self.all_receive_shadows
    }

    /// Whether triangles were left out because there were too many.
    pub fn overflowed(&self) -> bool {
        self.chunks.iter().any(|chunk| chunk.triangles.len() >= MAX_CHUNK_TRIANGLES)
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &ScreenTriangle)> {
        (0u32..).zip(&self.chunks).flat_map(|(index, chunk)| (index << CHUNK_SHIFT..).zip(&chunk.triangles))
    }

    /// Replaces `ids` with the opaque or the blended triangles whose rectangles touch a tile.
    pub fn collect_in_tile(&self, tile: usize, blended: bool, ids: &mut Vec<u32>) {
        ids.clear();
        let bin = 2 * tile + usize::from(blended);
        for chunk in self.chunks.iter().filter(|chunk| !chunk.triangles.is_empty()) {
            let start = bin.checked_sub(1).map_or(0, |before| chunk.bin_ends[before]);
            ids.extend_from_slice(&chunk.binned_ids[start as usize..chunk.bin_ends[bin] as usize]);
        }
    }

    /// `margin` is how far, in subpixels, a pixel's samples lie from its centre.
    pub fn set_up(
        &mut self,
        scene: &RasterScene,
        is_drawn: impl Fn(&Instance) -> bool,
        hides: Option<OcclusionQuery>,
        margin: i32,
        threads: usize,
    ) {
        self.all_receive_shadows =
            scene.instances[..scene.visible_count].iter().all(|instance| scene.receives_shadows(instance));
        self.jobs.clear();
        for (index, instance) in (0..).zip(&scene.instances[..scene.visible_count]) {
            if !is_drawn(instance) {
                continue;
            }
            let bounds = instance.mesh.bounds().transformed(&instance.world_from_local);
            let key = match scene.material_for(instance).blend_mode {
                _ if scene.scene_2d.is_some() => u64::from(index),
                BlendMode::Opaque => u64::from(bounds.distance_squared(scene.camera.origin).to_bits()),
                BlendMode::Mask(_) => 1 << 32 | u64::from(bounds.distance_squared(scene.camera.origin).to_bits()),
                _ => 2 << 32 | u64::from(!bounds.center().distance_squared(scene.camera.origin).to_bits()),
            };
            self.jobs.extend(instance.mesh.clusters(JOB_CLUSTER_LEVEL).map(|cluster| (key, index, cluster)));
        }
        self.jobs.sort_by_key(|job| job.0);

        let weight = |job: &(u64, u32, MeshCluster)| 2 + scene.instances[job.1 as usize].mesh.packet_count(job.2);
        let share = self.jobs.iter().map(weight).sum::<usize>().div_ceil(CHUNK_COUNT);
        let (mut end, mut taken) = (0, 0);
        let parts: SmallVec<[(Range<usize>, Mutex<&mut TriangleChunk>); CHUNK_COUNT]> = (1..)
            .zip(&mut self.chunks)
            .map(|(count, chunk)| {
                let start = end;
                while end < self.jobs.len() && taken < count * share {
                    taken += weight(&self.jobs[end]);
                    end += 1;
                }
                (start..end, Mutex::new(chunk))
            })
            .collect();

        parallel::run(&mut vec![(); threads], CHUNK_COUNT, |(), index| {
            let (range, chunk) = &parts[index];
            let Ok(mut chunk) = chunk.lock() else { return };
            chunk.triangles.clear();
            for &(_, instance, cluster) in &self.jobs[range.clone()] {
                let mut job = TriangleSetup::new(scene, instance, margin, &mut chunk.triangles);
                dispatch!(detected_level(), simd => job.set_up_cluster(simd, cluster, hides));
            }
            chunk.bin(index as u32, tile_grid(scene.camera.size));
        });
    }
}

impl TriangleChunk {
    /// A counting sort, which keeps the drawing order in each bin.
    fn bin(&mut self, chunk: u32, grid: glam::UVec2) {
        #[inline(always)]
        fn for_each_bin(triangle: &ScreenTriangle, columns: usize, mut visit: impl FnMut(usize)) {
            let [left, top, right, bottom] = triangle.pixel_bounds.map(|pixel| pixel as usize / TILE_SIZE);
            for row in top..bottom + 1 {
                for column in left..right + 1 {
                    visit(2 * (row * columns + column) + usize::from(triangle.is_blended));
                }
            }
        }
        self.bin_ends.clear();
        self.bin_ends.resize(2 * grid.element_product() as usize, 0);
        for triangle in &self.triangles {
            for_each_bin(triangle, grid.x as usize, |bin| self.bin_ends[bin] += 1);
        }
        let mut total = 0;
        for end in &mut self.bin_ends {
            total += std::mem::replace(end, total);
        }
        self.binned_ids.resize(total as usize, 0);
        for (id, triangle) in (chunk << CHUNK_SHIFT..).zip(&self.triangles) {
            for_each_bin(triangle, grid.x as usize, |bin| {
                self.binned_ids[self.bin_ends[bin] as usize] = id;
                self.bin_ends[bin] += 1;
            });
        }
    }
}
