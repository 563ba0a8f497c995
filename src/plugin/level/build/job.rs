//! One build of a tree, in the background: it gathers the sources' polygons, and makes a new tree from the old.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use bevy::platform::{collections::HashMap, time::Instant};

use super::source::{SourceMesh, TreeInclusion};
use crate::{
    bsp::{Bsp, LevelBsp},
    geometry::{Quad, remove_coincident_faces},
    time_slicing::{BackgroundTask, ITEMS_PER_YIELD, yield_if_expired},
};

/// A build that has not ended reports no more progress than this.
const MAX_UNFINISHED_PROGRESS: f32 = 0.99;

/// A copy of a source, with its index in the tree.
pub struct IndexedSource {
    pub index: u32,
    pub source: SourceMesh,
}

/// All that a build reads.
pub struct TreeBuildInput {
    /// The tree to start from. It is empty for a rebuild.
    pub base: Arc<LevelBsp>,
    /// The sources whose polygons go into it.
    pub sources: Vec<IndexedSource>,
    /// Faces that an earlier build left out, and that go back in.
    pub uncovered_faces: Vec<Quad>,
    /// The sources whose polygons come out of it.
    pub removed: Vec<u32>,
    /// One more than the highest index of a source.
    pub source_count: usize,
    /// A polygon of less area than this may be detail.
    pub detail_area: f32,
}

/// What a build makes.
pub struct TreeBuildOutput {
    pub bsp: LevelBsp,
    /// The memory that the tree takes.
    pub bytes: usize,
    pub build_time: Duration,
    /// The pairs of faces that were left out because they cover each other.
    pub covered_faces: Vec<[Quad; 2]>,
}

/// The counters that a build advances. It merges triangles, and then places polygons in the tree.
#[derive(Default)]
struct TreeBuildProgress {
    merged_triangles: AtomicUsize,
    placed_polygons: AtomicUsize,
    /// It is 0 until all triangles have been merged.
    total_polygons: AtomicUsize,
}

/// A running build.
pub struct TreeBuildJob {
    task: BackgroundTask<TreeBuildOutput>,
    /// The sources that were in no tree before this one.
    pub added: Vec<u32>,
    /// The sources whose indices are free once it has ended.
    pub removed: Vec<u32>,
    total_triangles: usize,
    progress: Arc<TreeBuildProgress>,
}

impl TreeBuildJob {
    /// Starts a build. `added` names those of its sources that are new to the tree.
    pub fn spawn(input: TreeBuildInput, added: Vec<u32>) -> Self {
        let removed = input.removed.clone();
        let total_triangles = input.sources.iter().map(|indexed| indexed.source.shape.triangle_count()).sum();
        let progress = Arc::new(TreeBuildProgress::default());
        let task = BackgroundTask::spawn(build(input, progress.clone()));
        Self { task, added, removed, total_triangles, progress }
    }

    /// `None` until the build has ended.
    pub fn take_output(&self) -> Option<TreeBuildOutput> {
        self.task.take_result()
    }

    /// How far the build is, from 0 to just under 1. Merging and placing each count as half of the work.
    pub fn progress(&self) -> f32 {
        let read = |counter: &AtomicUsize| counter.load(Ordering::Relaxed) as f32;
        let merged = read(&self.progress.merged_triangles) / self.total_triangles.max(1) as f32;
        let placed = read(&self.progress.placed_polygons) / read(&self.progress.total_polygons).max(1.0);
        (0.5 * (merged + placed)).min(MAX_UNFINISHED_PROGRESS)
    }
}

async fn build(input: TreeBuildInput, progress: Arc<TreeBuildProgress>) -> TreeBuildOutput {
    let start = Instant::now();
    // The update asks about each polygon's source, so the list is turned into a table.
    let mut is_removed = vec![false; input.source_count];
    for index in input.removed {
        is_removed[index as usize] = true;
    }

    let merged = merge_polygons(&input.sources, &progress).await;
    let LevelPolygons { mut quads, box_sides } = to_level_space(&input.sources, merged).await;
    // Only this build's polygons are paired, so a block that is added beside an older one keeps all of its faces.
    let covered_faces = remove_coincident_faces(&mut quads, &box_sides).await;
    drop(box_sides);
    progress.total_polygons.store(quads.len(), Ordering::Relaxed);
    // These are in the tree's space already.
    quads.extend(input.uncovered_faces);

    let is_source_removed = |source: u32| is_removed[source as usize];
    let bsp = input.base.updated(&is_source_removed, &quads, input.detail_area, &progress.placed_polygons).await;
    let bytes = bsp.trees().map(Bsp::size_in_bytes).iter().sum();
    TreeBuildOutput { bsp, bytes, build_time: start.elapsed(), covered_faces }
}

/// For each source, the merged polygons that it brings, in its mesh's space.
async fn merge_polygons<'a>(sources: &'a [IndexedSource], progress: &TreeBuildProgress) -> Vec<&'a [Quad]> {
    let mut lists = Vec::with_capacity(sources.len());
    for IndexedSource { source, .. } in sources {
        let shape = &source.shape;
        let merged = shape.merged_quads().await;

        // A shape's own tree is built here, so that it is ready by the time the source counts.
        if source.inclusion == TreeInclusion::LargestPolygonsAndOwnTree && shape.is_mostly_small_faces() {
            shape.build_tree().await;
        }
        lists.push(if source.inclusion == TreeInclusion::Whole { merged } else { shape.largest_quads() });
        progress.merged_triangles.fetch_add(shape.triangle_count(), Ordering::Relaxed);
    }
    lists
}

/// The polygons of several sources in the tree's space, grouped by source.
struct LevelPolygons {
    quads: Vec<Quad>,
    /// The indices of those that are sides of small boxes, which may be left out where they cover each other.
    box_sides: Vec<usize>,
}

/// Transforms each source's list of polygons, and labels them with its index.
async fn to_level_space(sources: &[IndexedSource], lists: Vec<&[Quad]>) -> LevelPolygons {
    // All the room is taken at once, since growing would copy every polygon without a pause.
    let mut quads = Vec::with_capacity(lists.iter().map(|list| list.len()).sum());
    let mut box_sides = Vec::new();
    let mut is_box_by_shape = HashMap::new();

    for (IndexedSource { index, source }, list) in sources.iter().zip(lists) {
        let start = quads.len();
        for step in list.chunks(ITEMS_PER_YIELD) {
            quads.extend(step.iter().filter_map(|quad| quad.transformed(&source.placement.level_from_mesh, *index)));
            yield_if_expired().await;
        }
        // `is_box` reads every vertex, so its answer is kept for the shape's other instances.
        if source.is_small && *is_box_by_shape.entry(source.shape.id()).or_insert_with(|| source.shape.is_box()) {
            box_sides.extend(start..quads.len());
        }
    }
    LevelPolygons { quads, box_sides }
}
