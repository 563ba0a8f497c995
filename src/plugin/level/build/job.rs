//! The background task that builds a tree.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use bevy::platform::collections::HashMap;

use super::source::{SourceMesh, TreeInclusion};
use crate::{
    bsp::LevelBsp,
    geometry::{Quad, remove_coincident_faces},
    time_slicing::{BackgroundTask, ITEMS_PER_YIELD, yield_if_expired},
};

#[derive(Default)]
pub struct TreeBuildProgress {
    /// Triangles merged, and then polygons placed: each is half of the work.
    pub merged_triangles: AtomicUsize,
    pub placed_polygons: AtomicUsize,
    pub total_polygons: AtomicUsize,
}

pub struct TreeBuildOutput {
    pub bsp: LevelBsp,
    pub bytes: usize,
    pub time: Duration,
    /// The faces that were left out.
    pub covered_faces: Vec<[Quad; 2]>,
}

pub struct TreeBuildJob {
    pub task: BackgroundTask<TreeBuildOutput>,
    pub added: Vec<u32>,
    pub removed: Vec<u32>,
    pub triangles: usize,
    pub progress: Arc<TreeBuildProgress>,
}

/// Returns too the faces that are left out.
pub async fn collect_polygons(
    sources: &[(u32, SourceMesh)],
    progress: &TreeBuildProgress,
) -> (Vec<Quad>, Vec<[Quad; 2]>) {
    let mut lists = Vec::with_capacity(sources.len());
    for (_, SourceMesh { shape, inclusion: share, .. }) in sources {
        let merged = shape.merged_quads().await;
        if *share == TreeInclusion::LargestPolygonsAndOwnTree && shape.is_mostly_small_faces() {
            shape.build_tree().await;
        }
        lists.push(if *share == TreeInclusion::Whole { merged } else { shape.largest_quads() });
        progress.merged_triangles.fetch_add(shape.triangle_count(), Ordering::Relaxed);
    }
    // Growing would copy all of them in one step.
    let mut quads = Vec::with_capacity(lists.iter().map(|list| list.len()).sum());
    let (mut sides_of_boxes, mut boxes) = (Vec::new(), HashMap::new());
    for ((index, SourceMesh { shape, placement, is_small, .. }), list) in sources.iter().zip(lists) {
        let start = quads.len();
        for step in list.chunks(ITEMS_PER_YIELD) {
            quads.extend(step.iter().filter_map(|quad| quad.transformed(&placement.level_from_mesh, *index)));
            yield_if_expired().await;
        }
        if *is_small && *boxes.entry(shape.id()).or_insert_with(|| shape.is_box()) {
            sides_of_boxes.extend(start..quads.len());
        }
    }
    let facing = remove_coincident_faces(&mut quads, &sides_of_boxes).await;
    progress.total_polygons.store(quads.len(), Ordering::Relaxed);
    (quads, facing)
}
