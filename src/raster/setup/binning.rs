//! Puts a scene's meshes in drawing order, shares their set-up out to threads, and bins the triangles to tiles.

use std::{ops::Range, sync::Mutex};

use glam::UVec2;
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

/// The scene is set up in this many chunks, however many threads there are, so the image is always the same.
const CHUNK_COUNT: usize = 16;
/// A triangle's id has its chunk from this bit up, and its index in the chunk below.
pub const CHUNK_SHIFT: u32 = 28;
/// A large mesh is shared out by the clusters of this level, which have 8,192 triangles each.
const JOB_CLUSTER_LEVEL: usize = 3;
/// What a job costs apart from its triangles, in packets.
const JOB_OVERHEAD_PACKETS: usize = 2;
/// A tile has a bin for opaque triangles, and then one for blended triangles.
const BINS_PER_TILE: usize = 2;

/// The triangles of a run of jobs, with their own bins.
#[derive(Default)]
struct TriangleChunk {
    triangles: Vec<ScreenTriangle>,
    /// Where each bin ends in `binned_ids`.
    bin_ends: Vec<u32>,
    binned_ids: Vec<u32>,
}

/// A cluster of one instance that is to be set up.
#[derive(Clone, Copy)]
struct SetupJob {
    draw_order: u64,
    instance: u32,
    cluster: MeshCluster,
}

/// A frame's triangles. Their ids rise in drawing order: opaque near to far, then blended far to near. In a 2D scene
/// all count as blended, and keep their order.
#[derive(Default)]
pub struct BinnedTriangles {
    chunks: [TriangleChunk; CHUNK_COUNT],
    jobs: Vec<SetupJob>,
    all_receive_shadows: bool,
}

impl BinnedTriangles {
    #[inline(always)]
    pub fn get(&self, id: u32) -> &ScreenTriangle {
        let chunk = &self.chunks[(id >> CHUNK_SHIFT) as usize];
        &chunk.triangles[(id & ((1 << CHUNK_SHIFT) - 1)) as usize]
    }

    pub fn len(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.triangles.len()).sum()
    }

    /// Whether every visible instance is a shadow receiver.
    pub fn all_receive_shadows(&self) -> bool {
        self.all_receive_shadows
    }

    /// Whether triangles were left out because there were too many.
    pub fn overflowed(&self) -> bool {
        self.chunks.iter().any(|chunk| chunk.triangles.len() >= MAX_CHUNK_TRIANGLES)
    }

    /// Every triangle with its id, in drawing order.
    pub fn iter(&self) -> impl Iterator<Item = (u32, &ScreenTriangle)> {
        (0u32..).zip(&self.chunks).flat_map(|(index, chunk)| (index << CHUNK_SHIFT..).zip(&chunk.triangles))
    }

    /// Replaces `ids` with the opaque or the blended triangles whose bounds touch a tile, in drawing order.
    pub fn collect_in_tile(&self, tile: usize, blended: bool, ids: &mut Vec<u32>) {
        ids.clear();
        let bin = bin_index(tile, blended);
        for chunk in self.chunks.iter().filter(|chunk| !chunk.triangles.is_empty()) {
            // A bin starts where the one before it ends.
            let start = bin.checked_sub(1).map_or(0, |before| chunk.bin_ends[before]);
            ids.extend_from_slice(&chunk.binned_ids[start as usize..chunk.bin_ends[bin] as usize]);
        }
    }

    /// Replaces the triangles with those of the visible instances that `is_drawn` accepts.
    ///
    /// `sample_margin` is how far, in subpixels, a pixel's samples lie from its centre.
    pub fn set_up(
        &mut self,
        scene: &RasterScene,
        is_drawn: impl Fn(&Instance) -> bool,
        is_occluded: Option<OcclusionQuery>,
        sample_margin: i32,
        threads: usize,
    ) {
        let visible = &scene.instances[..scene.visible_count];
        self.all_receive_shadows = visible.iter().all(|instance| scene.receives_shadows(instance));

        self.jobs.clear();
        for (index, instance) in (0..).zip(visible) {
            if is_drawn(instance) {
                let draw_order = draw_order(scene, instance, index);
                let clusters = instance.mesh.clusters(JOB_CLUSTER_LEVEL);
                self.jobs.extend(clusters.map(|cluster| SetupJob { draw_order, instance: index, cluster }));
            }
        }
        // The sort is stable, so instances at one distance, and the clusters of one mesh, keep their order.
        self.jobs.sort_by_key(|job| job.draw_order);

        let job_ranges = share_out(scene, &self.jobs);
        // Only one thread asks for each chunk. The lock lets it have the chunk through a shared reference.
        let chunks: SmallVec<[_; CHUNK_COUNT]> = self.chunks.iter_mut().map(Mutex::new).collect();
        parallel::run(&mut vec![(); threads], CHUNK_COUNT, |(), index| {
            let Ok(mut chunk) = chunks[index].lock() else { return };
            chunk.triangles.clear();
            for job in &self.jobs[job_ranges[index].clone()] {
                let mut setup = TriangleSetup::new(scene, job.instance, sample_margin, &mut chunk.triangles);
                dispatch!(detected_level(), simd => setup.set_up_cluster(simd, job.cluster, is_occluded));
            }
            chunk.bin(index as u32, tile_grid(scene.camera.size));
        });
    }
}

/// A key that sorts opaque instances near to far, then alpha-tested ones near to far, then blended ones far to near.
fn draw_order(scene: &RasterScene, instance: &Instance, index: u32) -> u64 {
    if scene.scene_2d.is_some() {
        return u64::from(index);
    }
    let bounds = instance.mesh.bounds().transformed(&instance.world_from_local);
    let eye = scene.camera.origin;
    // The bits of a float that is not negative sort as the float does, and their complement sorts the other way.
    // The group goes in the bits above the distance, so it counts first.
    match scene.material_for(instance).blend_mode {
        BlendMode::Opaque => u64::from(bounds.distance_squared(eye).to_bits()),
        BlendMode::Mask(_) => 1 << 32 | u64::from(bounds.distance_squared(eye).to_bits()),
        _ => 2 << 32 | u64::from(!bounds.center().distance_squared(eye).to_bits()),
    }
}

/// Cuts the jobs into a run for each chunk, of about equal cost.
fn share_out(scene: &RasterScene, jobs: &[SetupJob]) -> [Range<usize>; CHUNK_COUNT] {
    let cost =
        |job: &SetupJob| JOB_OVERHEAD_PACKETS + scene.instances[job.instance as usize].mesh.packet_count(job.cluster);
    let cost_per_chunk = jobs.iter().map(cost).sum::<usize>().div_ceil(CHUNK_COUNT);

    let mut end = 0;
    let mut cost_so_far = 0;
    std::array::from_fn(|chunk| {
        let start = end;
        // The target is a running total, so a chunk that overshoots leaves less for the next.
        while end < jobs.len() && cost_so_far < (chunk + 1) * cost_per_chunk {
            cost_so_far += cost(&jobs[end]);
            end += 1;
        }
        start..end
    })
}

#[inline(always)]
fn bin_index(tile: usize, blended: bool) -> usize {
    BINS_PER_TILE * tile + usize::from(blended)
}

/// Visits the triangle's bin in each tile that its bounds touch.
#[inline(always)]
fn for_each_bin(triangle: &ScreenTriangle, columns: usize, mut visit: impl FnMut(usize)) {
    let [left, top, right, bottom] = triangle.pixel_bounds.map(|pixel| pixel as usize / TILE_SIZE);
    for row in top..bottom + 1 {
        for column in left..right + 1 {
            visit(bin_index(row * columns + column, triangle.is_blended));
        }
    }
}

impl TriangleChunk {
    /// Fills the bins by a counting sort, which keeps the drawing order in each.
    fn bin(&mut self, chunk_index: u32, grid: UVec2) {
        // Count each bin's triangles.
        self.bin_ends.clear();
        self.bin_ends.resize(BINS_PER_TILE * grid.element_product() as usize, 0);
        for triangle in &self.triangles {
            for_each_bin(triangle, grid.x as usize, |bin| self.bin_ends[bin] += 1);
        }

        // Turn the counts into the places where the bins start.
        let mut total = 0;
        for entry in &mut self.bin_ends {
            let count = *entry;
            *entry = total;
            total += count;
        }

        // Filling a bin moves its entry from its start to its end.
        self.binned_ids.resize(total as usize, 0);
        for (id, triangle) in (chunk_index << CHUNK_SHIFT..).zip(&self.triangles) {
            for_each_bin(triangle, grid.x as usize, |bin| {
                self.binned_ids[self.bin_ends[bin] as usize] = id;
                self.bin_ends[bin] += 1;
            });
        }
    }
}
